"""Draw a fit: data, fitted course and bands, beside the residuals."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from epicore._base.checks import Array
from epicore._plots.style import GREY, PALETTE, finish, panels, text, time_label, with_unit

if TYPE_CHECKING:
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


def plot_fit(
    columns: Sequence[FittedColumn], level: float, time_unit: str, origin: str, path: Any
) -> "Figure":
    figure, axes = panels(2 * len(columns), path, columns=2, size=(4.8, 3.3))
    when = time_label(time_unit) + (origin and f" from {origin}")
    colour, band = PALETTE[0], f"{100 * level:g}% band"
    for column, course, misses in zip(columns, axes[::2], axes[1::2], strict=True):
        dots: dict[str, Any] = {
            "marker": "o",
            "linestyle": "",
            "markersize": 3.5 if len(column.data[0]) < 60 else 2,
        }
        shade: dict[str, Any] = {"color": colour, "linewidth": 0}
        t = column.fitted[0]
        course.plot(*column.data, color="black", label="data", zorder=3, **dots)
        course.plot(*column.fitted, color=colour, label="fit")
        course.fill_between(t, *column.mean_band, alpha=0.35, label=f"{band} of the fit", **shade)
        course.fill_between(t, *column.data_band, alpha=0.12, label=f"{band} of new data", **shade)
        course.set(xlabel=when, ylabel=with_unit(column.name, column.unit))
        course.set_title(text(column.meaning), fontsize="medium")
        misses.axhline(0, color=GREY, linewidth=0.8)
        misses.plot(*column.residuals, color="black", **dots)
        misses.set(xlabel=when, ylabel=with_unit("data - fit", column.unit), xlim=course.get_xlim())
        misses.set_title("residuals", fontsize="medium")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    return finish(figure, path)
