"""A run's states, with and without control, and its controls."""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epicore._base.checks import Array
from epicore._base.files import optional
from epicore._control.solution import Solution
from epicore._model.model import description_of, dynamics_of
from epicore._plots.style import GREY, PALETTE, finish, panels, text, time_label, with_unit
from epicore._simulation.run import Run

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


def plot_run(run: Run, path: Any) -> "Figure":
    """A panel for each state, limited formula and control; where they are many, for each family."""
    model = run.model
    limits = run.problem.limits if isinstance(run, Solution) else {}
    used = [name for name in model.controls if run[name].any()]
    idle = run._uncontrolled() if used else None
    curves = _families(model.states, _MOST_STATE_PANELS)
    curves += _families([key for key in limits if key not in model.x0], _MOST_OTHER_PANELS)
    controls = _families(model.controls if isinstance(run, Solution) else used, _MOST_OTHER_PANELS)
    count = len(curves) + len(controls)
    figure, axes = panels(count, path, columns=2 if count == 4 else 3 if count < 10 else 4)
    for panel, names in zip(axes, curves, strict=False):
        _draw_curves(panel, names, run, idle)
        for side in (side for name in names for side in limits.get(name, ())):
            if np.isfinite(side).any():
                panel.plot(run.t[1:], np.broadcast_to(side, len(run.u)), **_LIMIT)
    for panel, names in zip(axes[len(curves) :], controls, strict=True):
        _draw_controls(panel, names, run)
    for panel in axes:
        panel.set(xlabel=time_label(model), xlim=(run.t[0], run.t[-1]))
    _add_key(figure, run, idle is not None, bool(limits))
    return finish(figure, path)


def _families(names: Sequence[str], most: int) -> list[Sequence[str]]:
    """One name a panel; or else those that differ only in an index; or else runs of neighbours."""
    if len(names) <= most:
        return [[name] for name in names]
    for index in (r"[\d_]+$", r"(?<=.)_.*"):
        families: dict[str, list[str]] = {}
        for name in names:
            families.setdefault(re.sub(index, "", name), []).append(name)
        if len(families) <= most:
            return list(families.values())
    size = math.ceil(len(names) / most)
    return [names[first : first + size] for first in range(0, len(names), size)]


def _colours(count: int, alone: str) -> Sequence[Any]:
    if count <= len(_MEMBER_COLOURS):
        return [alone] if count == 1 else _MEMBER_COLOURS[:count]
    shades = optional("matplotlib", "plot").colormaps["Greens" if alone == _GREEN else "Blues"]
    return list(shades(np.linspace(0.4, 1, count)))


def _values(run: Run, name: str) -> Array:
    return run[name] if name in run.model.x0 else run._evaluate(name)


def _draw_curves(panel: "Axes", names: Sequence[str], run: Run, idle: Run | None) -> None:
    model, many = run.model, len(names) > len(_MEMBER_COLOURS)
    for name, colour in zip(names, _colours(len(names), _BLUE), strict=True):
        if idle is not None:
            faint: dict[str, Any] = {"color": GREY, "alpha": 0.35, "linewidth": 0.6} if many else {}
            style: dict[str, Any] = (
                _NO_CONTROL | {"color": colour if len(names) > 1 else GREY} | faint
            )
            panel.plot(idle.t, _values(idle, name), zorder=1.9, **style)
        width = 0.8 if many else 1.6
        panel.plot(run.t, _values(run, name), color=colour, linewidth=width, label=text(name))
    unit = dynamics_of(model).state_unit if names[0] in model.x0 else ""
    _label(panel, names, unit, description_of(model).meanings.get(names[0], ""))


def _draw_controls(panel: "Axes", names: Sequence[str], run: Run) -> None:
    held = run._u_at_times()
    for name, colour in zip(names, _colours(len(names), _GREEN), strict=True):
        u = held[:, run.model.controls.index(name)]
        panel.step(run.t, u, where="post", color=colour, linewidth=1.6, label=text(name))
    # With 0 in view, a steady control does not show as magnified rounding.
    top = 0.0 if any(run[name].any() for name in names) else 1.0
    panel.update_datalim([(run.t[0], 0.0), (run.t[0], top)])
    info = run.model.info[names[0]]
    _label(panel, names, info.unit, info.meaning or "control")


def _label(panel: "Axes", names: Sequence[str], unit: str, meaning: str) -> None:
    name = names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"
    name = name if len(name) <= 2 * _LABEL_WIDTH else name[: 2 * _LABEL_WIDTH - 3] + "..."
    panel.set_ylabel(textwrap.fill(with_unit(name, unit), _LABEL_WIDTH))
    panel.set_title(text(meaning), fontsize=10, loc="right")
    panel.ticklabel_format(axis="y", scilimits=(-3, 5), useOffset=False)
    if 1 < len(names) <= len(_MEMBER_COLOURS):
        panel.legend(frameon=False, fontsize=8)


def _add_key(figure: "Figure", run: Run, compared: bool, limited: bool) -> None:
    policy = "with control"
    if isinstance(run, Solution):
        policy = "optimal control" if run.converged else "best found (not converged)"
    styles: dict[str, dict[str, Any]] = {}
    if compared or isinstance(run, Solution):
        styles[policy] = {"color": _BLUE}
    if compared:
        styles["no control"] = _NO_CONTROL | {"color": GREY}
    if limited:
        styles["limit"] = _LIMIT
    if styles:
        line = optional("matplotlib.lines", "plot").Line2D
        handles = [line([], [], label=label, **style) for label, style in styles.items()]
        figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False)
