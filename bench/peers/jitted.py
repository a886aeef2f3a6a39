"""Ensembles in Numba, with the constants compiled in and fast arithmetic allowed."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from bench.equations import Plain, Vector, shifted, stepper
from bench.harness import Array

LANES = 64

_OPTIONS = {"fastmath": True, "error_model": "numpy"}
_INLINED = _OPTIONS | {"forceinline": True}
_inlined = numba.njit(**_INLINED)


# Numba builds no tuple in a loop, so these two recurse, and the compiler unrolls them.
@overload(shifted, jit_options=_INLINED, strict=False)
def _shifted(x: Any, length: Any, slope: Any) -> Callable[..., Vector]:
    if not len(x):
        return lambda x, length, slope: ()
    return lambda x, length, slope: (x[0] + length * slope[0], *shifted(x[1:], length, slope[1:]))


def lane_of(block: Array, at: int, like: Vector) -> Vector:
    """One member's states, from a flat [state][lane] block."""
    return tuple(block[at::LANES][: len(like)])


@overload(lane_of, jit_options=_INLINED, strict=False)
def _lane_of(block: Any, at: Any, like: Any) -> Callable[..., Vector]:
    if not len(like):
        return lambda block, at, like: ()
    return lambda block, at, like: (block[at], *lane_of(block, at + LANES, like[1:]))


def _member_step(plain: Plain) -> Callable[[Vector, float], Vector]:
    step = _inlined(stepper(_inlined(plain.rhs), plain.discrete, plain.h))
    u, shared = plain.no_control, plain.params[1:]
    return _inlined(lambda x, value: step(x, u, (value, *shared)))


def member_by_member(plain: Plain) -> Callable[[Array], Array]:
    step, x0, steps = _member_step(plain), plain.x0, plain.steps

    @numba.njit(**_OPTIONS)
    def finals(values: Array) -> Array:
        result = np.empty((len(values), len(x0)))
        for member, value in enumerate(values):
            x = x0
            for _ in range(steps):
                x = step(x, value)
            result[member] = x
        return result

    return finals


def members_innermost(plain: Plain) -> Callable[[Array], Array]:
    """For a multiple of LANES members. A block stays in the first-level cache for its whole run."""
    step, x0, steps, n = _member_step(plain), plain.x0, plain.steps, len(plain.x0)

    @numba.njit(**_OPTIONS)
    def finals(values: Array) -> Array:
        result = np.empty((len(values), n))
        # The varied values are a last row, so that no two arrays might overlap.
        block = np.empty((n + 1) * LANES)
        rows = block.reshape(n + 1, LANES)
        for first in range(0, len(values), LANES):
            for lane in range(LANES):
                for i in range(n):
                    rows[i, lane] = x0[i]
                rows[n, lane] = values[first + lane]
            for _ in range(steps):
                for lane in range(LANES):
                    x = step(lane_of(block, lane, x0), block[n * LANES + lane])
                    for i in range(n):
                        block[i * LANES + lane] = x[i]
            for lane in range(LANES):
                for i in range(n):
                    result[first + lane, i] = rows[i, lane]
        return result

    return finals
