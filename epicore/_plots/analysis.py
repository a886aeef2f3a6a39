"""The bifurcation diagram, the map of R0 and the bars of its elasticities."""

import re
from collections.abc import Iterator, Mapping, Sequence
from heapq import nlargest
from itertools import groupby, pairwise
from textwrap import fill
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from epicore._base.checks import Array
from epicore._base.errors import InputError
from epicore._plots.style import GREY, PALETTE, finish, panels, text, with_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Point: TypeAlias = tuple[float, float, bool]  # the parameter's value, the height, and if stable
_Label: TypeAlias = tuple[str, str]  # a name and its unit

_R0 = "$R_0$"
_COLOURS = {"disease-free": PALETTE[0], "endemic": PALETTE[1], "steady": PALETTE[0]}
_MOST_BARS = 30


def _axis_label(name: str, unit: str) -> str:
    return fill(with_unit(name, unit), 48)


def plot_bifurcation(
    branches: Sequence[tuple[str, Sequence[_Point]]],
    thresholds: Sequence[tuple[float, str]],
    folds: Sequence[tuple[float, float]],
    labels: tuple[_Label, _Label],
    title: str,
    path: Any,
) -> "Figure":
    """A branch is its kind and its points, and a threshold its value and its direction."""
    figure, (panel,) = panels(1, path, size=(5.6, 3.6))
    for kind, points in branches:
        for stable, values, heights in _stretches(points, [value for value, _ in thresholds]):
            label = "stable" if stable else "unstable"
            panel.plot(
                values,
                heights,
                color=_COLOURS[kind],
                linestyle="-" if stable else "--",
                marker="." if len(values) == 1 else "",
                label=label if kind == "steady" else f"{kind}, {label}",
            )
    for value, direction in thresholds:
        label = f"{_R0} = 1 at {value:.4g} ({direction})"
        panel.axvline(value, color=GREY, linestyle=":", linewidth=1, label=label, zorder=1)
    for value, height in folds:
        panel.plot(value, height, "o", color=PALETTE[-1], ms=4, label=f"fold at {value:.4g}")
    panel.set(xlabel=_axis_label(*labels[0]), ylabel=fill(with_unit(*labels[1]), 40))
    panel.set_title(text(title), fontsize="medium")
    if entries := dict(zip(*panel.get_legend_handles_labels()[::-1], strict=True)):
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=2, frameon=False)
    return finish(figure, path)


def _stretches(
    points: Sequence[_Point], thresholds: list[float]
) -> Iterator[tuple[Any, Array, Array]]:
    """Runs of one stability, which meet at a threshold between them, or else half-way."""
    joined = list(points[:1])
    for (low, x, stable), point in pairwise(points):
        high, x_high, stable_high = point
        if stable != stable_high:
            value = next((at for at in thresholds if low <= at <= high), (low + high) / 2)
            middle = x + (x_high - x) * (value - low) / (high - low)
            joined += [(value, middle, stable), (value, middle, stable_high)]
        joined.append(point)
    for stable, run in groupby(joined, lambda point: point[2]):
        values, states, _ = zip(*run, strict=True)
        yield stable, np.array(values), np.array(states)


def plot_r0_map(
    axes: Sequence[Array], labels: Sequence[_Label], r0: Array, title: str, path: Any
) -> "Figure":
    (across, i), (up, j) = (np.unique(axis, return_index=True) for axis in axes)
    if min(len(across), len(up)) < 2:
        raise InputError("a map can be drawn only with two or more values on each axis")
    heights = r0[np.ix_(i, j)].T
    figure, (panel,) = panels(1, path, size=(5.6, 3.8))
    panel.grid(False)
    filled = panel.contourf(across, up, heights, 12, cmap="cividis")
    bar = figure.colorbar(filled, label=f"{_R0} (cases per case)")
    title = text(title)
    if np.nanmin(heights) < 1 < np.nanmax(heights):
        from matplotlib.patheffects import withStroke

        outline = [withStroke(linewidth=3, foreground=PALETTE[-1])]
        line = panel.contour(across, up, heights, [1], colors="white", linewidths=1.5)
        line.set(path_effects=outline)
        bar.ax.axhline(1, color="white", linewidth=1.5, path_effects=outline)
        title += f": the line is {_R0} = 1"
    xlabel, ylabel = (_axis_label(*label) for label in labels)
    panel.set(xlabel=xlabel, ylabel=ylabel)
    panel.set_title(title, fontsize="medium")
    return finish(figure, path)


def _bars(elasticities: Mapping[str, float]) -> Mapping[str, float]:
    """Where there are too many, each array has its total, and its largest entries."""
    arrays: dict[str, list[str]] = {}
    for name in (name for name, value in elasticities.items() if value):
        arrays.setdefault(name.partition("[")[0], []).append(name)
    if sum(map(len, arrays.values())) <= _MOST_BARS:
        return elasticities
    room = max(0, _MOST_BARS - len(arrays)) // max(1, sum(len(e) > 1 for e in arrays.values()))
    bars = {}
    for name, entries in arrays.items():
        if len(entries) > 1:
            total = sum(elasticities[entry] for entry in entries)
            bars[f"{name}, all {len(entries):,} entries"] = round(total, 9) + 0.0
            entries = nlargest(min(room, 8), entries, key=lambda entry: abs(elasticities[entry]))
        bars |= {entry: elasticities[entry] for entry in entries}
    return bars


def plot_elasticities(given: Mapping[str, float], path: Any) -> "Figure":
    elasticities = _bars(given)
    names = [name for name, value in elasticities.items() if value or elasticities is not given]
    # An elasticity that does not exist goes first, so that it is not cut off.
    names.sort(key=lambda name: -round(np.nan_to_num(abs(elasticities[name]), nan=1e9), 9))
    shown = names[:_MOST_BARS]
    values = np.array([elasticities[name] for name in shown])
    figure, (panel,) = panels(1, path, size=(5.6, max(0.6 + 0.26 * len(shown), 1.6)))
    colours = [PALETTE[int(value > 0)] for value in values]
    bars = panel.barh(range(len(shown)), np.nan_to_num(values), 0.7, color=colours)
    labels = ["undefined" if np.isnan(value) else f"{value:.3g}" for value in values]
    panel.bar_label(bars, [re.sub("^-", "\N{MINUS SIGN}", s) for s in labels], padding=3, size=8)
    panel.axvline(0, color=GREY, linewidth=0.8)
    panel.set_yticks(range(len(shown)), map(text, shown))
    panel.set(xlabel=f"elasticity of {_R0} (% change for a rise of 1%)", ylabel="parameter")
    panel.use_sticky_edges = False
    panel.margins(x=0.15, y=0.02)
    panel.invert_yaxis()
    if elasticities is not given and any(name not in given for name in shown):
        panel.set_title("totals of arrays, and their largest entries", fontsize="medium")
    elif len(shown) < len(names):
        panel.set_title(f"the largest {len(shown)} of {len(names):,}", fontsize="medium")
    return finish(figure, path)
