"""A solve's checked options, and the box of bounds, scales and guess that the optimiser reads."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epicore._base.checks import POSITIVE, Array, choice, instance, number, whole
from epicore._base.errors import InputError
from epicore._base.progress import Callback
from epicore._control.problem import Problem
from epicore._control.solution import CONSTRAINT_TOLERANCE
from epicore._control.transcription import Transcription
from epicore._kernels import core
from epicore._simulation.ivp import control_table, ivp_of
from epicore._simulation.run import Run

if TYPE_CHECKING:
    from epicore._kernels.core import Members

MAX_ITER = 10_000
_MEMORY = {"lbfgs": 10, "sweep": 0}  # pairs that L-BFGS keeps; with none it is a gradient method


class Solver(NamedTuple):
    problem: Problem
    box: Array  # (5, steps, controls): low, high, effort times step, unit, guess
    memory: int
    tol: float
    max_iter: int
    least_scales: Mapping[tuple[str, str], float] = {}  # of constraints whose bounds are all 0

    @property
    def transcription(self) -> Transcription:
        return self.problem._transcription

    def scale_floor(self, transcription: Transcription) -> Array:
        return np.array([self.least_scales.get(key, 0.0) for key in transcription.constraints])

    def run(
        self,
        transcription: Transcription,
        max_iter: int,
        u: Array,
        report: Array,
        callback: Callback | None,
        members: "Members | None",
        alone: bool = False,
        multipliers: Array | None = None,
    ) -> tuple[Array, Array, Array, Array]:
        size = self.box.size // 5
        # Half of what a constraint is allowed, so that rounding never tips it over.
        options = self.memory, self.tol, 0.5 * min(self.tol, CONSTRAINT_TOLERANCE), max_iter
        results = u.reshape(len(u), size), report
        return transcription.kernel.solve(
            transcription.nlp,
            self.box.reshape(5, size),
            self.scale_floor(transcription),
            *options,
            *results,
            callback,
            members,
            alone,
            multipliers,
        )

    def starting_from(self, guess: Array) -> "Solver":
        box = self.box.copy()
        box[4] = guess
        return self._replace(box=box)

    def start(self) -> Array:
        start: Array = np.clip(self.box[4], self.box[0], self.box[1])
        return start


def make_solver(problem: Any, method: Any, guess: Any, tol: Any, max_iter: Any) -> Solver:
    instance(problem, Problem, "problem")
    box, wide = problem._box
    solver = Solver(
        problem,
        box.copy() if wide else box,
        _MEMORY[choice(method, "method", _MEMORY)],
        number(tol, "tol", POSITIVE),
        whole(max_iter, "max_iter", 0, 10**7),
    )
    if guess is not None:
        solver = solver.starting_from(read_guess(problem, guess))
    for j in wide:
        span = box[1, :, j] - box[0, :, j]
        solver.box[3, :, j] = np.minimum(np.where(span > 0, span, 1.0), _natural_size(solver, j))
    return (
        solver._replace(least_scales=_least_scales(solver))
        if problem._transcription.constraints
        else solver
    )


def _least_scales(solver: Solver) -> dict[tuple[str, str], float]:
    """A formula that is held at 0 has no size of its own to measure a violation by. Take a
    hundredth of what it comes to under controls near the guess."""
    transcription = solver.transcription
    ends = np.nan_to_num(np.stack([transcription.low, transcription.high]), posinf=0.0, neginf=0.0)
    sizeless = {key: own for key, own in transcription.groups().items() if not ends[:, own].any()}
    u, report = np.empty((1, *solver.box[0].shape)), np.empty((1, len(core.REPORT)))
    scales = dict.fromkeys(sizeless, 0.0)
    uneven = np.linspace(1.0, 0.5, u.shape[2])
    for share in (0.0, 0.1, -0.1) if sizeless else ():
        nearby = solver.starting_from(solver.start() + share * uneven * solver.box[3])
        values = nearby.run(transcription, 0, u, report, None, None)[2]
        for key, own in sizeless.items() if math.isfinite(report[0, 0]) else ():
            scales[key] = max(scales[key], 0.01 * float(np.abs(values[own]).max()))
    return scales


def read_guess(problem: Problem, guess: Any) -> Array:
    if isinstance(guess, Run):
        if guess.model.controls != problem.model.controls:
            raise InputError(
                f"guess has controls {guess.model.controls}, but the problem has "
                f"{problem.model.controls}"
            )
        middles = ivp_of(problem).grid.at(np.arange(problem.steps) + 0.5)
        held: Array = guess.u[np.searchsorted(guess.t[1:-1], middles, side="right")]
        return held
    if isinstance(guess, int | float | np.number):
        return np.array(number(guess, "guess"))
    return control_table(ivp_of(problem), guess, "guess", in_range=False)


def _natural_size(solver: Solver, control: int) -> float:
    """For a control with wide or open bounds: the power of ten by which a steady change of it
    first alters the cost by a tenth, or breaks the run. It may be doses, or a rate in 1e-9."""
    transcription, start = solver.problem._cost_only, solver.start()
    low, high = solver.box[0, :, control], solver.box[1, :, control]
    objective = core.CostFunction(transcription.kernel, transcription.nlp)
    cost = objective.evaluate(start)
    magnitude = objective.magnitude
    widest = float((high - low).max())

    def matters(power: int) -> bool:
        for change in (10.0**power, -(10.0**power)):
            moved = start.copy()
            moved[:, control] = np.clip(start[:, control] + change, low, high)
            if not abs(objective.evaluate(moved) - cost) <= 0.1 * magnitude:
                return True
        return False

    small, large = -16, math.ceil(math.log10(min(widest, 1e16)))
    if not (magnitude > 0 and math.isfinite(cost) and matters(large)):
        return widest if widest < math.inf else 1.0
    while large - small > 1:
        middle = (small + large) // 2
        small, large = (small, middle) if matters(middle) else (middle, large)
    return 10.0**large
