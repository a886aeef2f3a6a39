"""The basic reproduction number, from a model's closed form or its next-generation matrix."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from epicore._analysis.choices import explained, warn_of_first_doubt
from epicore._analysis.infection import Infection
from epicore._analysis.next_generation import (
    NextGeneration,
    generation,
    has_negative,
    residence,
    spectral_radius,
)
from epicore._analysis.system import System, read_system
from epicore._base.checks import Array, Named
from epicore._base.errors import InputError
from epicore._model.model import Model, dynamics_of

_PATIENCE = 4


def closed_parts(system: System, params: Any, u: Any) -> dict[str, Any] | None:
    forms = system.dynamics.closed_forms
    return None if forms is None or system.at is not None else forms.r0_parts(params, u)


def batches(count: int, model: Model) -> list[slice]:
    """Runs of rows whose Jacobians fit in a few tens of megabytes."""
    n = len(model.states)
    rows = max(1, 2**21 // ((2 * n + len(model.flows)) * (n + 1) + len(dynamics_of(model).params)))
    return [slice(first, first + rows) for first in range(0, count, rows)]


def _finite_parts(system: System) -> dict[str, Any] | None:
    parts = closed_parts(system, system.params, system.u)
    return parts if parts is not None and math.isfinite(sum(parts.values())) else None


def r0_of(system: System, warns: bool = False) -> float:
    if (parts := _finite_parts(system)) is not None:
        return float(sum(parts.values()))
    return (explained(system) if warns else generation(Infection(system))).r0


def warn_of_doubts(system: System, inputs: Array) -> None:
    """Once, for a few of these rows of inputs, which all have an R0."""
    if len(inputs) and system.at is None:
        rows = np.unique(np.linspace(0, len(inputs) - 1, 7).astype(int))
        systems = map(system.under, inputs[rows])
        warn_of_first_doubt(each for each in systems if _finite_parts(each) is None)


def r0_of_each(system: System, inputs: Array, check_signs: bool = True) -> Array:
    """R0 for each row of packed parameters followed by controls; NaN where there is none."""
    result = np.full(len(inputs), np.nan)
    parts = closed_parts(system, *np.split(inputs, [len(system.params)], axis=1))
    if parts is not None:
        result[:] = sum(parts.values())
    left, lonely = np.flatnonzero(~np.isfinite(result)), 0
    result[left] = np.nan
    while len(left):
        row, left = left[len(left) // 2], np.delete(left, len(left) // 2)
        lonely += 1
        with suppress(InputError):
            here = Infection(system.under(inputs[row]))
            known = generation(here, check_signs)
            result[row] = known.r0
            # Many rows share a disease-free state, as a rule. Stop looking once none do.
            if lonely <= _PATIENCE:
                result[left] = _at_same_state(here, known, inputs[left])
                found = np.isfinite(result[left])
                left, lonely = left[~found], 0 if found.any() else lonely
    return result


def _at_same_state(infection: Infection, known: NextGeneration, inputs: Array) -> Array:
    """R0 for the rows whose disease-free state is that of `known`; else NaN."""
    system = infection.system
    model, own = system.model, system.inputs(1)
    result = np.full(len(inputs), np.nan)

    def residuals(params: Array, u: Array, x: Array = known.x) -> Array:
        rates = system.dynamics.linearise(x, u, 0.0, False, params)[..., : system.n, 0]
        return (rates - system.carry * x)[..., system.active]

    usual, start = residuals(system.params, system.u), infection.returned(system.start)
    # Of many states of rest, the way from the start decides which is reached.
    settles = not np.allclose(start, known.x, 1e-12, 0)
    on_the_way = (start + known.x + system.probes(infection.carriers)[0]) / 3
    # In a growing population they are more than rounding, and must be the same.
    rounding = np.abs(usual) * system.rests_at(known.x, system.active)
    # A rate of 0 or a share of 1 removes a flow, and may change the roles of the states.
    alike = (((inputs == 0) == (own == 0)) & ((inputs == 1) == (own == 1))).all(axis=1)
    for rows in batches(len(inputs), model):
        params, u = np.split(inputs[rows], [len(system.params)], axis=1)
        found = residuals(params, u)
        stays = ((found == usual) | (np.abs(found) <= rounding)).all(axis=1)
        if settles:
            way = residuals(system.params, system.u, on_the_way)
            stays &= (residuals(params, u, on_the_way) == way).all(axis=1)
        if (same := alike[rows] & (stays | (system.at is not None))).any():
            _, F, _, V = infection.split(known.x, u[same], params[same])
            matrix = F @ residence(F, V, known.states)
            result[rows][same] = np.where(has_negative(matrix), np.nan, spectral_radius(matrix))
    return result


def r0(model: Model, controls: Any = None, *, at: Any = None) -> float:
    """The basic reproduction number: the cases that one case causes in a disease-free population.

    Parameters
    ----------
    model : Model
        A model of your own needs ``infected``; `Equations` also needs ``new_infections``.
    controls : mapping, optional
        Constant controls by name. One that is not named is 0.
    at : mapping, optional
        The disease-free state, with 0 in each state that is not named. By default, the state at
        which the population of ``x0`` settles without infection, when everyone starts susceptible.

    Raises
    ------
    InputError
        If the model has no R0. The message says why.

    Warns
    -----
    EpicoreWarning
        If another disease-free state may be meant, and gives another value.
    """
    system = read_system(model, controls, at)
    with np.errstate(all="ignore"):
        return r0_of(system, warns=True)


def next_generation(model: Model, controls: Any = None, *, at: Any = None) -> NextGeneration:
    """The next-generation matrix, from the exact Jacobians of the model's equations.

    The arguments, the errors and the warnings are those of `r0`.
    """
    with np.errstate(all="ignore"):
        return explained(read_system(model, controls, at))


def r0_parts(model: Model, controls: Any = None, *, at: Any = None) -> Mapping[str, float]:
    """R0 split by the infectious state in which a case is when it infects. The parts sum to R0.

    The arguments and the errors are those of `r0`.
    """
    system = read_system(model, controls, at)
    with np.errstate(all="ignore"):
        parts = _finite_parts(system) or _matrix_parts(explained(system))
    return Named({name: float(part) for name, part in parts.items()}, "infectious state")


def _matrix_parts(known: NextGeneration) -> dict[str, float]:
    """The derivatives of R0 by the logarithm of each state's infectiousness.

    Unlike a count of the next generation, they depend on no state's unit, and give nothing to a
    strain that is fed by the leading one without feeding it.
    """
    r0, names, matrix, F, V, _ = known
    shares = np.zeros(len(names))
    if r0 > 0:
        # Inverse iteration finds both leading eigenvectors, and shares evenly between tied strains.
        inverse = np.linalg.inv((1 + 1e-9) * np.eye(len(names)) - matrix / r0)
        worth, cases = inverse.sum(axis=0) @ inverse, inverse @ inverse.sum(axis=1)
        shares = (worth @ F) * (residence(F, V, names) @ cases)
        shares /= shares.sum()
        shares[shares < 1e-14] = 0.0
    return {name: r0 * shares[j] for j, name in enumerate(names) if F[:, j].any()}
