"""The bifurcation at R0 = 1, by Castillo-Chavez and Song's (2004) theorem 4.1."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epicore._analysis.balance import DUST, Balance, equilibrated
from epicore._analysis.infection import Infection
from epicore._analysis.labels import ByState
from epicore._analysis.next_generation import generation
from epicore._analysis.system import Mask, System
from epicore._base.checks import Array
from epicore._base.errors import InputError
from epicore._base.storage import record


class _Threshold(NamedTuple):
    value: float
    direction: str
    a: float
    b: float
    x: Array


@record("threshold")
class Threshold(ByState, _Threshold):
    """A value of the parameter at which R0 = 1.

    Attributes
    ----------
    value : float
    direction : {"forward", "backward", "degenerate"}
        Whether the endemic branch that starts here lies where R0 > 1 (a < 0) or where R0 < 1
        (a > 0). It is degenerate if a = 0, or if no single branch starts, as in SIR without births.
    a, b : float
        Castillo-Chavez and Song's coefficients, with the right null vector scaled to one infected
        person, and the left one to a product of 1 with it. Near the threshold, the number infected
        y follows y' = a y^2 / 2 + b (parameter - value) y. NaN where they do not exist.
    x : ndarray, shape (states,)
        The disease-free state.
    """


def threshold(system_at: Callable[[float], System], value: float, step: float) -> Threshold:
    """`step` is a change of the parameter, short and within its range."""
    system = system_at(value)
    try:
        infection = Infection(system)
        _, _, _, F, V, x = generation(infection)
    except InputError:  # a closed form may give R0 for a population that never settles
        return Threshold(value, "degenerate", math.nan, math.nan, np.full(system.n, np.nan))
    if not system.rests_at(x, system.active, DUST * system.size):  # no branch starts from here
        return Threshold(value, "degenerate", math.nan, math.nan, x)
    lefts, singular, rights = np.linalg.svd(F - V)
    right = rights[-1] / rights[-1].sum()
    left = lefts[:, -1] / (lefts[:, -1] @ right)
    if len(singular) > 1 and singular[-2] < 1e-10 * np.abs(V).max():  # two strains at once
        return Threshold(value, "degenerate", math.nan, math.nan, x)

    def growth(shift: float) -> float:
        moved = generation(Infection(system_at(value + shift)), False)
        return float(left @ (moved.F - moved.V) @ right)

    b = (4 * growth(step) - growth(2 * step) - 3 * growth(0.0)) / (2 * step)
    carriers = infection.carriers
    v, w = np.zeros((2, system.n))
    v[carriers], w[carriers] = left, right
    a = _curvature(system, x, v, w) if _complete(system, x, w, ~carriers) else math.nan
    return Threshold(value, "forward" if a < 0 else "backward" if a > 0 else "degenerate", a, b, x)


def _complete(system: System, x: Array, w: Array, others: Mask) -> bool:
    """Fill in how the uninfected states answer the infection, if there is exactly one way."""
    balance = Balance(system, x, system.active)
    unknown = others[balance.moving]
    if not unknown.any():
        return True
    slopes = np.vstack([balance.block(system.field(x)[1])[unknown], balance.laws])
    matrix, rows, columns = equilibrated(slopes[:, unknown])
    side = -(slopes @ w[balance.moving]) / rows
    answer, _, rank, _ = np.linalg.lstsq(matrix, side, rcond=1e-12)
    w[balance.moving[unknown]] = answer / columns
    return bool(rank == unknown.sum())


def _curvature(system: System, x: Array, v: Array, w: Array) -> float:
    """v . f''(x)[w, w], from exact Jacobians along w; 0 if it cannot be told from 0.

    A term may saturate at ten cases among millions of people, so steps of every length are tried,
    and the one at which the estimates agree best is taken.
    """
    steps = (np.abs(x).sum() or system.size) / np.abs(w).max() * 0.5 ** np.arange(4.0, 52.0)
    at_rest = system.field(x)[1]
    slopes = ((system.field(x + steps[:, None] * w)[1] - at_rest) @ w) @ v / steps
    for order in (2, 4):  # Richardson's extrapolation
        slopes = (order * slopes[1:] - slopes[:-1]) / (order - 1)
    terms = np.abs(v) @ (np.abs(at_rest) + system.carry * np.eye(system.n)) @ np.abs(w)
    errors = (np.abs(np.diff(slopes)) + 1e-15 * terms / steps[3:]) / np.abs(slopes[1:])
    best = int(np.nan_to_num(errors, nan=np.inf).argmin())
    return float(slopes[best + 1]) if errors[best] < 0.01 else 0.0
