"""Strategies side by side, and the cost-effectiveness plane."""

from collections.abc import Mapping, Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._plots.style import (
    GREY,
    PALETTE,
    finish,
    panels,
    text,
    time_label,
    with_unit,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKS: dict[str, dict[str, Any]] = {
    "dominated": {"marker": "x", "color": PALETTE[1], "label": "dominated"},
    "extended": {"marker": "^", "color": PALETTE[4], "label": "dominated by extension"},
    "unranked": {"marker": "o", "color": GREY, "fillstyle": "none", "label": "not ranked"},
}
_DASHES = ("-", "-", "-", (0, (6, 2)), (0, (4, 3)), (0, (2, 2)), (0, (1, 3)))
_LINE = 30  # characters that fit beside a panel
_MOST_LABELS = 40
_TOUCHING = 8  # pixels


def strategy_style(index: int) -> dict[str, Any]:
    """By place in the comparison, so that a strategy looks the same in every figure."""
    if not index:
        return {"color": GREY, "linestyle": ":"}
    # Strategies often nearly coincide, and dashes let the one below show through.
    turn, colour = divmod(index - 1, len(PALETTE))
    return {"color": PALETTE[colour], "linestyle": _DASHES[(turn + colour) % len(_DASHES)]}


def legend_beside(figure: "Figure", source: "Axes") -> None:
    handles, labels = source.get_legend_handles_labels()
    if handles:
        columns = -(-len(handles) // int(4 * figure.get_figheight()))
        figure.set_figwidth(figure.get_figwidth() + columns * (0.6 + 0.08 * max(map(len, labels))))
        figure.legend(handles, labels, loc="outside right upper", frameon=False, ncols=columns)


class Course(NamedTuple):
    """One strategy over time. One that has no solution has no burden, and is only listed."""

    label: str
    burden: Array | None
    controls: Mapping[str, Array]  # those that it uses


class PlanePoint(NamedTuple):
    name: str
    effect: float
    cost: float
    verdict: str  # one of an ICER table's, or "unranked"
    icer: float = np.nan


def plot_strategies(
    t: Array,
    time_unit: str,
    courses: Sequence[Course],
    burden: tuple[str, str],
    controls: Mapping[str, tuple[str, str]],
    path: Any,
) -> "Figure":
    """`burden` and each of the `controls` is a meaning and a unit."""
    used = [name for name in controls if any(name in course.controls for course in courses)]
    figure, axes = panels(1 + len(used), path, 2 if len(used) == 3 else 3, (4.0, 2.8))
    for index, course in enumerate(courses):
        style = strategy_style(index)
        if course.burden is None:
            axes[0].plot([], [], label=text(course.label), linestyle="none")
            continue
        axes[0].plot(t, course.burden, label=text(course.label), **style)
        for name, u in course.controls.items():
            axes[1 + used.index(name)].step(t, np.append(u, u[-1]), where="post", **style)
    labels = [("burden", _shorten(burden[0]), burden[1]), *((u, *controls[u]) for u in used)]
    for panel, (name, meaning, unit) in zip(axes, labels, strict=True):
        panel.set(xlabel=time_label(time_unit), ylabel=fill(with_unit(name, unit), _LINE))
        panel.set_title(text(meaning), fontsize="medium")
    legend_beside(figure, axes[0])
    return finish(figure, path)


def _shorten(title: str) -> str:
    return title if len(title) <= 40 else title[:37] + "..."


def plot_plane(strategies: Sequence[PlanePoint], path: Any, effect: str = "effect") -> "Figure":
    figure, (panel,) = panels(1, path, size=(6.4, 4.2))
    groups: dict[str, dict[str, tuple[float, float]]] = {}
    for name, gain, cost, verdict, icer in strategies:
        ratio = "" if np.isnan(icer) else f" (ICER {icer:{',.0f' if 1e3 <= icer < 1e9 else '.4g'}})"
        group = groups.setdefault("frontier" if verdict == "tied" else verdict, {})
        group[f"{name}{ratio}"] = gain, cost
    styles = {"frontier": {"marker": "o", "color": PALETTE[0], "label": "frontier"}} | {
        verdict: mark | {"linestyle": "none"} for verdict, mark in _MARKS.items()
    }
    points: dict[str, tuple[float, float]] = {}
    for verdict, style in styles.items():
        if groups.get(verdict):
            panel.plot(*zip(*groups[verdict].values(), strict=True), **style)
            points |= groups[verdict]
    panel.set(xlabel=effect, ylabel="cost (currency)")
    panel.margins(0.12)
    if points:
        panel.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=4)
    _label(figure, panel, points if len(points) <= _MOST_LABELS else groups.get("frontier", {}))
    return finish(figure, path)


def _label(figure: "Figure", panel: "Axes", points: Mapping[str, tuple[float, float]]) -> None:
    """Points that touch share a label, which takes the corner where it covers least."""
    from matplotlib.patheffects import withStroke
    from matplotlib.transforms import Bbox

    figure.draw_without_rendering()
    centres = {name: panel.transData.transform(point) for name, point in points.items()}
    clusters: dict[str, list[str]] = {}
    for name, centre in centres.items():
        near = (first for first in clusters if np.hypot(*(centres[first] - centre)) < _TOUCHING)
        clusters.setdefault(next(near, name), []).append(name)
    taken = [Bbox([centre - 3, centre + 3]) for centre in centres.values()]
    corners = [
        {"position": (x, y), "ha": across, "va": up}
        for x, across in ((5, "left"), (-5, "right"))
        for y, up in ((-3, "top"), (3, "bottom"))
    ]
    for first, names in clusters.items():
        words = "\n".join(map(text, reversed(names)))
        note = panel.annotate(words, points[first], (0, 0), textcoords="offset points", size=8)
        note.set(in_layout=False, path_effects=[withStroke(linewidth=2.5, foreground="white")])
        others = [centre for name, centre in centres.items() if name not in names]
        faults = []
        for corner in corners:
            note.set(**corner)
            box = note.get_window_extent()
            inside = panel.bbox.contains(*box.min) and panel.bbox.contains(*box.max)
            crossed = any(
                line.get_transform().transform_path(line.get_path()).intersects_bbox(box, False)
                for line in panel.lines
                if line.get_linestyle() != "None"
            )
            misleading = box.padded(_TOUCHING).count_contains(others) + box.count_overlaps(taken)
            faults.append(8 * (not inside) + 2 * misleading + crossed)
        note.set(**corners[int(np.argmin(faults))])
        taken.append(note.get_window_extent())
