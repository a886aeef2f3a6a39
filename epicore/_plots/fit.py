"""Draw a fit: data, fitted course and bands, beside the residuals."""

from collections.abc import Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any, NamedTuple

from epicore._base.checks import Array
from epicore._plots.style import GREY, PALETTE, finish, label_time, panels, text, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class FittedColumn(NamedTuple):
    name: str
    meaning: str
    unit: str
    data: tuple[Array, Array]  # times and values, as are the next two
    residuals: tuple[Array, Array]
    fitted: tuple[Array, Array]
    mean_band: Array  # low and high at the fitted times, as is the next
    data_band: Array


class ChangingValue(NamedTuple):
    name: str
    edges: Any  # one more than the values
    values: Array
    low: Array
    high: Array


def plot_fit(
    columns: Sequence[FittedColumn],
    changing: Sequence[ChangingValue],
    level: float,
    time_unit: str,
    origin: str,
    path: Any,
    small: bool = False,
    left_out: int = 0,
) -> "Figure":
    """With `small`, the columns are small multiples, each above its residuals."""
    if small:
        figure, axes = _small_multiples(len(columns), path)
    else:
        figure, axes = panels(2 * len(columns) + len(changing), path, columns=2, size=(4.8, 3.3))
    colour, band = PALETTE[0], f"{100 * level:g}% band"
    for column, course, misses in zip(columns, axes[::2], axes[1::2], strict=False):
        dots: dict[str, Any] = {
            "marker": "o",
            "linestyle": "",
            "markersize": 3.5 if len(column.data[0]) < 60 and not small else 2,
        }
        shade: dict[str, Any] = {"color": colour, "linewidth": 0}
        t = column.fitted[0]
        course.plot(*column.data, color="black", label="data", zorder=3, **dots)
        course.plot(*column.fitted, color=colour, label="fit")
        course.fill_between(t, *column.mean_band, alpha=0.35, label=f"{band} of the fit", **shade)
        course.fill_between(t, *column.data_band, alpha=0.12, label=f"{band} of new data", **shade)
        misses.axhline(0, color=GREY, linewidth=0.8)
        misses.plot(*column.residuals, color="black", **dots)
        misses.set(xlim=course.get_xlim())
        for panel in (misses, course):
            label_time(panel, t, time_unit, origin)
        if small:
            lines = dict.fromkeys((column.name, column.meaning))
            course.set_title("\n".join(text(fill(line, 36)) for line in lines), fontsize="small")
            course.set(xlabel="", ylabel=text(column.unit))
            course.tick_params(labelbottom=False)
            misses.set(ylabel="data - fit")
        else:
            course.set(ylabel=with_unit(column.name, column.unit))
            course.set_title(text(column.meaning), fontsize="medium")
            misses.set(ylabel=with_unit("data - fit", column.unit))
            misses.set_title("residuals", fontsize="medium")
    for (name, edges, *values), panel in zip(changing, axes[2 * len(columns) :], strict=True):
        t, (estimate, low, high) = edges.repeat(2)[1:-1], (each.repeat(2) for each in values)
        panel.plot(t, estimate, color=colour)
        panel.fill_between(t, low, high, color=colour, linewidth=0, alpha=0.35)
        panel.set(ylabel=text(name), xlim=axes[0].get_xlim())
        label_time(panel, t, time_unit, origin)
    if left_out:
        figure.supxlabel(f"The first {len(columns)} of {len(columns) + left_out:,} columns")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    return finish(figure, path)


def _small_multiples(count: int, path: Any) -> "tuple[Figure, Sequence[Axes]]":
    width = 3 if count in (5, 6, 9) else 4
    rows = -(-count // width)
    figure, axes = panels(2 * width * rows, path, columns=width, size=(3.2, 1.5))
    grid = figure.add_gridspec(2 * rows, width, height_ratios=[2.5, 1] * rows)
    for index, panel in enumerate(axes):
        row, place = divmod(index // 2, width)
        panel.set_subplotspec(grid[2 * row + index % 2, place])
    for panel in axes[2 * count :]:
        panel.remove()
    return figure, axes[: 2 * count]
