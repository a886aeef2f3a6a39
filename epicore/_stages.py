"""The order in which the optimisers take a problem.

L-BFGS settles most problems in a few dozen cheap iterations. What it leaves is ill-conditioned (a
singular arc, a limit that the controls reach only slowly) and goes to Newton's method. Whichever
finds a point, the verdict on it is the kernel's.
"""

from collections.abc import Callable
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epicore._checks import Array
from epicore._kernels import core
from epicore._newton import Newton
from epicore._plan import Plan
from epicore._task import Compiled

if TYPE_CHECKING:
    from epicore._kernels.baseline import Members

_LBFGS_TURN = 200
_UNFLOORED_TURN = 60  # of a map, whose floors most problems never touch
_NEWTON_TURN = 500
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
    return plan.problem.model.discrete and not plan.problem.model._signed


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
    callback: Callable[[int], object] | None
    member: "Members | None" = None

    def first(self) -> Attempt:
        return self.descend(self.plan, self.plan.problem._compiled, first_iterations(self.plan))

    def descend(
        self, plan: Plan, compiled: Compiled, max_iter: int, forces: Array | None = None
    ) -> Attempt:
        u, report = np.empty((1, *plan.box[0].shape)), np.empty((1, len(core.REPORT)))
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
        if _newton_fits(plan):
            found = self.newton(start, compiled, min(left, _NEWTON_TURN))
            if found is not None:
                found = found.following(first)
                if (
                    found.outcome != "converged"
                    and not plan.problem._compiled.constraints
                    and first.cost < found.cost
                ):
                    return first._replace(
                        outcome="max_iter" if found.iterations >= plan.max_iter else "stalled"
                    )
                if found.outcome != "max_iter" or found.iterations >= plan.max_iter:
                    return found
                first, left = found, plan.max_iter - found.iterations
                start = plan.starting_from(found.u)
            elif not floors and first.outcome != "max_iter":
                return first
        elif not floors:
            return first
        return self.descend(start, compiled, left).following(first)

    def newton(self, plan: Plan, compiled: Compiled, max_iter: int) -> Attempt | None:
        """None if the method could not get under way."""
        history: list[float] = []
        best = last = None
        with np.errstate(all="ignore"):
            for last in islice(Newton(compiled, plan.box, self.member).iterates(), max_iter):
                history.append(last.cost)
                if self.callback is not None:
                    self.callback(0)
                if last.weight > 1e-6 and len(history) < max_iter:
                    continue
                for u, forces in last.choices:
                    judged = self.descend(plan.starting_from(u), compiled, 0, forces)
                    if judged.outcome != "bad_start" and (best is None or _better(judged, best)):
                        best = judged
                    if judged.outcome == "converged":
                        break
                if best is not None and best.outcome == "converged":
                    break
        if best is None or last is None or best.details is None:
            return None
        outcome = best.outcome
        if outcome != "converged" and len(history) < max_iter:
            outcome = "infeasible" if last.infeasible else "stalled"
        costs = np.array([history[0], *history[:-1], best.cost])
        return best._replace(
            outcome=outcome,
            iterations=len(history),
            evaluations=len(history),
            details=(costs, *best.details[1:]),
        )


def _better(new: Attempt, old: Attempt) -> bool:
    """Iterates improve as the barrier falls, until rounding sets in and the residual must decide."""
    same_cost = abs(new.cost - old.cost) <= 1e-9 * abs(old.cost)
    return new.outcome == "converged" or not same_cost or new.residual <= old.residual
