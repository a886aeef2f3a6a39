"""Run fixed policies on every member of an ensemble."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array, require_size
from epicore._base.progress import Callback
from epicore._control.problem import Problem
from epicore._control.refinement import Division
from epicore._control.reliability import KINDS
from epicore._control.solver import Solver, make_solver
from epicore._control.verdict import solve_members
from epicore._decision.fixed import held_at
from epicore._decision.ledger import Ledger
from epicore._kernels import core
from epicore._simulation.members import Outputs

_BLOCK = 2**19  # numbers in the controls that one call of the kernel hands back
_COST, _OUTCOME = map(core.REPORT.index, ("cost", "outcome"))
_CONVERGED, _FAILED = map(core.OUTCOMES.index, ("converged", "bad_start"))


class Trial(NamedTuple):
    """Solves whose bounds leave one policy, so that they integrate its cost and do no more."""

    spending: Solver
    burden: Solver  # under the problem's constraints, and so converged where they are met


def make_trial(problem: Problem, ledger: Ledger, u: Array) -> Trial:
    held = held_at(problem, u)
    constraints = {kind: getattr(problem, kind) for kind in KINDS}
    burden = ledger.burden(held).replace(**constraints)
    return Trial(
        *(make_solver(one, "lbfgs", None, 1e-6, 0) for one in (ledger.spending(held, u), burden))
    )


class Trials(NamedTuple):
    """By member and policy: cost and burden, NaN if the run failed; and if constraints are met."""

    trials: tuple[Trial, ...]
    columns: NDArray[np.intp]

    def allocate(self, count: int) -> Outputs:
        shape = count, len(self.trials)
        require_size(3 * count * len(self.trials), "the comparison", "use fewer draws")
        return np.empty(shape), np.empty(shape), np.empty(shape, dtype=np.bool_)

    def fill(self, values: Array, outputs: Outputs, callback: Callback | None) -> None:
        cost, burden, met = outputs
        size = core.LANES * max(1, _BLOCK // (core.LANES * self.trials[0].spending.box[0].size))
        for first in range(0, len(values), size):
            block = slice(first, first + size)
            for j, trial in enumerate(self.trials):
                if callback is not None:
                    callback(first)
                cost[block, j], _ = self._integrate(trial.spending, values[block])
                burden[block, j], met[block, j] = self._integrate(trial.burden, values[block])

    def _integrate(self, solver: Solver, values: Array) -> tuple[Array, NDArray[np.bool_]]:
        report = np.full((len(values), len(core.REPORT)), float(_FAILED))
        division = Division.at_guess(solver, self.columns, values)
        for divided, group in division.groups(np.arange(len(values))):
            report[group] = solve_members(divided, self.columns, values[group], None)[1]
        cost, outcome = report[:, _COST], report[:, _OUTCOME]
        return np.where(outcome == _FAILED, np.nan, cost), outcome == _CONVERGED
