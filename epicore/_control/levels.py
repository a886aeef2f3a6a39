"""The values that a policy can choose: one for each stretch over which a control holds."""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array
from epicore._base.errors import InputError
from epicore._base.grid import Grid

_ROUNDING = 1e-9  # relative, of a hold that is a whole number of steps
# To make the holds fit, the usual grid may grow by this factor, or else to so many steps.
_MOST_REFINEMENT, _AFFORDABLE_STEPS = 16, 10_000


def steps_held(hold: float, grid: Grid) -> int | None:
    """None if it is no whole number."""
    steps = hold / grid.h
    if steps >= grid.steps * (1 - _ROUNDING):
        return grid.steps
    return round(steps) if abs(steps - round(steps)) <= _ROUNDING * steps else None


def fitting_steps(holds: Iterable[float], grid: Grid) -> int | None:
    """The fewest steps, and no fewer than the grid's, of which each hold is a whole number."""
    most, common = max(_MOST_REFINEMENT * grid.steps, _AFFORDABLE_STEPS), 1
    for share in (hold / grid.horizon for hold in holds if hold < grid.horizon):
        fraction = Fraction(share).limit_denominator(most)
        common = math.lcm(common, fraction.denominator)
        if abs(fraction - share) > _ROUNDING * share or common > most:
            return None
    return common * math.ceil(grid.steps / common)


def require_fit(hold: Mapping[str, float], grid: Grid, discrete: bool) -> None:
    for name, length in hold.items():
        if steps_held(length, grid) is None:
            below = math.floor(length / grid.h) * grid.h
            steps = None if discrete else fitting_steps(set(hold.values()), grid)
            raise InputError(
                f"hold[{name!r}] is {length:g}, which is no whole number of the {grid.steps} steps "
                f"of {grid.h:g}: hold it for {f'{below:g} or ' * (below > 0)}{below + grid.h:g}"
                + f", or pass steps={steps}"
                * bool(steps)
            )


class Levels(NamedTuple):
    """Numbered in the order in which they begin."""

    at: NDArray[np.intp]  # (steps, controls)
    spans: NDArray[np.intp]  # how many steps each lasts
    # For each limited change: the levels before and after it, its step, its control and its cap.
    earlier: NDArray[np.intp]
    later: NDArray[np.intp]
    steps: NDArray[np.intp]
    controls: NDArray[np.intp]
    caps: Array

    @property
    def are_held(self) -> bool:
        return len(self.spans) < self.at.size

    def total(self, by_step: Array) -> Array:
        if not self.are_held:
            return by_step.ravel()
        return np.bincount(self.at.ravel(), by_step.ravel()).astype(np.float64)

    def extreme(self, which: np.ufunc, by_step: Array) -> Array:
        if not self.are_held:
            return by_step.ravel()
        result = np.empty(len(self.spans))
        result[self.at] = by_step
        which.at(result, self.at.ravel(), by_step.ravel())
        return result

    def bounds(self, low: Array, high: Array) -> tuple[Array, Array]:
        """A level keeps to the bounds of all its steps."""
        return self.extreme(np.maximum, low), self.extreme(np.minimum, high)

    def nearest(self, u: Array, low: Array, high: Array) -> Array:
        """The levels of controls by step. One that holds already stays, to the last bit."""
        least, most = self.extreme(np.minimum, u), self.extreme(np.maximum, u)
        mean = np.clip(self.total(u) / self.spans, least, most) if self.are_held else least
        levels: Array = np.clip(mean, low, high)
        return levels


def make_levels(
    controls: tuple[str, ...], grid: Grid, hold: Mapping[str, float], caps: Mapping[str, float]
) -> Levels:
    lengths = np.array([(name in hold and steps_held(hold[name], grid)) or 1 for name in controls])
    since = np.arange(grid.steps)[:, None] % lengths.astype(np.intp)
    at = np.cumsum(since == 0).reshape(since.shape) - 1
    if hold:
        at = np.take_along_axis(at, np.arange(grid.steps)[:, None] - since, axis=0)
    cap = np.array([caps.get(name, math.inf) for name in controls])
    before, columns = np.nonzero((since[1:] == 0) & (cap < math.inf))
    earlier, later = at[before, columns], at[before + 1, columns]
    return Levels(at, np.bincount(at.ravel()), earlier, later, before + 1, columns, cap[columns])


def require_room(levels: Levels, box: Array, controls: tuple[str, ...], grid: Grid) -> None:
    low, high = levels.bounds(box[0], box[1])
    for step, column in np.argwhere((low > high)[levels.at])[:1]:
        level = levels.at[step, column]
        raise InputError(
            f"hold: no one value of {controls[column]} keeps to its bounds from t = "
            f"{grid.at(step):g} to {grid.at(step + levels.spans[level]):g}, since they ask for at "
            f"least {low[level]:g} and at most {high[level]:g}; change them where a hold ends"
        )
