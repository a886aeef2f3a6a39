"""A run with groups: totals, small multiples or heat maps, with its limits and its policy."""

from collections.abc import Callable, Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from epicore._base.checks import Array
from epicore._plots.groups import Tile, View, along_time, compose, noted, over, summed
from epicore._plots.heat import Heat, heat_maps
from epicore._plots.runs import (
    LIMIT,
    MEMBER_COLOURS,
    MOST_OTHER_PANELS,
    MOST_STATE_PANELS,
    NO_CONTROL,
    Curve,
    add_key,
    draw_controls,
    draw_curves,
    families,
    label_panel,
)
from epicore._plots.style import GREY, PALETTE, finish, line_style, text, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COMPARED = 2  # curves in a small panel that leave room for those without control


def plot_grouped_run(
    t: Array,
    time_unit: str,
    view: View,
    states: Sequence[Curve],
    limited: Sequence[Curve],
    controls: Sequence[Curve],
    policy: str | None,
    path: Any,
) -> "Figure":
    """A limit that holds entry by entry says nothing of a total, so it has a panel of its own."""

    def tile(draw: Callable[..., None], *arguments: Any) -> Tile:
        def drawn(panel: "Axes") -> None:
            draw(panel, t, *arguments)
            along_time(panel, t, time_unit)

        return drawn

    small = [curve for curve in states if view.in_multiples(curve.axes)]
    large = [curve for curve in states if not view.in_multiples(curve.axes)]
    totals = [_total(curve) for curve in large if not view.kept(curve.axes)]
    heats = [
        Heat(curve.name, curve.unit, curve.meaning, curve.values, curve.axes)
        for curve in large
        if view.kept(curve.axes)
    ]
    # Among other curves, a limit is too easily lost.
    within = len(small) == 1 and len(small[0].axes) == len(view.by)
    by_entry = [c for c in (*(large if within else states), *limited) if c.axes and c.limits]
    small = small if within else [curve._replace(limits=()) for curve in small]
    single = [curve for curve in limited if not curve.axes]
    plain = [curve for curve in controls if not curve.axes]
    policies = [
        Heat(c.name, c.unit, policy or "", c.values[:-1], c.axes, True) for c in controls if c.axes
    ]
    tiles = heat_maps(t, time_unit, view, heats)
    curves = families(totals, MOST_STATE_PANELS) + families(single, MOST_OTHER_PANELS)
    tiles += [tile(draw_curves, family) for family in curves]
    tiles += [tile(_draw_entries, view, curve) for curve in by_entry]
    tiles += [tile(draw_controls, family) for family in families(plain, MOST_OTHER_PANELS)]
    tiles += heat_maps(t, time_unit, view, policies)

    if len(small) > _MOST_COMPARED:
        small = [curve._replace(idle=None) for curve in small]
    parts = [_by_group(curve, view) for curve in small]
    multiples = [tile(_draw_multiple, group) for group in zip(*parts, strict=True)]
    figure = compose(view, multiples, tiles, multiples_label(small, view), path)
    drawn = [*(part[0] for part in parts), *totals, *single, *by_entry]
    if drawn:
        names = {text(curve.name): _style(i) for i, curve in enumerate(small)}
        compared = any(curve.idle is not None for curve in drawn)
        bounded = any(curve.limits for curve in drawn)
        add_key(figure, policy, compared, bounded, names if len(names) > 1 else {})
    return finish(figure, path)


def multiples_label(curves: Sequence[Curve], view: View) -> str:
    if not curves:
        return ""
    name, units = ", ".join(curve.name for curve in curves), {curve.unit for curve in curves}
    label = with_unit(name if len(name) <= 40 else "", units.pop() if len(units) == 1 else "")
    note = over(tuple(axis for curve in curves for axis in curve.axes), view.by)
    return "\n".join(fill(part, 22) for part in (label, text(note)) if part)


def _style(index: int) -> dict[str, Any]:
    """Red is kept for limits."""
    return line_style(index + (index > 0))


def _total(curve: Curve) -> Curve:
    if not curve.axes:
        return curve
    idle = None if curve.idle is None else summed(curve.idle, curve.axes)
    meaning = noted(curve.meaning, over(curve.axes))
    values = summed(curve.values, curve.axes)
    return Curve(curve.name, values, idle, curve.unit, meaning, curve.total_limits)


def _sides(curve: Curve) -> list[Array]:
    """The limits at the end of each step, for each entry."""
    shape = curve.values[1:].shape
    return [np.broadcast_to(np.transpose(side), shape[::-1]).T for side in curve.limits]


def _by_group(curve: Curve, view: View) -> list[Curve]:
    def split(values: Array) -> Array:
        return summed(values, curve.axes, view.by).T

    sides = [split(side) for side in _sides(curve)]
    idle = None if curve.idle is None else split(curve.idle)
    return [
        Curve(curve.name, values, None if idle is None else idle[i], limits=[s[i] for s in sides])
        for i, values in enumerate(split(curve.values))
    ]


def _draw_multiple(panel: "Axes", t: Array, curves: Sequence[Curve]) -> None:
    for index, curve in enumerate(curves):
        style = _style(index)
        colour = style["color"] if len(curves) > 1 else GREY
        if curve.idle is not None:
            panel.plot(t, curve.idle, color=colour, **NO_CONTROL)
        panel.plot(t, curve.values, linewidth=1.4, label=text(curve.name), **style)
        for side in curve.limits:
            if np.isfinite(side).any():
                panel.plot(t[1:], side, **LIMIT)


def _draw_entries(panel: "Axes", t: Array, view: View, curve: Curve) -> None:
    """Each entry against its limit, on a scale on which all have the same one."""
    low, high = (side.reshape(len(side), -1) for side in _sides(curve))
    runs = [v.reshape(len(t), -1) for v in (curve.values, curve.idle) if v is not None]
    name, unit, limits = curve.name, curve.unit, [low[:, 0], high[:, 0]]
    if (low != low[:, :1]).any() or (high != high[:, :1]).any():
        if (high > 0).all() and (low == low.flat[0]).all() and low.flat[0] in (0, -np.inf):
            runs = [np.where(np.isfinite(high), values[1:] / high, np.nan) for values in runs]
            name, unit, limits = (
                f"{name} as a share of its limit",
                "",
                [low[:, 0], np.ones(len(high))],
            )
        else:
            rooms = (np.minimum(high - values[1:], values[1:] - low) for values in runs)
            runs = [np.where(np.isfinite(room), room, np.nan) for room in rooms]
            name, limits = f"room left by {name}", [np.zeros(len(high))]
    times, count, axes = t[-len(runs[0]) :], runs[0].shape[1], ", ".join(curve.axes)
    if count <= len(MEMBER_COLOURS):
        for i, label in enumerate(view.labels(curve.axes)):
            for idle in runs[1:]:
                panel.plot(times, idle[:, i], color=MEMBER_COLOURS[i], **NO_CONTROL)
            panel.plot(times, runs[0][:, i], color=MEMBER_COLOURS[i], linewidth=1.6, label=label)
        panel.legend(frameon=False, fontsize=8)
        note = f"by {axes}"
    else:
        ranges = [np.array([np.fmin.reduce(v, axis=1), np.fmax.reduce(v, axis=1)]) for v in runs]
        for idle in ranges[1:]:
            panel.plot(times, idle.T, color=GREY, **NO_CONTROL)
        panel.fill_between(times, *ranges[0], color=PALETTE[0], alpha=0.2, linewidth=0)
        panel.plot(times, ranges[0].T, color=PALETTE[0], linewidth=1.2)
        note = f"least to most, by {axes}"
    for side in limits:
        if np.isfinite(side).any():
            panel.plot(t[1:], side, **LIMIT)
    label_panel(panel, [curve._replace(name=name, unit=unit, meaning=note)])
