"""Fifteen problems solved by CasADi, IPOPT and SciPy on the same grid."""

import json
from pathlib import Path

import numpy as np
import pytest
from paper_equations import wavy_controls

import epicore as ec

CASES = json.loads((Path(__file__).parents[1] / "data" / "cases.json").read_text(encoding="utf-8"))
ARGUMENTS = ("horizon", "steps", "running", "terminal", "effort", "bounds", "limits")


def problem_of(case):
    model = getattr(ec.models, case["model"])(x0=case["x0"], **case["params"])
    return ec.Problem(model, **{name: case[name] for name in ARGUMENTS if name in case})


def in_order(model, final):
    return [final[name] for name in model.states] if isinstance(final, dict) else final


@pytest.mark.parametrize("name", CASES)
def test_probe(name):
    problem, probe = problem_of(CASES[name]), CASES[name]["probe"]
    u = wavy_controls(problem.model, problem.steps)
    assert problem.cost(u) == pytest.approx(probe["cost"], rel=1e-9)
    expected = np.array(probe["gradient"])
    rows = problem.gradient(u)[[0, problem.steps // 2, -1]]
    assert np.abs(rows - expected).max() <= 1e-9 * np.abs(expected).max()
    run = ec.simulate(problem.model, problem.horizon, problem.steps, u)
    np.testing.assert_allclose(run.x[-1], in_order(problem.model, probe["final"]), rtol=1e-9)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore::epicore.AccuracyWarning")  # the peer takes the same steps
def test_optimum(name):
    case = CASES[name]
    best, expected = ec.solve(problem_of(case)), case["optimum"]["cost"]
    assert best.converged
    assert best.cost <= expected + 1e-6 * abs(expected)
    assert best.x.min() >= 0
    for state, cap in case.get("limits", {}).items():
        assert best[state][1:].max() <= cap * (1 + 1e-6)
    if case.get("upper_bound"):
        # IPOPT stops at a costlier policy here, so ours must show that its cost is true.
        run = ec.simulate(best.model, case["horizon"], case["steps"], best.u)
        np.testing.assert_allclose(run.x, best.x, rtol=1e-9, atol=1e-6)
        assert problem_of(case).cost(best.u) == pytest.approx(best.cost, rel=1e-9)
    else:
        assert best.cost == pytest.approx(expected, rel=1e-6)
        rows = best.u[[0, len(best.u) // 2, -1]]
        np.testing.assert_allclose(rows, case["optimum"]["u"], atol=1e-4)


@pytest.mark.parametrize("name", ec.models.__all__)
def test_defaults_are_the_default_case(name):
    best = ec.solve(ec.Problem(getattr(ec.models, name)()))
    assert best.cost == pytest.approx(CASES[f"{name}-default"]["optimum"]["cost"], rel=1e-6)
