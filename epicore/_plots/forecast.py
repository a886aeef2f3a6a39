"""Draw forecasts beside their data, a backtest, and R(t)."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._plots.style import GREY, PALETTE, finish, label_time, panels, text, with_unit
from epicore._plots.uncertainty import band_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DOTS: dict[str, Any] = {"marker": "o", "linestyle": "", "markersize": 2.2, "color": "black"}
_HEADROOM = 2.5  # times the past and the median, at which a band is cut off


class ForecastPanel(NamedTuple):
    name: str
    meaning: str
    unit: str
    data: tuple[Any, Array] | None
    fitted: tuple[Any, ...]  # times, estimate, low and high
    draws: tuple[Any, Array]  # times, and values by draw and time


def _grid(count: int, path: Any) -> "tuple[Figure, Sequence[Axes]]":
    size = (7.2, 3.6) if count == 1 else (4.8, 3.0) if count <= 4 else (3.6, 2.4)
    return panels(count, path, 2 if count in (2, 4) else 3, size)


def _legend(figure: "Figure", axes: "Sequence[Axes]") -> None:
    entries = {
        label: handle
        for each in axes
        for handle, label in zip(*each.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=6, frameon=False)


def plot_forecast(
    shown: Sequence[ForecastPanel], today: Any, level: float, time_unit: str, origin: str, path: Any
) -> "Figure":
    figure, axes = _grid(len(shown), path)
    for panel, (name, meaning, unit, data, (t, fitted, low, high), (ahead, draws)) in zip(
        axes, shown, strict=True
    ):
        if data is not None:
            panel.plot(*data, label="data", zorder=3, **_DOTS)
        panel.plot(t, fitted, color=PALETTE[0], label="fit")
        panel.fill_between(t, low, high, color=PALETTE[0], alpha=0.3, linewidth=0)
        median = np.median(draws, axis=0)
        panel.plot(ahead, median, color=PALETTE[1], label="forecast", marker="o" * (len(ahead) < 8))
        for share, alpha in ((0.5, 0.35), (level, 0.18)):
            band = band_of(draws, share)
            panel.fill_between(
                ahead,
                *band,
                color=PALETTE[1],
                alpha=alpha,
                linewidth=0,
                label=f"{100 * share:g}% band",
            )
        panel.axvline(today, color=GREY, linewidth=0.8, linestyle=":")
        # A band that grows for weeks would flatten all else.
        top = _HEADROOM * max(
            np.nanmax(high), median.max(), np.nanmax(data[1], initial=0) if data else 0
        )
        if band[1].max() > top > 0 <= panel.dataLim.y0:
            panel.set_ylim(-0.03 * top, top)
        panel.set(ylabel=with_unit(meaning or name, unit))
        panel.set_title(text(name) if meaning not in ("", name) else "", fontsize="medium")
        label_time(panel, ahead, time_unit, origin)
    _legend(figure, axes)
    return finish(figure, path)


def plot_backtest(shown: Mapping[str, Any], level: float, time_unit: str, path: Any) -> "Figure":
    """By column: the data, and for each origin the times, lows, medians and highs."""
    figure, axes = _grid(len(shown), path)
    for panel, (name, (data, forecasts)) in zip(axes, shown.items(), strict=True):
        panel.plot(*data, label="data", zorder=3, **_DOTS)
        for t, low, median, high in forecasts:
            panel.vlines(
                t,
                low,
                high,
                color=PALETTE[1],
                alpha=0.35,
                linewidth=4,
                label=f"{100 * level:g}% band",
            )
            panel.plot(t, median, color=PALETTE[1], marker="o", markersize=3.5, label="forecast")
        panel.set(ylabel=text(name))
        label_time(panel, data[0], time_unit)
    _legend(figure, axes)
    return finish(figure, path)


def plot_reproduction(
    t: Any, estimate: Array, band: tuple[Array, Array], level: float, time_unit: str, path: Any
) -> "Figure":
    figure, (panel,) = _grid(1, path)
    panel.plot(t, estimate, color=PALETTE[0], label="estimate")
    panel.fill_between(
        t, *band, color=PALETTE[0], alpha=0.3, linewidth=0, label=f"{100 * level:g}% band"
    )
    panel.axhline(1, color=GREY, linewidth=0.8)
    panel.set(ylabel="effective reproduction number")
    panel.set_ylim(bottom=0)
    label_time(panel, t, time_unit)
    _legend(figure, [panel])
    return finish(figure, path)
