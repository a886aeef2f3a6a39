"""The interior-point solver. `src_pyx/interior/shooting.pxi` numbers the levels and the values."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from epicore._kernels.core import InitialValueProblem, Members, Tape

_Array: TypeAlias = NDArray[np.float64]
_Indices: TypeAlias = NDArray[np.intp]
_Callback: TypeAlias = Callable[[int], object] | None
_Result: TypeAlias = tuple[
    tuple[float, float, int, int, int],  # as `core.REPORT`
    _Array,  # the levels
    _Array,  # the cost after each iteration
    _Array,  # the costates of the states that are read, by draw and substep
    _Array,  # the values
    _Array,  # their multipliers
    float,  # the cost's magnitude
    bool,  # whether the point is feasible
    tuple[float, _Array] | None,  # the best feasible cost and levels seen
    bool,  # whether a ridge parts the guess from where the constraints hold
]

MOST_THREADS: int

class Step:
    def __init__(
        self,
        tape: Tape,
        variables: _Indices,  # the place of each state among the tape's variables
        states: int,  # how many of those the problem reads
        budgets: int,
        limits: int,
        last: bool,  # the tape is that of the terminal cost
    ) -> None: ...
    # The multiplications for one direction: of first derivatives, and of second ones.
    @property
    def work(self) -> tuple[int, int]: ...

class Team:
    def __init__(self, threads: int = 1) -> None: ...
    def serve(self, thread: int) -> None: ...  # in each thread but the first, until `dismiss`
    def dismiss(self) -> None: ...

class Shooting:
    def __init__(
        self,
        step: Step,
        end: Step,
        ivp: InitialValueProblem,
        members: Members | None,
        team: Team,
        substeps: int,
        level_at: _Indices,  # by step and control
        effort: _Array,  # by level, times its duration
        weights: _Array,  # (1 or steps, running terms)
        end_weights: _Array,
        shares: _Array,  # by draw: its weight in the cost
        guarded: _Indices,  # by state: 1 if a run fails where it turns negative
        first_start: int,  # among the limits: the first that is read at a step's start
        first_peak: int,
        peak_weights: _Array,
        earlier: _Indices,  # by limited change: the levels on either side
        later: _Indices,
    ) -> None: ...
    # Each draw's cost without effort and peaks, NaN if its run fails; and the values.
    def run(self, levels: _Array, callback: _Callback) -> tuple[_Array, _Array]: ...

class NewtonSystem: ...

class Riccati(NewtonSystem):
    def __init__(self, nlp: Shooting, free: _Indices, curvature_weights: _Array) -> None: ...

class Condensed(NewtonSystem):
    def __init__(
        self,
        nlp: Shooting,
        free: _Indices,  # by level: 0 if its bounds are equal
        values: _Indices,  # those that have a bound
        curvature_weights: _Array,  # by draw
    ) -> None: ...

class Barrier:
    def __init__(
        self,
        nlp: Shooting,
        low: _Array,
        high: _Array,
        values: _Indices,  # this and the next two are `epicore._control.inequalities.Inequalities`
        kinds: _Indices,
        table: _Array,
    ) -> None: ...

class Optimality:
    def __init__(
        self, nlp: Shooting, barrier: Barrier, low: _Array, high: _Array, units: _Array
    ) -> None: ...

def minimise(
    system: NewtonSystem,
    test: Optimality,
    guess: _Array,
    multipliers: _Array | None,  # by value, for a warm start
    tol: float,
    allowance: float,  # the share of its allowed violation that a converged point may use
    max_iter: int,
    penalty_factor: float,
    start: int,  # as `epicore._control.solver.Start`
    to_beat: float,  # it stalls on purpose once it seems unable to get below this cost
    callback: _Callback,
) -> _Result: ...
