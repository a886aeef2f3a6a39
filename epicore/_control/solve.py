"""Find the best controls for one problem."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from epicore._base.checks import Array, Named, whole
from epicore._base.errors import ConvergenceWarning, EpicoreWarning, SimulationError, warn
from epicore._base.progress import Callback, Progress, repeating, reporter
from epicore._control.problem import Problem
from epicore._control.refinement import solve_refining
from epicore._control.solution import (
    Constraint,
    Solution,
    describe_failures,
    read_constraints,
    with_families,
)
from epicore._control.solver import MAX_ITER, Solver, make_solver, read_guess
from epicore._control.substeps import check_quadrature, divided_run, warn_of_substeps
from epicore._formulas.subscripts import split_key
from epicore._simulation.accuracy import check_steps, escapes_screening
from epicore._simulation.ivp import ivp_of
from epicore._simulation.stepping import failure

_TIED_COSTS = 1e-5  # relative
_UNCONSTRAINED: Named[Constraint] = Named({})
_REASONS = {
    "max_iter": "the residual is {residual:.2g} after {iterations} iterations; raise max_iter, or "
    "pass this result as the guess",
    "stalled": "no step lowers the cost, at a residual of {residual:.2g}; try another guess, "
    "and look for a tol below rounding, a kink, or a cost with no minimum",
    "blocked": "every better step turns the run negative or non-finite, at a residual of "
    "{residual:.2g}; raise steps, tighten the bounds, or limit the state to (0, None)",
    "infeasible": "no controls were found that meet the constraints",
}


def solve(
    problem: Problem,
    method: str = "lbfgs",
    guess: Any = None,
    tol: float = 1e-6,
    max_iter: int = MAX_ITER,
    *,
    starts: int | Sequence[Any] = 1,
    progress: Progress | None = None,
) -> Solution:
    """Find controls that minimise a problem's cost, locally.

    Parameters
    ----------
    problem : Problem
    method : {"lbfgs", "sweep"}
        Projected L-BFGS, which hands an ill-conditioned problem on to Newton's method, or the
        papers' forward-backward sweep with a step that adapts.
    guess : optional
        Where to start: a number, controls as `simulate` takes them, or an earlier result, which is
        read at this problem's times. By default 0. It is moved inside the bounds.
    tol : float
        The residual at which to stop.
    max_iter : int
    starts : int or sequence
        For a problem with several local optima: how many guesses to try, `guess` first, or a list
        of further guesses. The best result is returned.
    progress : callable, optional
        Called with the starts done and the starts in all.

    Raises
    ------
    InputError
        If an argument breaks a rule.
    SimulationError
        If the run under every guess turns negative or non-finite, or is too stiff to optimise.

    Warns
    -----
    ConvergenceWarning
        If the result has ``converged=False``.
    AccuracyWarning
        If chosen steps are off by more than 1e-3 under the result, or `rtol` cannot be met.
    """
    solver = make_solver(problem, method, guess, tol, max_iter)
    if isinstance(starts, list | tuple):
        guesses, total = iter([read_guess(problem, other) for other in starts]), len(starts) + 1
    else:
        total = whole(starts, "starts", 1, 10_000)
        guesses = spread_guesses(solver, total - 1)
    report = reporter(progress, total)
    best, errors = None, []
    for done in range(total):
        try:
            start = solver.starting_from(next(guesses)) if done else solver
            found = solve_once(start, problem, report and repeating(report, done))
            best = found if best is None or rank(found) < rank(best) else best
        except SimulationError as error:
            errors.append(error)
        if report is not None:
            report(done + 1)
    if best is None:
        raise errors[0]
    if not best.converged:
        warn(f"the solve did not converge ({best.status})", ConvergenceWarning)
    check_accuracy([best])
    _warn_outside_meaning(best)
    return best


def rank(solution: Solution) -> tuple[float, float]:
    """Convergence only breaks a tie, so that no result is worse than a feasible guess."""
    groups = (solution.limits, solution.budgets, solution._floors)
    broken = sum(-c.slack for group in groups for c in group.values() if not c.met)
    return broken, solution.cost - solution.converged * _TIED_COSTS * abs(solution.cost)


def spread_guesses(solver: Solver, count: int) -> Iterator[Array]:
    """Steady levels first, then random blocks of time. The same for every call."""
    if not count:
        return
    low, high = solver.reach()
    steps, controls = low.shape
    random = np.random.default_rng(0)
    for index in range(count):
        if index < 3:
            share = np.array((0.5, 1.0, 0.25)[index])
        else:
            blocks = int(random.integers(1, 9))
            share = random.random((blocks, controls))[np.arange(steps) * blocks // steps]
        yield low + share * (high - low)


def solve_once(solver: Solver, problem: Problem, callback: Callback | None = None) -> Solution:
    """One start, and no warning."""
    ivp = ivp_of(problem)
    last, substeps, error = solve_refining(solver, callback)
    outcome, residual = last.outcome, last.residual
    if outcome == "bad_start":
        raise failure(ivp, solver.start(), "under the starting guess, ")
    assert last.details is not None
    history, costate, values, multipliers, scales = last.details[:5]
    x, counts, _, suspect = divided_run(ivp, last.u, substeps)
    best = Solution(ivp, last.u, x, counts)
    found = read_constraints(best, last.transcription, values, multipliers, scales)
    best.problem, best.cost, best.residual = problem, last.cost, residual
    best.costate, best.history = costate, history.copy()
    best.iterations, best.evaluations = last.iterations, last.evaluations
    if last.transcription.constraints:
        best.limits, best.budgets, best._floors = (
            with_families(found[kind], kind, last.transcription)
            for kind in ("limits", "budgets", "floors")
        )
    else:
        best.limits = best.budgets = best._floors = _UNCONSTRAINED
    best._error = math.nan if ivp.rtol is None and suspect else error
    best.converged, best.status = outcome == "converged", outcome
    if not best.converged:
        reason = _REASONS[outcome].format(residual=residual, iterations=best.iterations)
        failures = describe_failures(found)
        best.status = f"{outcome}: {failures}; {reason}" if failures else f"{outcome}: {reason}"
    return best


def check_accuracy(solutions: Iterable[Solution]) -> None:
    """One warning, for the first that is not accurate."""
    for best in solutions:
        ivp = ivp_of(best)
        if ivp.rtol is None:
            doubtful = best._error != 0 or escapes_screening(ivp)
            if doubtful and not check_steps(ivp, best.u, best.x):
                return
            if not check_quadrature(ivp, best.problem._terms, best.u):
                return
        elif not best._error <= ivp.rtol and best.converged:
            warn_of_substeps(ivp, best._error, "the solution")
            return


def _warn_outside_meaning(best: Solution) -> None:
    """Bounds may be wider than what a control of a stated unit means, as a share above 1 is."""
    model = best.model
    for name in best.problem._given.get("bounds", ()):
        about = model.info[split_key(name)[0]]
        low, high = about.range
        if about.unit and not low <= best[name].min() <= best[name].max() <= high:
            warn(
                f"the bounds let {name} leave [{low:g}, {high:g}], outside which it has no meaning "
                f"({about.unit}), and the solution does so",
                EpicoreWarning,
            )
