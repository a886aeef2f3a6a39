"""The basic reproduction number, from a model's closed form or its next-generation matrix."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from epicore._analysis.infection import Infection
from epicore._analysis.next_generation import generation, residence, spectral_radius
from epicore._analysis.system import System, read_system
from epicore._checks import Array, Named
from epicore._model import Model
from epicore.models._builtin import BuiltIn


def closed_parts(model: Model, params: Any, u: Any) -> dict[str, Any] | None:
    if not isinstance(model, BuiltIn):
        return None
    p = model._symbols(params, u)
    model._require_r0(p)
    if (offspring := model._offspring(p)) is None:
        return None
    susceptibility = model._naive_susceptibility(p)
    return {name: susceptibility * part for name, part in offspring.items()}


def batches(count: int, model: Model) -> list[slice]:
    """Runs of rows whose Jacobians fit in a few tens of megabytes."""
    n = len(model.states)
    rows = max(1, 2**21 // ((n + len(model.flows)) * (n + 1) + len(model._packed)))
    return [slice(first, first + rows) for first in range(0, count, rows)]


def r0_of(system: System, check_signs: bool = True) -> float:
    parts = closed_parts(system.model, system.params, system.u)
    if parts is not None and math.isfinite(total := sum(parts.values())):
        return float(total)
    return generation(system, None, check_signs).r0


def r0_of_each(system: System, inputs: Array) -> Array:
    """R0 for each row of packed parameters followed by controls."""
    params, u = np.split(inputs, [len(system.params)], axis=1)
    with np.errstate(all="ignore"):
        parts = closed_parts(system.model, params, u)
        result: Any = _at_common_state(system, inputs) if parts is None else sum(parts.values())
        for row in np.flatnonzero(~np.isfinite(result)):
            result[row] = r0_of(system.under(inputs[row]))
    return np.asarray(result)


def _at_common_state(system: System, inputs: Array) -> Any:
    """R0 for the rows that share the middle row's disease-free state, as most do; else NaN."""
    middle = inputs[len(inputs) // 2]
    system, result = system.under(middle), np.full(len(inputs), np.nan)
    typical, infection, model = generation(system), Infection(system), system.model
    # A rate of 0 or a share of 1 removes a flow, and may change the roles of the states.
    alike = (((inputs == 0) == (middle == 0)) & ((inputs == 1) == (middle == 1))).all(axis=1)
    for rows in batches(len(inputs), model):
        params, u = np.split(inputs[rows], [len(system.params)], axis=1)
        rates = model._linearise(typical.x, u, 0.0, False, params)[:, : system.n, 0]
        rates = (rates - model.discrete * typical.x)[:, system.active]
        same = alike[rows] & (
            np.abs(rates) <= np.abs(system.field(typical.x)[0][system.active])
        ).all(axis=1)
        _, F, _, V = infection.terms(typical.x, u[same], params[same])
        matrix = F @ residence(F, V, typical.states)
        result[rows][same] = np.where(
            (matrix >= 0).all(axis=(1, 2)), spectral_radius(matrix), np.nan
        )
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
        parts = closed_parts(model, system.params, system.u) if at is None else None
        if parts is None or not math.isfinite(sum(parts.values())):
            _, names, matrix, F, V, _ = generation(system, at)
            values, vectors = np.linalg.eig(matrix)
            # A generation of cases in the proportions that repeat themselves.
            cases = np.abs(vectors[:, values.real.argmax()])
            caused = F.sum(axis=0) * (residence(F, V, names) @ cases) / cases.sum()
            parts = {name: caused[j] for j, name in enumerate(names) if F[:, j].any()}
    return Named({name: float(part) for name, part in parts.items()}, "infectious state")
