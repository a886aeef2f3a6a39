"""Many solves of one problem, side by side."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array, require_size
from epicore._base.errors import ConvergenceWarning, warn
from epicore._base.progress import Callback, Progress
from epicore._base.tables import Table
from epicore._control.problem import Problem
from epicore._control.refinement import Division
from epicore._control.solver import MAX_ITER, Solver, make_solver
from epicore._control.substeps import check_quadrature, warn_of_substeps
from epicore._control.verdict import solve_members
from epicore._kernels import core
from epicore._simulation.ensemble import Runs, Simulations, accurate_under, dataset_of
from epicore._simulation.ivp import ivp_of
from epicore._simulation.members import Outputs, Variation, read_vary
from epicore._simulation.parallel import run_members
from epicore._simulation.run import columns_of

if TYPE_CHECKING:
    import xarray

_OUTCOME = core.REPORT.index("outcome")
_STATUSES = tuple("failed" if name == "bad_start" else name for name in core.OUTCOMES)
_FAILED, _BLOCKED = map(_STATUSES.index, ("failed", "blocked"))


class _Solves(NamedTuple):
    solver: Solver
    columns: NDArray[np.intp]

    def allocate(self, count: int) -> Outputs:
        shape = self.solver.box[0].shape
        size = count * self.solver.box[0].size + core.LANES * self.solver.transcription.size
        require_size(size, "the solves", "use fewer members or steps")
        return np.empty((count, *shape)), np.empty((count, len(core.REPORT))), np.empty(count)

    def fill(self, values: Array, outputs: Outputs, callback: Callback | None) -> None:
        u, report, errors = outputs
        if ivp_of(self.solver.problem).rtol is None:
            u[:], report[:] = solve_members(self.solver, self.columns, values, callback)
            u[report[:, _OUTCOME] == _FAILED], errors[:] = np.nan, 0.0
            return
        division, waiting = Division.at_guess(self.solver, self.columns, values), np.arange(len(u))
        done = 0
        while len(waiting):
            for solver, group in division.groups(waiting):
                told = callback and partial(_after, callback, done, len(values))
                u[group], report[group] = solve_members(solver, self.columns, values[group], told)
                done += len(group)
            solved = waiting[~division.too_stiff[waiting] & (report[waiting, _OUTCOME] != _FAILED)]
            waiting = self._finer(division, solved, u, report)
        report[division.too_stiff] = np.nan, np.nan, _FAILED, 0, 0
        u[report[:, _OUTCOME] == _FAILED], errors[:] = np.nan, division.errors

    def _finer(
        self, division: Division, solved: NDArray[np.intp], u: Array, report: Array
    ) -> NDArray[np.intp]:
        """The members to solve again, as their results need more substeps than the guess did."""
        again = division.check(solved, u[solved])
        blocked = np.setdiff1d(solved[report[solved, _OUTCOME] == _BLOCKED], again)
        return np.union1d(again, division.widen(blocked))


def _after(callback: Callback, before: int, total: int, done: int) -> None:
    callback(min(before + done, total))


class Solutions(Table):
    """The result of `solve_many`.

    ``many[name]`` gives a control, a state or a flow, by member and time. The table has a row a
    member: what was varied, the cost and the verdict.

    Attributes
    ----------
    problem : Problem
    cost, residual : ndarray, shape (members,)
    u : ndarray, shape (members, steps, controls)
    converged, ok : ndarray of bool, shape (members,)
        `ok` is False, and the results NaN, where the run under the guess failed, or the model is
        too stiff to optimise.
    accurate : ndarray of bool, shape (members,)
        As in `Runs`, under each member's best controls.
    status : ndarray of str, shape (members,)
        "converged", "max_iter", "stalled", "blocked", "infeasible" or "failed".
    iterations : ndarray of int, shape (members,)
    runs : Runs
        Every member under its own best controls, at every step, computed on first use.
    vary : mapping
    """

    __module__ = "epicore"

    def __init__(self, problem: Problem, variation: Variation, u: Array, report: Array) -> None:
        cost, residual, outcome, iterations, _ = report.T
        self.problem, self._variation, self.u = problem, variation, u
        self.cost: Array = cost.copy()
        self.residual: Array = residual.copy()
        self.iterations: NDArray[np.intp] = iterations.astype(np.intp)
        self.status: NDArray[np.str_] = np.array(_STATUSES)[outcome.astype(np.intp)]
        self.converged: NDArray[np.bool_] = outcome == _STATUSES.index("converged")
        self.ok: NDArray[np.bool_] = outcome != _STATUSES.index("failed")

    @cached_property
    def runs(self) -> Runs:
        work = Simulations(ivp_of(self.problem), self.u, self._variation.columns, 1, True, True)
        return Runs(work, self._variation, run_members(work, self._variation.values, 1, None, None))

    @cached_property
    def accurate(self) -> NDArray[np.bool_]:
        return self.runs.accurate  # `solve_many` sets it, but an older pickle has none

    @property
    def vary(self) -> Mapping[str, Array]:
        return self._variation.named()

    def __len__(self) -> int:
        return len(self.cost)

    def __getitem__(self, name: str) -> Array:
        found = ivp_of(self.problem).description.select(name, "control")
        return columns_of(self.u, found) if found else self.runs[name]

    def _verdicts(self) -> dict[str, Any]:
        fields = ("cost", "converged", "status", "residual", "iterations")
        return {name: getattr(self, name) for name in fields}

    def _columns(self) -> dict[str, Any]:
        return self._variation.table(self.problem.model, 1, self._verdicts(), {})

    def to_xarray(self) -> "xarray.Dataset":
        """The dataset of `runs`, with each member's cost and verdict."""
        return dataset_of(self.runs, {"ok": self.ok} | self._verdicts())

    def __repr__(self) -> str:
        return (
            f"<Solutions of {self.problem.model.name}: {len(self)} members, "
            f"{int(self.converged.sum())} converged; varying {', '.join(self.vary)}>"
        )


def solve_many(
    problem: Problem,
    vary: Mapping[str, Any],
    method: str = "lbfgs",
    guess: Any = None,
    tol: float = 1e-6,
    max_iter: int = MAX_ITER,
    *,
    threads: int = 1,
    executor: Any = None,
    progress: Progress | None = None,
) -> Solutions:
    """Solve a problem once for each row of `vary`. A member that fails spoils no other.

    The parameters are those of `solve` and `simulate_many`. One `ConvergenceWarning` counts the
    members that did not converge, and one `AccuracyWarning` those that are not `accurate`.
    """
    solver = make_solver(problem, method, guess, tol, max_iter)
    variation = read_vary(ivp_of(problem), vary)
    u, report, errors = run_members(
        _Solves(solver, variation.columns), variation.values, threads, executor, progress
    )
    many = Solutions(problem, variation, u, report)
    if not many.converged.all():
        kinds, counts = np.unique(many.status[~many.converged], return_counts=True)
        tally = ", ".join(f"{count} {kind}" for kind, count in zip(kinds, counts, strict=True))
        warn(
            f"{counts.sum()} of {len(many)} members did not converge ({tally})", ConvergenceWarning
        )
    ivp = ivp_of(problem)
    if ivp.rtol is None:
        many.accurate = (
            many.ok.copy() if ivp.stepper.exact else accurate_under(ivp, u, variation)[0]
        )
        # The model's own run, under one member's controls, stands for all.
        if many.accurate.all() and len(u) and not check_quadrature(ivp, problem._terms, u[0]):
            many.accurate[:] = False
    else:
        many.accurate = many.ok & (errors <= ivp.rtol)
        if (doubtful := many.converged & ~many.accurate).any():
            subject = f"{doubtful.sum():,} of {len(many):,} members"
            warn_of_substeps(ivp, errors[doubtful].max(), subject)
    return many
