"""Runs and ensembles in Numba, with the constants compiled in and fast arithmetic allowed."""

from collections.abc import Callable
from functools import partial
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


def one_run(plain: Plain) -> Callable[[], Array]:
    """The states after every step, in a new array."""
    step, x0, steps, value = _member_step(plain), plain.x0, plain.steps, plain.params[0]

    @numba.njit(**_OPTIONS)
    def run(value: float) -> Array:
        x, result = x0, np.empty((steps + 1, len(x0)))
        for k in range(steps + 1):
            if k:
                x = step(x, value)
            for i in range(len(x0)):
                result[k, i] = x[i]
        return result

    return partial(run, value)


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
    """A whole step in the vectorised loop, which suits a processor with many registers."""
    step, x0, n = _member_step(plain), plain.x0, len(plain.x0)

    @_inlined
    def advance(block: Array) -> None:
        for lane in range(LANES):
            x = step(lane_of(block, LANES + lane, x0), block[lane])
            for i in range(n):
                block[(1 + i) * LANES + lane] = x[i]

    return _in_blocks(plain, advance)


def stage_by_stage(plain: Plain) -> Callable[[Array], Array]:
    """One vectorised loop for each stage of RK4, so that no member waits on its last result."""
    rhs, u, shared = _inlined(plain.rhs), plain.no_control, plain.params[1:]
    x0, n, h = plain.x0, len(plain.x0), plain.h
    x, probe, total = ((1 + part * n) * LANES for part in range(3))  # where each starts

    @_inlined
    def stage(block: Array, at: int, so_far: int, into: int, weight: float, reach: float) -> None:
        for lane in range(LANES):
            slope = rhs(lane_of(block, at + lane, x0), u, *(block[lane], *shared))
            for i in range(n):
                entry = i * LANES + lane
                block[into + entry] = block[so_far + entry] + weight * slope[i]
                if reach:
                    block[probe + entry] = block[x + entry] + reach * slope[i]

    @_inlined
    def advance(block: Array) -> None:
        stage(block, x, x, total, h / 6, h / 2)
        stage(block, probe, total, total, h / 3, h / 2)
        stage(block, probe, total, total, h / 3, h)
        stage(block, probe, total, x, h / 6, 0.0)

    return _in_blocks(plain, advance)


def _in_blocks(plain: Plain, advance: Callable[[Array], None]) -> Callable[[Array], Array]:
    """For a multiple of LANES members. A block stays in the first-level cache for its whole run.

    Its rows are the varied value, the states and room to work: one array, so that the compiler
    sees that they do not overlap.
    """
    x0, n, steps = plain.x0, len(plain.x0), plain.steps

    @numba.njit(**_OPTIONS)
    def finals(values: Array) -> Array:
        result, block = np.empty((len(values), n)), np.empty((1 + 3 * n) * LANES)
        for first in range(0, len(values), LANES):
            for lane in range(LANES):
                block[lane] = values[first + lane]
                for i in range(n):
                    block[(1 + i) * LANES + lane] = x0[i]
            for _ in range(steps):
                advance(block)
            for lane in range(LANES):
                for i in range(n):
                    result[first + lane, i] = block[(1 + i) * LANES + lane]
        return result

    return finals
