"""Call the kernel for one run, and explain a run that failed."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from epicore._checks import Array, brief, require_size
from epicore._errors import InputError, SimulationError
from epicore._formulas.scope import Scope, evaluate
from epicore._kernels import core
from epicore._setup import Setup

# Told the work done and the work in all, every hundredth of a second or so and at the end.
Progress: TypeAlias = Callable[[int, int], object]

_RETRIAL_VALUES = 2 * 10**7  # the most work spent on finding out whether shorter steps would do


def reporter(progress: Any, total: int) -> Callable[[int], object] | None:
    if progress is None:
        return None
    if not callable(progress):
        raise InputError(f"progress must be a function of (done, total), not {brief(progress)}")
    return lambda done: progress(done, total)


def repeating(report: Callable[[int], object], done: int) -> Callable[[int], object]:
    """A callback that keeps a caller in touch while the count of work done stands still."""
    return lambda _: report(done)


def advance(
    setup: Setup, u: Array, every: int = 1, callback: Callable[[int], object] | None = None
) -> tuple[Array, Array, bool]:
    """The states and cumulative flows after each `every` steps, and whether the run is sound."""
    model, rows = setup.model, setup.grid.steps // every + 1
    n, m = len(model.states), len(model.flows)
    require_size(rows * (n + m), "the run", "use fewer steps")
    x, counts = np.empty((1, rows, n)), np.empty((1, rows, m))
    failures = model._kernel.simulate(setup.setting(), u[None], every, x, counts, callback)
    return x[0], counts[0], not failures


def failure(setup: Setup, u: Array, context: str = "") -> SimulationError:
    """Name the state, the time and what to change."""
    model, grid = setup.model, setup.grid
    x, counts, sound = advance(setup, u)
    if sound:
        return SimulationError(
            f"{context}the run is sound, but a cost term, a constraint or the gradient is not "
            "finite: look for a division by zero, or a log, root or power of 0 or less, and "
            "choose a guess or bounds that keep clear of it"
        )
    values = np.hstack([x, counts])
    broken = ~np.isfinite(values)
    if not model._signed:
        broken[:, : x.shape[1]] |= x < -core.NEGATIVE_TOLERANCE * np.abs(setup.x0).sum()
    step = max(int(broken.any(axis=1).argmax()), 1)
    column = int(broken[step].argmax())
    name, value = (model.states + model.flows)[column], values[step, column]
    unit = f" ({model.time_unit}s)" if model.time_unit else ""
    when = f"between t = {grid.at(step - 1):.6g} and t = {grid.at(step):.6g}{unit}"
    if np.isfinite(value):
        what = f"{name} turns negative ({value:.4g}) {when}"
        cause = f"more leaves {name} than it holds: lower the rates or controls that drain it"
    else:
        what = f"{name} is not finite {when}"
        cause = "look for a division by zero, such as an empty population, or unbounded growth"
        if formula := _broken_formula(setup, x[step - 1], u[min(step, len(u)) - 1], step - 1):
            what += f", where {formula}"
            cause = "look for a division by zero, a log or root of a negative, or an overflow"
    return SimulationError(f"{context}{what}; {_remedy(setup, u, step, cause)}")


def _remedy(setup: Setup, u: Array, step: int, cause: str) -> str:
    if setup.model.discrete:
        return cause
    grid, factor = setup.grid, 2
    reach = min(grid.steps, 2 * step)
    while factor <= 1024 and factor * reach * len(setup.x0) <= _RETRIAL_VALUES:
        finer, held = setup.refined(factor, reach, u)
        if advance(finer, held, finer.grid.steps)[2]:
            return (
                f"steps of {grid.h:g} are too long for these rates: "
                f"raise steps from {grid.steps} to at least {2 * factor * grid.steps}"
            )
        factor *= 2
    return (
        f"{cause}. More steps did not help, so check the rates and their units "
        "(an incidence in people needs its / N)"
    )


def _broken_formula(setup: Setup, x: Array, u: Array, step: int) -> str | None:
    """The first typed formula that is not finite somewhere in a step, as far as its stages show."""
    model, grid = setup.model, setup.grid
    if not (model._definitions or model._equations):
        return None
    scope = Scope(model, flow_inputs=False)
    scope.define(model._definitions)
    formulas = [model._definitions[name] for name in scope.defined] + [*model._equations.values()]
    tape = scope.tape([scope.node(formula) for formula in formulas], reverse=False)
    params = setup.params_by_step()
    params = params[min(step, len(params) - 1)]
    slope = np.zeros_like(x)
    for offset in (0.0,) if model.discrete else (0.0, 0.5, 0.5, 1.0):
        with np.errstate(all="ignore"):
            t, point = grid.at(step + offset), x + offset * grid.h * slope
        values = evaluate(tape, np.array([t]), point[None], u, params[None])[0]
        found = [
            f"{formula.where}, {brief(formula.text)}, is {value}"
            for formula, value in zip(formulas, values, strict=True)
            if not np.isfinite(value)
        ]
        if found:
            return " and ".join(found[:4]) + f" at t = {t:.6g}"
        slope = model._linearise(point, u, t, False, params)[: len(x), 0]
    return None
