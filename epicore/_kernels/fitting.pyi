"""The loops of a fit. A size that does not fit is a ValueError."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from epicore._kernels.core import InitialValueProblem, Kernel

_Array: TypeAlias = NDArray[np.float64]
# The unknowns' values, the means, and the slopes of those by unknown and observation.
_Point: TypeAlias = tuple[_Array, _Array, _Array]
_Entry: TypeAlias = tuple[
    str,  # a key of TERM_KINDS
    int,  # the position among the states or the flows
    float,  # a factor
    tuple[int, ...],  # the parameters that multiply it
    tuple[int, ...],  # and those that divide it
]
_Series: TypeAlias = tuple[
    _Array,  # the times
    _Array,  # those from which new counts run
    _Array | None,  # the factor of each one's weekday
    float,  # the reported share
    float,  # an offset
    int,  # the unknown that takes the place of that share, or -1
    list[_Entry],  # which are added up
]

LARGEST_DISPERSION: float
LEAST_MEAN: float
SCATTERS: dict[str, int]
TERM_KINDS: dict[str, int]

class Ranges:
    # Each unknown's guess, low and high bound, and a change that is large for it.
    def __init__(self, unknowns: list[tuple[float, float, float, float]]) -> None: ...
    # A row a point, from uniform `shares` by unknown and point. The first is the guess. Every third
    # has the unknowns that are `rates` between 1 and `fastest` over the horizon.
    def candidates(
        self, shares: _Array, rates: list[bool], fastest: float, horizon: float
    ) -> _Array: ...

class Readout:
    def __init__(
        self,
        knots: _Array,  # rising times, among which are all those of the series
        series: list[_Series],
        states: int,
        flows: int,
        params: _Array,
        varied: NDArray[np.intp],  # the columns of `core.Members`
        base: _Array,  # their values are base + values @ effects
        effects: _Array,
    ) -> None: ...
    @property
    def counting(self) -> bool: ...  # whether it reads a flow
    # A row a member, from runs of shape (members, knots, states or flows).
    def means(self, values: _Array, states: _Array, counts: _Array | None) -> _Array: ...

class Course:
    # On steps that end at every knot and are no longer than `h`, each cut into `cuts`.
    def __init__(
        self,
        kernel: Kernel,
        ivp: InitialValueProblem,  # on whose grid the controls and the schedule are held
        controls: _Array,  # (1, 1 or steps, controls)
        spans: _Array | None,  # as `core.Members` takes them
        readout: Readout,
        h: float,
        cuts: int,
        differenced: Ranges | None = None,  # for slopes from one ensemble, which are not exact
    ) -> None: ...
    @property
    def steps(self) -> int: ...
    @property
    def saved(self) -> int: ...  # rows of a run
    @property
    def longest(self) -> float: ...
    def means(self, values: _Array) -> _Array: ...  # by row; NaN where the run fails
    def point(self, values: _Array) -> tuple[_Array, _Array] | None: ...  # means and slopes

class Scatter:
    # `kind` is a key of SCATTERS. Each series is a part of `y`, and has a noise.
    def __init__(self, kind: str, y: _Array, parts: list[slice], noise: list[float]) -> None: ...
    def residuals(self, means: _Array) -> _Array: ...
    def deviation(self, means: _Array) -> _Array: ...
    def deviances(self, means: _Array) -> _Array: ...  # by row; infinite for one with a NaN
    def log_likelihood(self, means: _Array) -> float: ...
    def likeliest_noise(self, means: _Array, leverages: _Array | None = None) -> list[float]: ...
    # By series: the correlation of its misses from row to row, or 0 if they are next to none.
    def streaks(self, means: _Array) -> list[float]: ...

class Penalty:
    def __init__(self, matrix: _Array, target: _Array, logged: NDArray[np.uint8]) -> None: ...
    def residuals(self, values: _Array) -> _Array: ...  # by row
    def slopes(self, values: _Array) -> _Array: ...  # (unknowns, residuals)

class Objective:
    def __init__(self, ranges: Ranges, scatter: Scatter, penalty: Penalty | None) -> None: ...
    def sides(self, given: _Point) -> list[int]: ...  # -1 or 1 for an unknown on a bound

class Descent:
    # It keeps the best point since its last start. A `source` gives None for a run that fails.
    def __init__(
        self,
        objective: Objective,
        source: Course | Callable[[_Array], _Point | None],
        moving: Iterable[int],
    ) -> None: ...
    def start_at(self, point: _Point) -> None: ...
    def start_from(self, values: _Array) -> bool: ...  # False if the run fails
    # False if it stopped near one of the `ends`.
    def descend(self, tol: float, boxed: bool = False, ends: Sequence[_Array] = ()) -> bool: ...
    # Whether a Gauss-Newton step, of about the unknowns' own size at most, gains nothing. `slack`
    # multiplies the gain that counts as none, and the means are known to the share `blur`.
    def is_optimum(self, slack: float, blur: float) -> bool: ...
    @property
    def point(self) -> _Point: ...

# The fields of `Information`. `taken` are the degrees of freedom that each series has lost already,
# and `noisy` asks for the allowance for estimated noise.
def information(
    objective: Objective, point: _Point, taken: list[int], noisy: bool
) -> tuple[_Array, _Array, _Array, _Array, _Array, _Array, _Array, _Array]: ...
def peak(values: _Array) -> float: ...  # the largest size, or NaN if there is one
def first_non_count(values: _Array) -> int | None: ...
def distinct(rising: _Array) -> _Array: ...
