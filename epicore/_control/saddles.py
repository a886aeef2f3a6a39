"""Probe a stationary point along the controls that the kernel suspects.

A probe moves those controls and descends again, with the others held. From a small move, descent
follows any negative curvature. Controls with no slope at all get large moves too, as no curvature
shows what a product of three gains.

With constraints, a probe minimises the augmented Lagrangian under the
point's multipliers, of which a local optimum is a local minimum (Nocedal and Wright, 2006, chapter
17, doi 10.1007/978-0-387-40065-5).
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array
from epicore._control.driver import Attempt, Driver
from epicore._kernels import core

_SMALL_MOVE, _LARGE_MOVES = 0.01, (0.3, 1.0)  # as shares of the way to a bound
_ITERATIONS = 50  # of one probe
# Moves differ by up to these shares between controls and between steps, so that no symmetry
# survives. Multiples of the golden ratio never repeat.
_UNEVEN_CONTROLS, _UNEVEN_STEPS, _GOLDEN = 0.3, 0.2, 0.6180339887498949


def probes(driver: Driver, point: Attempt) -> Iterator[Attempt]:
    assert point.details is not None
    suspects, multipliers = point.details.suspects, point.details.multipliers
    problem = driver.solver.problem
    unbeatable = point.cost == 0 and not (problem.running or problem.terminal)  # effort alone
    if suspects is None or unbeatable:
        return
    box = driver.solver.box.copy()
    box[:2] = np.where(suspects > 0, box[:2], point.u)
    held = driver.solver._replace(box=box)
    for move in _moves(point.u, *held.reach(point.u), suspects == core.FLAT_CONTROL):
        start = held.starting_from(point.u + move)
        yield driver.descend(start, point.transcription, _ITERATIONS, multipliers, probing=True)


def _moves(u: Array, low: Array, high: Array, flat: NDArray[np.bool_]) -> Iterator[Array]:
    """Towards the further bound, and then towards the nearer where a flat control is on neither."""
    by_step, by_control = (np.arange(count) * _GOLDEN % 1 for count in u.shape)
    uneven = 1 - _UNEVEN_CONTROLS * by_control - _UNEVEN_STEPS * by_step[:, None]
    further = np.where(high - u >= u - low, high, low) - u
    nearer = flat * (np.where(high - u >= u - low, low, high) - u)
    for way in (further, np.where(nearer != 0, nearer, further)) if nearer.any() else (further,):
        yield _SMALL_MOVE * uneven * way
        for share in _LARGE_MOVES if flat.any() else ():
            yield share * uneven * flat * way
