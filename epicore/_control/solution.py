"""The result of a solve."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import Array, Named
from epicore._base.errors import InputError
from epicore._base.storage import record
from epicore._control.outcomes import outcomes_of, read_over, resolving
from epicore._control.problem import Problem
from epicore._control.reliability import Reliability
from epicore._control.solver import make_solver
from epicore._control.transcription import Transcription
from epicore._control.warm_start import Multipliers
from epicore._kernels import core
from epicore._model.model import description_of
from epicore._simulation.aims import Aims
from epicore._simulation.ensemble import accurate_under, evaluate_members
from epicore._simulation.run import Run

CONSTRAINT_TOLERANCE = core.CONSTRAINT_TOLERANCE
_MOST_FAILURES = 8  # that a status names
_WORDING = {
    "limits": "the limit on {}",
    "floors": "{} >= 0",
    "budgets": "the budget on {}",
    "final": "the final limit on {}",
    "max_change": "the max_change of {}",
}


@record("constraint")
class Constraint(NamedTuple):
    """How a solution stands to one constraint.

    Attributes
    ----------
    slack : float
        The least room left, in the formula's unit; negative by as much as it is broken.
    shadow_price : float
        How much the cost would fall for each unit by which the constraint is eased; NaN if the
        problem is infeasible.
    met : bool
        Whether it holds, at every step, to a millionth of its bound there.
    time : float or None
        When the room is least, or where a broken limit fails most; None for a budget.
    """

    slack: float
    shadow_price: float
    met: bool
    time: float | None


UNCONSTRAINED: Named[Constraint] = Named({})


class Solution(Run):
    """The result of `solve`: the run under the best controls found, and the verdict on them.

    Attributes
    ----------
    problem : Problem
    cost : float
    converged : bool
        True if ``residual <= tol`` and every constraint is met, at a point that is no saddle. An
        optimum is a local one.
    status : str
        "converged"; or "max_iter", "stalled", "blocked" or "infeasible", a colon and the reason.
    residual : float
        How far a projected, scaled gradient step would move a control, as a share of its range.
    costate : ndarray, shape (steps + 1, states)
        The derivative of the remaining cost by each state, with each constraint at its price. With
        `over` it is the draws' total, and leaves out the constraints of that same moment.
    history : ndarray, shape (iterations + 1,)
        The cost at the guess and after each iteration.
    iterations, evaluations : int
    limits, budgets, final, floors : mappings
        ``slack``, ``shadow_price``, ``met`` and ``time`` by formula. Floors are a map's x >= 0.
        A formula with axes is there as a whole, and by entry.
    max_change : mapping
        The same by control.
    over : Reliability or None
        How the policy does in each draw that it was optimised for. The run is then that of the
        model's own values, `cost` is the mean over the draws, and each constraint is reported in
        the draw that comes nearest to breaking it, apart from those that `risk` exempts.
    risk : float
    """

    __module__ = "epicore"

    problem: Problem
    cost: float
    converged: bool
    status: str
    residual: float
    costate: Array
    history: Array
    iterations: int
    evaluations: int
    limits: Mapping[str, Constraint]
    budgets: Mapping[str, Constraint]
    final: Mapping[str, Constraint] = UNCONSTRAINED
    max_change: Mapping[str, Constraint] = UNCONSTRAINED
    over: Reliability | None = None
    risk: float = 0.0
    _floors: Mapping[str, Constraint]
    _binding: int = 0  # draws of `over`
    _multipliers: Multipliers | None = None  # for a warm start
    _error: float = 0.0  # of the run; NaN if it is in doubt and not known

    @property
    def floors(self) -> Mapping[str, Constraint]:
        if self._floors or not self._ivp.description.has_floors:
            return self._floors
        lowest = self.x[1:].argmin(axis=0) + 1
        return Named(
            {
                name: Constraint(float(self.x[step, i]), 0.0, True, float(self.t[step]))
                for i, (name, step) in enumerate(zip(self.model.states, lowest, strict=True))
            }
        )

    def check(self, draws: Mapping[str, Any], *, threads: int = 1) -> Reliability:
        """Try this policy in each of some draws, which are given as `simulate_many` takes `vary`.

        The share that `over` reports is optimistic, so check a policy on fresh draws.
        """
        solver = make_solver(self.problem, "lbfgs", self.u, 1e-6, 0)
        if (over := read_over(solver, draws, 0.0, threads, "draws")) is None:
            raise InputError("draws must map parameters or starting states to their values")
        solver = resolving(solver, over, self.u)[0]
        outcomes = outcomes_of(solver, over, self.u, None)
        accurate_under(self._ivp, self.u, over.variation)
        return Reliability(self._ivp, self.u, over.variation, solver.in_full, outcomes)

    def _aims(self) -> Aims:
        policy = "optimal control" if self.converged else "best found (not converged)"
        problem, draws = self.problem, self.over and partial(evaluate_members, self.over.runs)
        peaks = [formula for formula, weight in problem.peak.items() if weight]
        return Aims(policy, problem.limits, problem.final, peaks, draws or None)

    def __repr__(self) -> str:
        over = self.over
        held = f"the constraints hold in {over.share:.1%} of {len(over):,} draws; " if over else ""
        return (
            f"<Solution with cost {self.cost:.8g}, {self.status.partition(':')[0]} after "
            f"{self.iterations} iterations (residual {self.residual:.2g}); {held}"
            f"{self._summary()}>"
        )


def read_constraints(
    run: Run, transcription: Transcription, values: Array, multipliers: Array, scales: Array
) -> dict[str, dict[str, Constraint]]:
    """By kind and formula, from the kernel's arrays by step and limit and then by budget."""
    found: dict[str, dict[str, Constraint]] = {kind: {} for kind in _WORDING}
    slack = np.minimum(transcription.high - values, values - transcription.low)
    groups, numbers = transcription.groups(), np.arange(len(slack))
    description = description_of(run.model)
    for (kind, formula), own in groups.items():
        if kind in ("starts", "peak"):
            continue
        rows, times = numbers[own], run.t[1:]
        if kind == "limits" and (starts := groups.get(("starts", formula))):
            rows, times = np.append(rows, numbers[starts]), np.append(times, run.t[:-1])
        room, allowed = slack[rows], CONSTRAINT_TOLERANCE * scales[rows]
        if kind != "budgets" and not description.signed and description.select(formula, "state"):
            rounding = core.NEGATIVE_TOLERANCE * np.abs(run.x[0]).sum()
            allowed = np.where(values[rows] < 0, rounding, allowed)
        broken = room < -allowed
        met = not broken.any()
        worst = int(np.where(met | broken, room, np.inf).argmin())
        found[kind][formula] = Constraint(
            float(room[worst]),
            float(np.abs(multipliers[rows]).sum()),
            met,
            None if kind == "budgets" else float(times[worst]),
        )
    return found


def read_changes(run: Run, problem: Problem, duals: Array, units: Array) -> dict[str, Constraint]:
    """By control. `duals` end in the multipliers of the limited changes."""
    levels, found = problem._levels, {}
    rooms = levels.caps - np.abs(np.diff(run.u, axis=0))[levels.steps - 1, levels.controls]
    prices = np.abs(duals[len(duals) - len(rooms) :])
    for j, name in enumerate(problem.model.controls):
        if name in problem.max_change:
            cap, own = problem.max_change[name], np.flatnonzero(levels.controls == j)
            found[name] = Constraint(cap, 0.0, True, None)
            if len(own):
                worst = own[rooms[own].argmin()]
                met = bool(rooms[worst] >= -CONSTRAINT_TOLERANCE * (cap or units[:, j].max()))
                time = float(run.t[levels.steps[worst]])
                found[name] = Constraint(float(rooms[worst]), float(prices[own].sum()), met, time)
    return found


def as_a_whole(entries: Sequence[Constraint]) -> Constraint:
    """The tightest entry, with the prices of all added up."""
    tightest = min(entries, key=lambda each: (each.met, each.slack))
    return tightest._replace(shadow_price=sum(each.shadow_price for each in entries))


def with_families(
    found: Mapping[str, Constraint], kind: str, transcription: Transcription
) -> Named[Constraint]:
    """Each formula with axes as a whole, and then every entry."""
    wholes = {
        formula: as_a_whole([found[name] for name in names])
        for (own, formula), names in transcription.families.items()
        if own == kind
    }
    return Named({**wholes, **found})


def describe_failures(found: Mapping[str, Mapping[str, Constraint]]) -> str:
    failures = [
        f"{_WORDING[kind].format(formula)} fails by {-constraint.slack:.6g}"
        + ("" if constraint.time is None else f" at t = {constraint.time:g}")
        for kind, constraints in found.items()
        for formula, constraint in constraints.items()
        if not constraint.met
    ]
    more = len(failures) - _MOST_FAILURES
    return "; ".join(failures[:_MOST_FAILURES]) + f"; and {more} more" * (more > 0)
