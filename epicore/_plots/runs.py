"""A run's states, with and without control, and its controls."""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._base.files import optional
from epicore._plots.style import GREY, PALETTE, finish, panels, text, time_label, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_STATE_PANELS = 12
_MOST_OTHER_PANELS = 6
_LABEL_WIDTH = 26  # letters
_BLUE, _RED, _GREEN = PALETTE[:3]
# Red is kept for limits.
_MEMBER_COLOURS = (_BLUE, *PALETTE[2:])
_NO_CONTROL: dict[str, Any] = {"linestyle": "--", "linewidth": 1.1}
_LIMIT: dict[str, Any] = {"color": _RED, "linestyle": ":", "linewidth": 1.6}


class Curve(NamedTuple):
    name: str
    values: Array  # at every time
    idle: Array | None  # the same without control
    unit: str = ""
    meaning: str = ""
    limits: Sequence[Any] = ()  # each a number, or one for each step's end


def plot_run(
    t: Array,
    time_unit: str,
    states: Sequence[Curve],
    limited: Sequence[Curve],
    controls: Sequence[Curve],
    policy: str | None,
    path: Any,
) -> "Figure":
    """A panel for each state, limited formula and control; where they are many, for each family."""
    curves = _families(states, _MOST_STATE_PANELS) + _families(limited, _MOST_OTHER_PANELS)
    held = _families(controls, _MOST_OTHER_PANELS)
    count = len(curves) + len(held)
    figure, axes = panels(count, path, columns=2 if count == 4 else 3 if count < 10 else 4)
    for panel, family in zip(axes, curves, strict=False):
        _draw_curves(panel, t, family)
    for panel, family in zip(axes[len(curves) :], held, strict=True):
        _draw_controls(panel, t, family)
    for panel in axes:
        panel.set(xlabel=time_label(time_unit), xlim=(t[0], t[-1]))
    _add_key(figure, policy, states[0].idle is not None, any(c.limits for c in (*states, *limited)))
    return finish(figure, path)


def _families(curves: Sequence[Curve], most: int) -> list[Sequence[Curve]]:
    """One a panel; or else those that differ only in an index; or else runs of neighbours."""
    if len(curves) <= most:
        return [[curve] for curve in curves]
    for index in (r"[\d_]+$", r"(?<=.)_.*"):
        families: dict[str, list[Curve]] = {}
        for curve in curves:
            families.setdefault(re.sub(index, "", curve.name), []).append(curve)
        if len(families) <= most:
            return list(families.values())
    size = math.ceil(len(curves) / most)
    return [curves[first : first + size] for first in range(0, len(curves), size)]


def _colours(count: int, alone: str) -> Sequence[Any]:
    if count <= len(_MEMBER_COLOURS):
        return [alone] if count == 1 else _MEMBER_COLOURS[:count]
    shades = optional("matplotlib", "plot").colormaps["Greens" if alone == _GREEN else "Blues"]
    return list(shades(np.linspace(0.4, 1, count)))


def _draw_curves(panel: "Axes", t: Array, family: Sequence[Curve]) -> None:
    many = len(family) > len(_MEMBER_COLOURS)
    faint: dict[str, Any] = {"color": GREY, "alpha": 0.35, "linewidth": 0.6} if many else {}
    for curve, colour in zip(family, _colours(len(family), _BLUE), strict=True):
        if curve.idle is not None:
            style: dict[str, Any] = {"color": colour if len(family) > 1 else GREY}
            panel.plot(t, curve.idle, zorder=1.9, **_NO_CONTROL | style | faint)
        width = 0.8 if many else 1.6
        panel.plot(t, curve.values, color=colour, linewidth=width, label=text(curve.name))
    _label(panel, family)
    for side in (side for curve in family for side in curve.limits):
        if np.isfinite(side).any():
            panel.plot(t[1:], np.broadcast_to(side, len(t) - 1), **_LIMIT)


def _draw_controls(panel: "Axes", t: Array, family: Sequence[Curve]) -> None:
    for curve, colour in zip(family, _colours(len(family), _GREEN), strict=True):
        panel.step(
            t, curve.values, where="post", color=colour, linewidth=1.6, label=text(curve.name)
        )
    # With 0 in view, a steady control does not show as magnified rounding.
    top = 0.0 if any(curve.values.any() for curve in family) else 1.0
    panel.update_datalim([(t[0], 0.0), (t[0], top)])
    _label(panel, family)


def _label(panel: "Axes", family: Sequence[Curve]) -> None:
    names, unit, meaning = [curve.name for curve in family], family[0].unit, family[0].meaning
    name = names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"
    name = name if len(name) <= 2 * _LABEL_WIDTH else name[: 2 * _LABEL_WIDTH - 3] + "..."
    panel.set_ylabel(textwrap.fill(with_unit(name, unit), _LABEL_WIDTH))
    panel.set_title(text(meaning), fontsize=10, loc="right")
    panel.ticklabel_format(axis="y", scilimits=(-3, 5), useOffset=False)
    if 1 < len(names) <= len(_MEMBER_COLOURS):
        panel.legend(frameon=False, fontsize=8)


def _add_key(figure: "Figure", policy: str | None, compared: bool, limited: bool) -> None:
    styles: dict[str, dict[str, Any]] = {}
    if compared or policy:
        styles[policy or "with control"] = {"color": _BLUE}
    if compared:
        styles["no control"] = _NO_CONTROL | {"color": GREY}
    if limited:
        styles["limit"] = _LIMIT
    if styles:
        line = optional("matplotlib.lines", "plot").Line2D
        handles = [line([], [], label=label, **style) for label, style in styles.items()]
        figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False)
