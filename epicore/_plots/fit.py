"""Draw a fit: data, fitted course and bands, beside the residuals."""

from typing import TYPE_CHECKING, Any

from epicore._model.model import description_of
from epicore._plots.style import GREY, PALETTE, finish, panels, text, time_label, with_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from epicore._fit.result import Fit


def plot_fit(fit: "Fit", path: Any) -> "Figure":
    bands, model, level = fit._bands(), fit.model, f"{100 * fit.level:g}%"
    figure, axes = panels(2 * len(bands), path, columns=2, size=(4.8, 3.3))
    when = time_label(model) + (fit._origin() and f" from {fit._origin()}")
    colour, residuals = PALETTE[0], fit.residuals
    for band, course, misses in zip(bands, axes[::2], axes[1::2], strict=True):
        series = band.series
        dots: dict[str, Any] = {
            "marker": "o",
            "linestyle": "",
            "markersize": 3.5 if len(series.t) < 60 else 2,
        }
        shade: dict[str, Any] = {"color": colour, "linewidth": 0}
        course.plot(series.t, series.y, color="black", label="data", zorder=3, **dots)
        course.plot(band.t, band.fitted, color=colour, label="fit")
        course.fill_between(
            band.t, *band.mean, alpha=0.35, label=f"{level} band of the fit", **shade
        )
        course.fill_between(
            band.t, *band.observation, alpha=0.12, label=f"{level} band of new data", **shade
        )
        scaled = any(term.factor != 1 for term in series.measure.terms)
        unit = "" if scaled else description_of(model).state_unit
        if series.measure.by_interval:
            unit = f"{unit}/interval" if unit else "per interval"
        course.set(xlabel=when, ylabel=with_unit(series.name, unit))
        course.set_title(text(series.measure.describe(model)), fontsize="medium")
        misses.axhline(0, color=GREY, linewidth=0.8)
        misses.plot(fit.t, residuals[series.name], color="black", **dots)
        misses.set(xlabel=when, ylabel=with_unit("data - fit", unit), xlim=course.get_xlim())
        misses.set_title("residuals", fontsize="medium")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    return finish(figure, path)
