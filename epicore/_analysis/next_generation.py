"""The next-generation matrix (van den Driessche and Watmough, 2002)."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from epicore._analysis.disease_free import invaded
from epicore._analysis.infection import Infection
from epicore._analysis.system import reachable
from epicore._base.checks import Array
from epicore._base.errors import InputError
from epicore._base.storage import fields_of, versioned


class _Matrices(NamedTuple):
    r0: float
    states: tuple[str, ...]
    matrix: Array
    F: Array
    V: Array
    x: Array


class NextGeneration(_Matrices):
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
    notes : tuple of str
        The choices behind `F` and `x`, in words, where there were any. It is no item of the tuple.
    """

    __module__ = "epicore"
    notes: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return versioned(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(fields_of(state))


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


def require_disease_free(infection: Infection, at: Array) -> None:
    if at[infection.carriers].any():
        names = ", ".join(carrier_names(infection)[:8])
        raise InputError(f"at must be a disease-free state, with 0 in {names}")


def generation(infection: Infection, check_signs: bool = True) -> NextGeneration:
    system = infection.system
    infection.require_reproduction()
    system.require_autonomous("R0")
    x = invaded(infection, infection.returned(system.start)) if system.at is None else system.at
    require_disease_free(infection, x)
    return generation_at(infection, x, check_signs)


def generation_at(infection: Infection, x: Array, check_signs: bool = True) -> NextGeneration:
    system, model = infection.system, infection.model
    names, (_, F, _, V) = carrier_names(infection), infection.split(x, system.u, system.params)
    matrix = F @ residence(F, V, names)
    if check_signs and has_negative(matrix):
        row, column = np.unravel_index(matrix.argmin(), matrix.shape)
        raise InputError(
            f"{model.name} has no R0: a case in {names[column]} causes a negative number of "
            f"infections in {names[row]}; check the signs of the rates and of the new infections"
        )
    return NextGeneration(float(spectral_radius(matrix)), names, matrix, F, V, x)
