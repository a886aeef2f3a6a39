"""The basic reproduction number, from a model's closed form or its next-generation matrix."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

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
    return None if forms is None else forms.r0_parts(params, u)


def batches(count: int, model: Model) -> list[slice]:
    """Runs of rows whose Jacobians fit in a few tens of megabytes."""
    n = len(model.states)
    rows = max(1, 2**21 // ((2 * n + len(model.flows)) * (n + 1) + len(dynamics_of(model).params)))
    return [slice(first, first + rows) for first in range(0, count, rows)]


def r0_of(system: System) -> float:
    parts = closed_parts(system, system.params, system.u)
    if parts is not None and math.isfinite(total := sum(parts.values())):
        return float(total)
    return generation(system).r0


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
        here, lonely = system.under(inputs[row]), lonely + 1
        with suppress(InputError):
            known = generation(here, None, check_signs)
            result[row] = known.r0
            # Many rows share a disease-free state, as a rule. Stop looking once none do.
            if lonely <= _PATIENCE:
                result[left] = _at_same_state(here, known, inputs[left])
                found = np.isfinite(result[left])
                left, lonely = left[~found], 0 if found.any() else lonely
    return result


def _at_same_state(system: System, known: NextGeneration, inputs: Array) -> Array:
    """R0 for the rows whose disease-free state is that of `known`; else NaN."""
    model, infection, own = system.model, Infection(system), system.inputs(1)
    result = np.full(len(inputs), np.nan)

    def residuals(params: Array, u: Array) -> Array:
        rates = system.dynamics.linearise(known.x, u, 0.0, False, params)[..., : system.n, 0]
        return np.abs(rates - system.carry * known.x)[..., system.active]

    rounding = residuals(system.params, system.u)
    # A rate of 0 or a share of 1 removes a flow, and may change the roles of the states.
    alike = (((inputs == 0) == (own == 0)) & ((inputs == 1) == (own == 1))).all(axis=1)
    for rows in batches(len(inputs), model):
        params, u = np.split(inputs[rows], [len(system.params)], axis=1)
        if (same := alike[rows] & (residuals(params, u) <= rounding).all(axis=1)).any():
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
    """
    system = read_system(model, controls)
    with np.errstate(all="ignore"):
        return r0_of(system) if at is None else generation(system, at).r0


def r0_parts(model: Model, controls: Any = None, *, at: Any = None) -> Mapping[str, float]:
    """R0 split by the infectious state in which a case is when it infects. The parts sum to R0.

    The arguments and the errors are those of `r0`.
    """
    system = read_system(model, controls)
    with np.errstate(all="ignore"):
        parts = closed_parts(system, system.params, system.u) if at is None else None
        if parts is None or not math.isfinite(sum(parts.values())):
            parts = _matrix_parts(generation(system, at))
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
