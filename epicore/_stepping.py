"""Call the kernel for one run, and explain a run that failed."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from epicore._checks import Array, brief, require_size
from epicore._errors import InputError, SimulationError
from epicore._formulas.blame import broken_formula, root_of_zero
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
        return SimulationError(context + _unsound_cost(setup, x, u))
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
        if formula := broken_formula(setup, x[step - 1], u[min(step, len(u)) - 1], step - 1):
            what += f", where {formula}"
            cause = "look for a division by zero, a log or root of a negative, or an overflow"
    return SimulationError(f"{context}{what}; {_remedy(setup, u, step, cause)}")


def _unsound_cost(setup: Setup, x: Array, u: Array) -> str:
    what = "the run is sound, but a cost term, a constraint or the gradient is not finite"
    if root := root_of_zero(setup, x, u):
        return (
            f"{what}; {root}, where the slope is infinite. For a control, give a guess and a low "
            "bound above 0; for a state x, put max(x - 1e-12, 0) under the root"
        )
    return (
        f"{what}: look for a division by zero, or a log, root or power of 0 or less, and "
        "choose a guess or bounds that keep clear of it"
    )


def _remedy(setup: Setup, u: Array, step: int, cause: str) -> str:
    model, grid, factor = setup.model, setup.grid, 2
    if model.discrete:
        return cause
    reach = min(grid.steps, 2 * step)
    formulas = (*model._definitions.values(), *model._equations.values())
    size = len(setup.x0) + sum(len(formula.steps) for formula in formulas)
    while factor <= 1024 and factor * reach * size <= _RETRIAL_VALUES:
        finer, held = setup.refined(factor, reach, u)
        if advance(finer, held, finer.grid.steps)[2]:
            return (
                f"steps of {grid.h:g} are too long for these rates: "
                f"raise steps from {grid.steps} to at least {2 * factor * grid.steps}"
            )
        factor *= 2
    tried = "More steps did not help, so" if factor > 2 else "Try more steps, and"
    example = "" if model._signed else " (an incidence in people needs its / N)"
    return f"{cause}. {tried} check the rates and their units{example}"
