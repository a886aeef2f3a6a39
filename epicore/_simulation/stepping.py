"""Call the kernel for one run, and explain a run that failed."""

import numpy as np

from epicore._base.checks import Array, require_size
from epicore._base.errors import SimulationError
from epicore._base.progress import Callback
from epicore._kernels import core
from epicore._model.model import dynamics_of
from epicore._simulation.diagnostics import broken_formula, root_of_zero
from epicore._simulation.ivp import InitialValueProblem

_RETRIAL_VALUES = 2 * 10**7  # the most work spent on finding out whether shorter steps would do


def advance(
    ivp: InitialValueProblem, u: Array, every: int = 1, callback: Callback | None = None
) -> tuple[Array, Array, bool]:
    """The states and cumulative flows after each `every` steps, and whether the run is sound."""
    model, rows = ivp.model, ivp.grid.steps // every + 1
    n, m = len(model.states), len(model.flows)
    require_size(rows * (n + m), "the run", "use fewer steps")
    x, counts = np.empty((1, rows, n)), np.empty((1, rows, m))
    failures = dynamics_of(model).kernels.counting.simulate(
        ivp.for_kernel(), u[None], every, x, counts, callback
    )
    return x[0], counts[0], not failures


def failure(ivp: InitialValueProblem, u: Array, context: str = "") -> SimulationError:
    """Name the state, the time and what to change."""
    model, grid = ivp.model, ivp.grid
    x, counts, sound = advance(ivp, u)
    if sound:
        return SimulationError(context + _unsound_cost(ivp, x, u))
    values = np.hstack([x, counts])
    broken = ~np.isfinite(values)
    if not ivp.description.signed:
        broken[:, : x.shape[1]] |= x < -core.NEGATIVE_TOLERANCE * np.abs(ivp.x0).sum()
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
        if formula := broken_formula(ivp, x[step - 1], u[min(step, len(u)) - 1], step - 1):
            what += f", where {formula}"
            cause = (
                "look for a division by zero, such as an empty population, a log or root of a "
                "negative, or an overflow"
            )
    return SimulationError(f"{context}{what}; {_remedy(ivp, u, step, cause)}")


def _unsound_cost(ivp: InitialValueProblem, x: Array, u: Array) -> str:
    what = "the run is sound, but a cost term, a constraint or the gradient is not finite"
    if root := root_of_zero(ivp, x, u):
        return (
            f"{what}; {root}, where the slope is infinite. For a control, give a guess and a low "
            "bound above 0; for a state x, put max(x - 1e-12, 0) under the root"
        )
    return (
        f"{what}: look for a division by zero, or a log, root or power of 0 or less, and "
        "choose a guess or bounds that keep clear of it"
    )


def _remedy(ivp: InitialValueProblem, u: Array, step: int, cause: str) -> str:
    grid, factor = ivp.grid, 2
    if ivp.stepper.exact:
        return cause
    reach = min(grid.steps, 2 * step)
    size = ivp.dynamics.kernels.cost
    while factor <= 1024 and factor * reach * size <= _RETRIAL_VALUES:
        finer, held = ivp.refined(factor, reach, u)
        if advance(finer, held, finer.grid.steps)[2]:
            return (
                f"steps of {grid.h:g} are too long for these rates: "
                f"raise steps from {grid.steps} to at least {2 * factor * grid.steps}"
            )
        factor *= 2
    tried = "More steps did not help, so" if factor > 2 else "Try more steps, and"
    example = "" if ivp.description.signed else " (an incidence in people needs its / N)"
    return f"{cause}. {tried} check the rates and their units{example}"
