"""Other people's problems against IPOPT's optima, and random ones against their known truth."""

import numpy as np
import pytest
import random_problems
from reference_problems import CASES, build

import epicore as ec

# Some references were computed on coarse steps, which these tests must keep.
pytestmark = pytest.mark.filterwarnings("ignore::epicore.AccuracyWarning")


@pytest.mark.parametrize("name", CASES)
def test_a_reference_problem_converges_from_the_default_start(name):
    problem, options = build(name)
    best = ec.solve(problem, **options)
    assert best.converged
    assert best.cost <= CASES[name]["cost"] + 1e-5 * abs(CASES[name]["cost"])

    # The sweep's kernel shares no loop with the interior-point method, so it can judge the policy.
    draws = options.get("over", {})
    rows = [dict(zip(draws, row, strict=True)) for row in zip(*draws.values(), strict=True)]
    costs = []
    for row in rows or [{}]:
        own = problem.replace(model=problem.model.replace(**row))
        costs.append(own.cost(best.u))
        plain = own.replace(hold={}, max_change={}, peak={})
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("epicore._control.solve.warn", lambda *_: None)
            judged = ec.solve(plain, "sweep", best.u, max_iter=0)
        assert np.array_equal(judged.u, best.u)
        for kind in (judged.limits, judged.budgets, judged.final):
            assert all(constraint.met for constraint in kind.values())
    assert best.cost == pytest.approx(np.mean(costs), rel=1e-9)


@pytest.mark.filterwarnings("ignore::epicore.EpicoreWarning")
@pytest.mark.parametrize("seed", range(60))
def test_a_random_problem_gets_its_true_verdict(seed):
    """`python -m bench.verdicts` takes a thousand."""
    case = random_problems.random_problem(seed)
    best = ec.solve(case.build(), **case.options)
    assert best.status.partition(":")[0] == ("converged" if case.feasible else "infeasible")
    if case.feasible:
        assert not random_problems.check(case, best)
        assert best.cost <= case.witness_cost * (1 + 1e-5)
