"""The order in which the optimisers take a problem.

L-BFGS settles most problems in a few dozen cheap iterations. What it leaves is ill-conditioned (a
singular arc, a limit that the controls reach only slowly) and goes to Newton's method. Whichever
finds a point, the verdict on it is the kernel's.
"""

from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._base.progress import Callback
from epicore._control.solver import Plan
from epicore._control.transcription import Compiled
from epicore._kernels import core

if TYPE_CHECKING:
    from epicore._control.newton import Newton
    from epicore._kernels.baseline import Members

_LBFGS_TURN = 200
_UNFLOORED_TURN = 60  # of a map, whose floors most problems never touch
_NEWTON_TURN = 1000
# Newton's method stores steps * inputs**2 numbers several times, and works in inputs**3 a step.
_NEWTON_MOST_NUMBERS = 3 * 10**7
_NEWTON_MOST_INPUTS = 150


class Attempt(NamedTuple):
    compiled: Compiled
    u: Array
    cost: float
    residual: float
    outcome: str
    iterations: int
    evaluations: int
    details: tuple[Array, Array, Array, Array] | None  # history, costate, values, forces

    @staticmethod
    def read(
        compiled: Compiled,
        u: Array,
        report: Array,
        details: tuple[Array, Array, Array, Array] | None = None,
    ) -> "Attempt":
        cost, residual, code, iterations, evaluations = report.tolist()
        outcome = core.OUTCOMES[int(code)]
        return Attempt(
            compiled, u, cost, residual, outcome, int(iterations), int(evaluations), details
        )

    def report(self) -> tuple[float, ...]:
        code = core.OUTCOMES.index(self.outcome)
        return self.cost, self.residual, code, self.iterations, self.evaluations

    def following(self, earlier: "Attempt") -> "Attempt":
        """With the earlier attempt's work counted in."""
        details = self.details
        if details is not None and earlier.details is not None:
            details = np.concatenate([earlier.details[0][:-1], details[0]]), *details[1:]
        return self._replace(
            iterations=self.iterations + earlier.iterations,
            evaluations=self.evaluations + earlier.evaluations,
            details=details,
        )


def _has_floors(plan: Plan) -> bool:
    return plan.problem._ivp.description.has_floors


def _newton_fits(plan: Plan) -> bool:
    problem, model = plan.problem, plan.problem.model
    inputs = (
        len(model.states) + len(model.controls) + problem._compiled.flows + len(problem.budgets)
    )
    numbers = problem.steps * inputs * (inputs + len(problem.limits))
    return plan.memory > 0 and inputs <= _NEWTON_MOST_INPUTS and numbers <= _NEWTON_MOST_NUMBERS


def first_iterations(plan: Plan) -> int:
    if _has_floors(plan):
        return min(plan.max_iter, _UNFLOORED_TURN)
    return min(plan.max_iter, _LBFGS_TURN) if _newton_fits(plan) else plan.max_iter


class Stages(NamedTuple):
    plan: Plan
    callback: Callback | None
    member: "Members | None" = None

    def first(self) -> Attempt:
        return self.descend(self.plan, self.plan.problem._compiled, first_iterations(self.plan))

    def descend(
        self, plan: Plan, compiled: Compiled, max_iter: int, forces: Array | None = None
    ) -> Attempt:
        u, report = np.empty((1, *plan.box.shape[1:])), np.empty((1, len(core.REPORT)))
        details = plan.run(compiled, max_iter, u, report, self.callback, self.member, True, forces)
        return Attempt.read(compiled, u[0], report[0], details)

    def finish(self, first: Attempt) -> Attempt:
        plan, floors = self.plan, _has_floors(self.plan)
        final = ("converged",) if floors else ("converged", "bad_start", "blocked")
        if first.outcome in final or (
            first.iterations >= plan.max_iter and first.outcome != "bad_start"
        ):
            return first
        compiled = plan.problem._with_floors if floors else plan.problem._compiled
        # A search that ran into a map's floors has stopped in a poor corner.
        start = plan if floors else plan.starting_from(first.u)
        left = plan.max_iter - first.iterations
        usable = _newton_fits(plan) and (plan.box[0] < plan.box[1]).any()
        found = self.newton(start, compiled, left) if usable else None
        if found is None:
            paused = floors or first.outcome == "max_iter"
            return self.descend(start, compiled, left).following(first) if paused else first
        no_better = first.cost < found.cost and not plan.problem._compiled.constraints
        if found.outcome != "converged" and no_better:
            return first._replace(outcome="max_iter" if found.outcome == "max_iter" else "stalled")
        return found.following(first)

    def newton(self, plan: Plan, compiled: Compiled, max_iter: int) -> Attempt | None:
        """None if the method could not get under way."""
        from epicore._control.newton import Newton
        from epicore._control.subproblem import Local

        history: list[float] = []
        best, judged = None, None
        newton = Newton(Local(plan, compiled, self.member))
        with np.errstate(all="ignore"):
            for iterate in islice(newton.iterates(plan.start()), min(max_iter, _NEWTON_TURN)):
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
                    iterate.weight < 2e-8
                    and not iterate.hopeless
                    and (judged := self.accepted(plan, compiled, newton))
                ):
                    break
        if best is None:
            return None
        if judged is None:
            judged = self.descend(plan.starting_from(best.u), compiled, 0, best.forces)
            if judged.outcome == "bad_start":
                return None
            if judged.outcome != "converged" and len(history) < max_iter:
                judged = judged._replace(outcome="infeasible" if best.hopeless else "stalled")
        assert judged.details is not None
        costs = np.array([history[0], *history[:-1], judged.cost])
        return judged._replace(
            iterations=len(history), evaluations=len(history), details=(costs, *judged.details[1:])
        )

    def accepted(self, plan: Plan, compiled: Compiled, newton: "Newton") -> Attempt | None:
        for u, forces in newton.candidates():
            judged = self.descend(plan.starting_from(u), compiled, 0, forces)
            if judged.outcome == "converged":
                return judged
        return None
