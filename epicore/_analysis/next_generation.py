"""The disease-free state and the next-generation matrix (van den Driessche and Watmough, 2002)."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from epicore._analysis.balance import Balance
from epicore._analysis.infection import Infection
from epicore._analysis.system import System, reachable, read_system
from epicore._base.checks import Array, require_within
from epicore._base.errors import InputError
from epicore._base.storage import fields_of, versioned
from epicore._model.model import Model, description_of, read_vector

_ADVICE = "pass the population to start from as at={...}, or follow a run with effective_r"


class NextGeneration(NamedTuple):
    """The result of `next_generation`.

    Attributes
    ----------
    r0 : float
        The spectral radius of `matrix`.
    states : tuple of str
        The states that carry infection: the rows and columns of the matrices.
    matrix : ndarray
        F V^-1: the new infections in the row's state that one entrant to the column's state causes.
    F, V : ndarray
        The Jacobians of the new infections, and of the net outflow by all other transitions.
    x : ndarray, shape (model's states,)
        The disease-free state at which they are taken.
    """

    r0: float
    states: tuple[str, ...]
    matrix: Array
    F: Array
    V: Array
    x: Array

    # A tuple's fields are pickled by position, so its state holds the version alone.
    def __getstate__(self) -> dict[str, Any]:
        return versioned({})

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields_of(state)


NextGeneration.__module__ = "epicore"


def disease_free(infection: Infection) -> Array | None:
    """Where the population of x0 settles, from a start with everyone susceptible."""
    system = infection.system
    start = infection.returned(system.dynamics.start)
    moving = system.active & ~infection.carriers
    if not system.field(start)[0][moving].any():
        return start
    balance = Balance(system, start, moving, infection.carriers)
    near = start if balance.linear else balance.settled(start)
    for found in balance.roots(near[None]):
        return np.array(found)
    return near if balance.holds(near) and (near[system.floored] >= 0).all() else None


def residence(F: Array, V: Array, names: tuple[str, ...]) -> Array:
    """V^-1, over any leading axes: the time that an entrant to one state spends in another."""
    if not (np.isfinite(F).all() and np.isfinite(V).all()):
        raise InputError(
            "there is no reproduction number: the infection's terms have no finite slope without "
            "infection; look for an empty population, or a root or power below 1"
        )
    if (times := _inverse(V)) is not None:
        return times
    # A state that nobody leaves is harmless, unless it lies between infection and transmission.
    links, new = (np.asarray(a.reshape(-1, *V.shape[-2:]).any(axis=0)) for a in (V, F))
    kept = np.flatnonzero(reachable(links, new.max(axis=1)) & reachable(links.T, new.max(axis=0)))
    block, times = (..., kept[:, None], kept), np.zeros(V.shape)
    if (inverse := _inverse(V[block])) is None:
        raise InputError(
            f"the reproduction number is infinite: cases never leave "
            f"{', '.join(names[i] for i in kept[:8])}, or multiply there by a term that is not "
            "counted as a new infection"
        )
    times[block] = inverse
    return times


def _inverse(V: Array) -> Array | None:
    try:
        times = np.asarray(np.linalg.inv(V), dtype=np.float64)
    except np.linalg.LinAlgError:
        return None
    stay = times.diagonal(axis1=-2, axis2=-1)
    visits = stay * V.diagonal(axis1=-2, axis2=-1)
    return times if ((stay > 0) & (visits > 0) & (visits < 1e13)).all() else None


def spectral_radius(matrix: Array) -> Array:
    # Most rows are 0, since few states receive new infections.
    used = np.flatnonzero(matrix.reshape(-1, *matrix.shape[-2:]).any(axis=(0, 2)))
    small = matrix[..., used[:, None], used]
    values = small.diagonal(axis1=-2, axis2=-1) if len(used) < 2 else np.linalg.eigvals(small)
    result: Array = np.abs(values).max(axis=-1, initial=0.0)
    return result


def has_negative(matrix: Array) -> Any:
    return matrix.min(axis=(-2, -1)) < -1e-12 * np.abs(matrix).max(axis=(-2, -1))


def carrier_names(infection: Infection) -> tuple[str, ...]:
    return tuple(compress(infection.model.states, infection.carriers))


def generation(system: System, at: Any = None, check_signs: bool = True) -> NextGeneration:
    model, infection = system.model, Infection(system)
    infection.require_reproduction()
    system.require_autonomous("R0")
    x = _invaded(infection) if at is None else _read_state(infection, at)
    names, (_, F, _, V) = carrier_names(infection), infection.split(x, system.u, system.params)
    matrix = F @ residence(F, V, names)
    if check_signs and has_negative(matrix):
        row, column = np.unravel_index(matrix.argmin(), matrix.shape)
        raise InputError(
            f"{model.name} has no R0: a case in {names[column]} causes a negative number of "
            f"infections in {names[row]}; check the signs of the rates and of the new infections"
        )
    return NextGeneration(float(spectral_radius(matrix)), names, matrix, F, V, x)


def _invaded(infection: Infection) -> Array:
    model, x = infection.model, disease_free(infection)
    if x is None:
        raise InputError(
            f"{model.name} has no R0: without infection its population settles at no non-negative "
            f"state; {_ADVICE}"
        )
    susceptible = infection.susceptible
    if susceptible.any() and not x[susceptible].any():
        names = ", ".join(list(compress(model.states, susceptible))[:8])
        raise InputError(
            f"{model.name} has no R0: without infection, {names} has no equilibrium but 0, which "
            f"leaves nobody to infect; {_ADVICE}"
        )
    return x


def _read_state(infection: Infection, at: Any) -> Array:
    model = infection.model
    x = read_vector(at, "at", "state", dict.fromkeys(model.states, 0.0))
    require_within(x, "at", description_of(model).state_range)
    if x[infection.carriers].any():
        names = ", ".join(carrier_names(infection)[:8])
        raise InputError(f"at must be a disease-free state, with 0 in {names}")
    return x


def next_generation(model: Model, controls: Any = None, *, at: Any = None) -> NextGeneration:
    """The next-generation matrix, from the exact Jacobians of the model's equations.

    The arguments and the errors are those of `r0`.
    """
    with np.errstate(all="ignore"):
        return generation(read_system(model, controls), at)
