"""The bifurcation diagram, the map of R0 and the bars of its elasticities."""

import re
from collections.abc import Iterator, Mapping
from itertools import groupby, pairwise
from textwrap import fill
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from epicore._base.checks import Array, choice
from epicore._base.errors import InputError
from epicore._model.model import Model, description_of
from epicore._plots.style import GREY, PALETTE, finish, panels, text, with_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from epicore._analysis.bifurcation import Bifurcation

_Point: TypeAlias = tuple[float, Array, bool]  # the parameter's value, the state, and if stable

_R0 = "$R_0$"
_COLOURS = {"disease-free": PALETTE[0], "endemic": PALETTE[1], "steady": PALETTE[0]}
_MOST_BARS = 30


def _input_label(model: Model, name: str) -> str:
    about = model.info[name.partition("[")[0]]
    return fill(with_unit(f"{name}, {about.meaning}" if about.meaning else name, about.unit), 48)


def plot_bifurcation(result: "Bifurcation", state: str | None, path: Any) -> "Figure":
    model = result.model
    if state is None:
        shown = description_of(model).infected or description_of(model).burden or model.states[:1]
    else:
        shown = (choice(state, "state", model.states),)
    columns = [model.states.index(name) for name in shown]
    figure, (panel,) = panels(1, path, size=(5.6, 3.6))
    for branch, points in zip(result.branches, _closed_branches(result), strict=True):
        for stable, values, x in _stretches(points, [at.value for at in result.thresholds]):
            label = "stable" if stable else "unstable"
            panel.plot(
                values,
                x[:, columns].sum(axis=1),
                color=_COLOURS[branch.kind],
                linestyle="-" if stable else "--",
                marker="." if len(values) == 1 else "",
                label=label if branch.kind == "steady" else f"{branch.kind}, {label}",
            )
    for at in result.thresholds:
        label = f"{_R0} = 1 at {at.value:.4g} ({at.direction})"
        panel.axvline(at.value, color=GREY, linestyle=":", linewidth=1, label=label, zorder=1)
    for fold in result.folds:
        label = f"fold at {fold.value:.4g}"
        panel.plot(fold.value, fold.x[columns].sum(), "o", color=PALETTE[-1], ms=4, label=label)
    total = " + ".join(shown) if len(shown) <= 5 else f"{shown[0]} + ... + {shown[-1]}"
    panel.set_xlabel(_input_label(model, result.parameter))
    panel.set_ylabel(
        fill(with_unit(f"{total} at equilibrium", description_of(model).state_unit), 40)
    )
    panel.set_title(text(model.name), fontsize="medium")
    if entries := dict(zip(*panel.get_legend_handles_labels()[::-1], strict=True)):
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=2, frameon=False)
    return finish(figure, path)


def _closed_branches(result: "Bifurcation") -> list[list[_Point]]:
    """Each branch's points, carried on to the fold or threshold at which it ends."""
    branches = result.branches
    lines = [list(zip(one.values, one.x, one.stable, strict=True)) for one in branches]
    events = [(fold.value, fold.x, 2) for fold in result.folds]
    events += [(at.value, at.x, 1) for at in result.thresholds if at.direction != "degenerate"]
    for value, x, arms in events:
        ends = []
        for k, branch in enumerate(branches):
            for end, outward in ((0, -1), (-1, 1)):
                last = branch.values[end]
                skipped = (result.values - last) * (value - result.values) > 1e-9 * value**2
                if (value - last) * outward > 0 and not skipped.any():
                    ends.append((np.abs(branch.x[end] - x).sum(), k, end))
        for _, k, end in sorted(ends)[:arms]:
            lines[k].insert(len(lines[k]) if end else 0, (value, x, lines[k][end][2]))
    return lines


def _stretches(points: list[_Point], thresholds: list[float]) -> Iterator[tuple[Any, Array, Array]]:
    """Runs of one stability, which meet at a threshold between them, or else half-way."""
    joined = points[:1]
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


def plot_r0_map(model: Model, vary: Mapping[str, Array], r0: Array, path: Any) -> "Figure":
    (across, i), (up, j) = (np.unique(axis, return_index=True) for axis in vary.values())
    if min(len(across), len(up)) < 2:
        raise InputError("a map can be drawn only with two or more values on each axis")
    heights = r0[np.ix_(i, j)].T
    figure, (panel,) = panels(1, path, size=(5.6, 3.8))
    panel.grid(False)
    filled = panel.contourf(across, up, heights, 12, cmap="cividis")
    bar = figure.colorbar(filled, label=f"{_R0} (cases per case)")
    title = text(model.name)
    if np.nanmin(heights) < 1 < np.nanmax(heights):
        from matplotlib.patheffects import withStroke

        outline = [withStroke(linewidth=3, foreground=PALETTE[-1])]
        line = panel.contour(across, up, heights, [1], colors="white", linewidths=1.5)
        line.set(path_effects=outline)
        bar.ax.axhline(1, color="white", linewidth=1.5, path_effects=outline)
        title += f": the line is {_R0} = 1"
    xlabel, ylabel = (_input_label(model, name) for name in vary)
    panel.set(xlabel=xlabel, ylabel=ylabel)
    panel.set_title(title, fontsize="medium")
    return finish(figure, path)


def plot_elasticities(elasticities: Mapping[str, float], path: Any) -> "Figure":
    names = [name for name, value in elasticities.items() if value]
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
    if len(shown) < len(names):
        panel.set_title(f"the largest {len(shown)} of {len(names):,}", fontsize="medium")
    return finish(figure, path)
