"""The order in which the optimisers take a problem.

L-BFGS settles most problems in a few dozen cheap iterations. What it leaves is ill-conditioned (a
singular arc, a limit that the controls reach only slowly) and goes to Newton's method. Whichever
finds a point, the kernel tests it to first order, and `verdict.py` has the last word.
"""

from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._base.progress import Callback
from epicore._control.solver import Details, Solver
from epicore._control.transcription import Transcription
from epicore._kernels import core
from epicore._simulation.ivp import ivp_of

if TYPE_CHECKING:
    from epicore._control.newton import Newton
    from epicore._kernels.core import Members

# The iterations that each optimiser gets.
_LBFGS_ITERATIONS = 200
# Newton's method takes some 200 gradients for each input, so with many L-BFGS may try for longer.
_MANY_INPUTS, _ITERATIONS_AN_INPUT = 48, 100
_UNFLOORED_ITERATIONS = 60  # of a map, whose floors most problems never touch
_NEWTON_ITERATIONS = 1000
_POLISHING_ITERATIONS, _POLISHING_ROUNDS = 2000, 2
_JUDGED_MU = 2e-8  # Newton's iterates are put to the kernel's test from this barrier parameter on
# Newton's method stores steps * inputs**2 numbers several times, and works in inputs**3 a step.
_NEWTON_MOST_NUMBERS = 3 * 10**7
_NEWTON_MOST_INPUTS = 150


class Attempt(NamedTuple):
    transcription: Transcription
    u: Array
    cost: float
    residual: float
    outcome: str
    iterations: int
    evaluations: int
    details: Details | None  # None for a member that was solved in the lanes

    @staticmethod
    def read(
        transcription: Transcription,
        u: Array,
        report: Array,
        details: Details | None = None,
    ) -> "Attempt":
        cost, residual, code, iterations, evaluations = report.tolist()
        outcome = core.OUTCOMES[int(code)]
        return Attempt(
            transcription, u, cost, residual, outcome, int(iterations), int(evaluations), details
        )

    def report(self) -> tuple[float, ...]:
        code = core.OUTCOMES.index(self.outcome)
        return self.cost, self.residual, code, self.iterations, self.evaluations

    @property
    def stationary(self) -> bool:
        return self.outcome in ("converged", "unconfirmed")

    @property
    def feasible(self) -> bool:
        if self.details is None:  # so there were no constraints
            return self.outcome != "bad_start"
        return self.details.feasible

    @property
    def incumbent(self) -> tuple[float, Array] | None:
        """The best feasible cost and controls seen."""
        seen = self.details and self.details.incumbent
        return _cheapest(seen, (self.cost, self.u) if self.feasible else None)

    def knowing(self, other: "Attempt") -> "Attempt":
        """With the evaluations of another attempt counted in, and any better feasible point."""
        details = self.details and self.details._replace(
            incumbent=_cheapest(self.incumbent, other.incumbent)
        )
        return self._replace(evaluations=self.evaluations + other.evaluations, details=details)

    def following(self, earlier: "Attempt", jump: bool = False) -> "Attempt":
        """With the earlier attempt's work counted in. A jump to another start is an iteration."""
        details = self.details
        if details is not None:
            before = (
                earlier.details.history[: None if jump else -1] if earlier.details else np.empty(0)
            )
            details = details._replace(history=np.concatenate([before, details.history]))
        iterations = self.iterations + earlier.iterations + jump
        return self._replace(iterations=iterations, details=details).knowing(earlier)


def _cheapest(*points: tuple[float, Array] | None) -> tuple[float, Array] | None:
    return min(filter(None, points), key=lambda point: point[0], default=None)


def _has_floors(solver: Solver) -> bool:
    return ivp_of(solver.problem).description.has_floors


def _inputs(solver: Solver) -> int:
    """Of one step, as Newton's method sees it."""
    problem, model = solver.problem, solver.problem.model
    return (
        len(model.states)
        + len(model.controls)
        + problem._transcription.flows
        + sum(kind == "budgets" for kind, _ in problem._transcription.constraints)
    )


def _newton_fits(solver: Solver) -> bool:
    problem, inputs = solver.problem, _inputs(solver)
    limits = sum(kind == "limits" for kind, _ in problem._transcription.constraints)
    numbers = problem.steps * inputs * (inputs + limits)
    return solver.memory > 0 and inputs <= _NEWTON_MOST_INPUTS and numbers <= _NEWTON_MOST_NUMBERS


def first_iterations(solver: Solver) -> int:
    if _has_floors(solver):
        return min(solver.max_iter, _UNFLOORED_ITERATIONS)
    if not _newton_fits(solver):
        return solver.max_iter
    inputs = _inputs(solver)
    wide = _ITERATIONS_AN_INPUT * inputs * (inputs >= _MANY_INPUTS)
    return min(solver.max_iter, max(_LBFGS_ITERATIONS, wide))


class Driver(NamedTuple):
    solver: Solver
    callback: Callback | None
    member: "Members | None" = None

    def first(self, multipliers: Array | None = None) -> Attempt:
        solver = self.solver
        return self.descend(solver, solver.transcription, first_iterations(solver), multipliers)

    def descend(
        self,
        solver: Solver,
        transcription: Transcription,
        max_iter: int,
        multipliers: Array | None = None,
        probing: bool = False,
    ) -> Attempt:
        u, report = np.empty((1, *solver.box.shape[1:])), np.empty((1, len(core.REPORT)))
        details = solver.run(
            transcription,
            max_iter,
            u,
            report,
            self.callback,
            self.member,
            True,
            multipliers,
            probing,
        )
        return Attempt.read(transcription, u[0], report[0], details)

    def finish(self, first: Attempt) -> Attempt:
        solver, floors = self.solver, _has_floors(self.solver)
        first = first if floors else self.polished(first, solver.max_iter)
        final = first.stationary or (not floors and first.outcome in ("bad_start", "blocked"))
        if final or (first.iterations >= solver.max_iter and first.outcome != "bad_start"):
            return first
        transcription = solver.problem._with_floors if floors else solver.transcription
        # A search that ran into a map's floors has stopped in a poor corner.
        start = solver if floors else solver.starting_from(first.u)
        left = solver.max_iter - first.iterations
        usable = _newton_fits(solver) and (solver.box[0] < solver.box[1]).any()
        found = self.newton(start, transcription, left) if usable else None
        if found is None:
            paused = floors or first.outcome == "max_iter"
            return self.descend(start, transcription, left).following(first) if paused else first
        found = self.polished(found, left)
        no_better = first.cost < found.cost and not solver.transcription.constraints
        if not found.stationary and no_better:
            return first._replace(outcome="max_iter" if found.outcome == "max_iter" else "stalled")
        return found.following(first)

    def polished(self, point: Attempt, max_iter: int) -> Attempt:
        """Where constraints are nearly dependent, as a limit at both ends of a step is, a search
        may stall at the optimum for want of multipliers. A fresh, light penalty finds those."""
        again = point
        for _ in range(_POLISHING_ROUNDS if point.transcription.constraints else 0):
            if again.outcome != "stalled" or not again.feasible or again.details is None:
                break
            start, multipliers = self.solver.starting_from(again.u), again.details.multipliers
            iterations = max(min(max_iter - again.iterations, _POLISHING_ITERATIONS), 0)
            again = self.descend(start, point.transcription, iterations, multipliers).following(
                again
            )
        if again is point or again.stationary:
            return again
        return point.knowing(again._replace(evaluations=again.evaluations - point.evaluations))

    def newton(self, solver: Solver, transcription: Transcription, max_iter: int) -> Attempt | None:
        """None if the method could not get under way."""
        from epicore._control.newton import Newton
        from epicore._control.subproblem import Subproblem

        history: list[float] = []
        best, judged = None, None
        newton = Newton(Subproblem(solver, transcription, self.member), solver.penalty_factor)
        with np.errstate(all="ignore"):
            for iterate in islice(
                newton.iterates(solver.start()), min(max_iter, _NEWTON_ITERATIONS)
            ):
                history.append(iterate.cost)
                if self.callback is not None:
                    self.callback(0)
                if (
                    best is None
                    or not best.feasible
                    or (iterate.feasible and iterate.cost <= best.cost)
                ):
                    best = iterate
                if (
                    iterate.relative_mu < _JUDGED_MU
                    and not iterate.infeasible
                    and (judged := self.accepted(solver, transcription, newton))
                ):
                    break
        if best is None:
            return None
        if judged is None:
            judged = self.descend(solver.starting_from(best.u), transcription, 0, best.multipliers)
            if judged.outcome == "bad_start":
                return None
            if not judged.stationary and len(history) < max_iter:
                judged = judged._replace(outcome="infeasible" if best.infeasible else "stalled")
        assert judged.details is not None
        costs = np.array([history[0], *history[:-1], judged.cost])
        details = judged.details._replace(history=costs)
        return judged._replace(iterations=len(history), evaluations=len(history), details=details)

    def accepted(
        self, solver: Solver, transcription: Transcription, newton: "Newton"
    ) -> Attempt | None:
        for u, multipliers in newton.candidates():
            judged = self.descend(solver.starting_from(u), transcription, 0, multipliers)
            if judged.stationary:
                return judged
        return None
