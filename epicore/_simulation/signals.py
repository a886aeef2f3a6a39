"""Values that may vary in time: a number, one value a step, or a function."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from epicore._base.checks import ANY, Array, Range, array, number
from epicore._base.errors import AccuracyWarning, InputError, warn
from epicore._base.grid import Grid
from epicore._model.stepper import Stepper
from epicore._simulation.piecewise import Piecewise, approximate
from epicore._simulation.time_functions import Switches

Sampled: TypeAlias = float | Array

_PROBES = 8192  # readings of a function in the search for a pulse, at 4 to 32 a step
_EDGE = 1e-6  # of a step: a switch this near its end is at its end


def sample(
    value: Any,
    what: str,
    grid: Grid,
    stepper: Stepper,
    allowed: Range = ANY,
    *,
    shape: tuple[int, ...] = (),
    infinite: bool = False,
    followed: bool = False,
) -> Sampled:
    """A float, or an array with a row a step. A row is one number, or has the given shape."""
    if type(value) in (float, int) and not infinite:
        return number(value, what, allowed)
    if callable(value):
        times = grid.at(np.arange(grid.steps) + stepper.reading)
        values = array(list(map(value, times.tolist())), what, allowed, infinite=infinite)
        if values.shape[1:] not in ((), shape):
            raise InputError(
                f"{what} must return {_row(shape)}, not an array of shape {values.shape[1:]}"
            )
        if not (stepper.exact or followed):
            _look_within_steps(value, values, what, grid)
        return values
    values = array(value, what, allowed, infinite=infinite)
    if values.ndim == 0:
        return float(values)
    if shape and values.shape == shape:
        if shape == (grid.steps,):
            raise InputError(
                f"{what} is ambiguous, with as many entries as steps: give shape {shape * 2}"
            )
        return np.broadcast_to(values, (grid.steps, *shape)).copy()
    if values.shape not in ((grid.steps,), (grid.steps, *shape)):
        raise InputError(
            f"{what} must be a number, a function of time, or {_row(shape)} for each of the "
            f"{grid.steps} steps, not an array of shape {values.shape}"
        )
    return values


def follow(
    function: Callable[[float], Any], what: str, grid: Grid, allowed: Range
) -> Piecewise | None:
    """None if the function is constant over each step."""

    def read(times: Array) -> Array:
        return array(list(map(function, times.tolist())), what, allowed).reshape(len(times), -1)

    jumps = function.times if isinstance(function, Switches) else ()
    course = function if isinstance(function, Piecewise) else approximate(read, grid, jumps, what)
    return course if course.varies_within(grid) else None


def _row(shape: tuple[int, ...]) -> str:
    return f"one value or an array of shape {shape}" if shape else "one value"


def as_table(columns: Sequence[Sampled], steps: int) -> Array:
    """Side by side, in one row if nothing varies."""
    if np.ndarray not in map(type, columns):
        return np.array([columns], np.float64)
    table = np.empty((steps, len(columns)))
    for j, column in enumerate(columns):
        table[:, j] = column
    return table


def _look_within_steps(
    function: Callable[[float], Any], held: Array, what: str, grid: Grid
) -> None:
    """Warn if holding the function's mid-step value hides a switch or a pulse."""
    per_step = min(max(_PROBES // grid.steps, 4), 32)
    offsets = np.linspace(_EDGE, 1 - _EDGE, per_step)
    held = held.reshape(grid.steps, -1)
    block = max(1, 2**16 // (per_step * held.shape[1]))
    with np.errstate(all="ignore"):
        spread = np.ptp(held, axis=0)
        for first in range(0, grid.steps, block):
            steps = np.arange(first, min(first + block, grid.steps))
            times = grid.at(steps[:, None] + offsets)
            values = array(list(map(function, times.ravel().tolist())), what, infinite=True)
            values = values.reshape(len(steps), per_step, -1)
            size = np.maximum(spread, np.ptp(values, axis=(0, 1)))
            time = _pulse(times, values, held[steps], size) if grid.steps > 8 else None
            time = _switch(function, times, values) if time is None else time
            if time is not None:
                warn(
                    f"{what} changes abruptly inside a step, near t = {time:.6g}, but is held at "
                    f"its mid-step value: choose steps (now {grid.steps}, of {grid.h:g} each) so "
                    "that its changes fall where a step ends",
                    AccuracyWarning,
                )
                return


def _pulse(times: Array, values: Array, held: Array, size: Array) -> float | None:
    """The time of a peak or a dip that lies well outside a step's first, held and last values."""
    seen = np.stack([values[:, 0], held, values[:, -1]], axis=1)
    beyond = np.maximum(
        values - seen.max(axis=1, keepdims=True), seen.min(axis=1, keepdims=True) - values
    )
    off_line = np.abs(held - values.mean(axis=1))[:, None]
    missed = (np.maximum(beyond, off_line) > 0.2 * size + 1e-12 * np.abs(values)).any(axis=2)
    return float(times[missed][0]) if missed.any() else None


def _switch(function: Callable[[float], Any], times: Array, values: Array) -> float | None:
    """The time of a jump: a change that keeps its size as its interval is halved."""
    changes = np.nan_to_num(np.abs(np.diff(values, axis=1)), nan=0.0, posinf=1e300)
    largest = changes.max(axis=1)
    size = np.abs(np.nan_to_num(values, posinf=0.0, neginf=0.0)).max(axis=(0, 1))
    suspects = (largest > 2 * np.median(changes, axis=1)) & (largest > 1e-6 * size)
    for step, entry in np.argwhere(suspects):
        at = changes[step, :, entry].argmax()
        start, end = map(float, times[step, at : at + 2])
        before, after = values[step, at : at + 2, entry]
        for _ in range(24):
            middle = (start + end) / 2
            between = np.ravel(function(middle))[entry]
            if between == after or abs(between - before) > abs(after - between):
                end, after = middle, between
            else:
                start, before = middle, between
            if abs(after - before) < 0.25 * min(largest[step, entry], 1e299):
                break
        else:
            return start
    return None
