"""Comparisons with final, peak, hold, max_change and draws, on x' = a - u - v."""

import numpy as np
import pytest
from pytest import approx

import epicore as ec

MODEL = ec.Equations({"x": 0}, {"a": 1}, {"u": (0, 2), "v": (0, 0.25)}, {"x": "a - u - v"})
PROBLEM = ec.Problem(MODEL, 4, 8, effort={"u": 1, "v": 1})


def test_a_final_limit_rules_strategies_out():
    with pytest.warns(ec.ConvergenceWarning, match=r"ranking: v \("):
        table = ec.compare(PROBLEM.replace(final={"x": 2}), burden="x")
    assert table["none"].verdict == "infeasible"
    assert not table["v"].converged
    assert (table["u"].objective, table["u"].cost, table["u"].averted) == approx((0.5, 2, 4), 1e-5)
    assert table.over({"a": [0.9, 1.1, 1.2, 1.3]}).feasible["u"] == 0.25


def test_a_peak_is_in_the_objective_but_not_in_the_cost_or_a_named_burden():
    table = ec.compare(PROBLEM.replace(peak={"x": 3}), burden="x", strategies={"s": {"u": 0.25}})
    assert table["s"][5:8] == approx((3 * 3 + 0.125, 1, 6))
    weighed = table.over({"a": [1, 2]})
    assert (*weighed.cost["s"], *weighed.averted["s"]) == approx((1, 1, 2, 2))


def test_a_peak_is_part_of_the_burden_that_comes_from_the_cost():
    problem = PROBLEM.replace(peak={"x": 3, "u": 1})
    table = ec.compare(problem, strategies={"s": {"u": 0.25}})
    assert (table["s"].burden, table["s"].averted, table["s"].peak) == approx((9, 3, 9))
    assert "burden: peak of x" in repr(table)
    # In the second draw x falls, so its peak is at the end of the first step.
    assert table.over({"a": [1, -1]}).averted["s"] == approx([3, 3 * 0.125])
    both = ec.compare(problem.replace(running={"x": 1}), strategies={"s": {"u": 0.25}})
    assert both["s"].burden == approx(9 + 6)


@pytest.mark.parametrize(
    ("levels", "breach"),
    [
        ([0.25] * 4 + [0.5] * 4, None),
        ([0.25] * 3 + [0.5] * 5, "u changes by 0.25 at t = 1.5, within a hold of 2"),
        ([0.25] * 4 + [0.75] * 4, "u changes by 0.5 at t = 2, past its max_change of 0.25"),
    ],
)
def test_a_fixed_policy_is_run_as_given_and_judged(levels, breach):
    problem = PROBLEM.replace(hold={"u": 2}, max_change={"u": 0.25})
    table = ec.compare(problem, burden="x", strategies={"s": {"u": levels}})
    row = table["s"]
    assert (row.cost, row.final["x"]) == approx((sum(levels) / 2, 4 - sum(levels) / 2))
    assert (row.converged, "s" in table.frontier) == (not breach, not breach)
    if breach:
        assert (row.verdict, row.status) == ("infeasible", f"infeasible: {breach}")


def test_the_grid_that_a_hold_chose_serves_every_measure():
    problem = ec.Problem(MODEL, 10, running={"x": 1}, effort={"u": 1}, hold={"u": 10 / 7})
    table = ec.compare(problem, {"u": lambda t: t}, strategies={"s": {"u": 0.5}, "best": ["u"]})
    assert (table["s"].cost, table["s"].averted) == approx((25, 25))
    assert table.over({"a": [1, 2]}).cost["s"] == approx(25)


def test_each_strategy_is_one_policy_for_all_draws():
    a = np.linspace(0.6, 1.4, 201)
    options = {"burden": "x", "strategies": {"best": ["u"], "s": {"u": 0.8}}, "reach": {"u": "a"}}
    problem = PROBLEM.replace(final={"x": 2})
    table = ec.compare(problem, over={"a": a}, risk=0.1, **options)
    u, row = a[-21] - 0.5, table["best"]
    assert row.solution.u[:, 0] == approx(u, 1e-5)
    assert (row.objective, row.cost, row.averted) == approx((2 * u**2, 4 * u, 8 * u), 1e-5)
    assert (row.final["x"], row.peak) == approx(
        (4 - 4 * u, np.maximum(4 * (a - u), 0).mean()), 1e-4
    )
    assert (table["none"].verdict, table["s"].verdict) == ("infeasible", "infeasible")
    assert table.to_pandas()["share"].tolist() == approx([0, 181 / 201, 176 / 201])
    assert "means over 201 draws" in repr(table)
    again = ec.compare(problem, over={"a": a}, risk=0.1, threads=2, **options)
    assert again["best"].cost == row.cost


def test_means_of_flows_use_each_draws_own_rates():
    model = ec.Compartmental({"A": 1}, {"k": 1}, {"u": (0, 1)}, {"deaths": ("A", None, "(k+u)*A")})
    k = np.array([0.1, 0.5, 2])
    table = ec.compare(
        ec.Problem(model, 2), burden="deaths", strategies={"s": {"u": 0.5}}, over={"k": k}
    )
    gone = np.mean(1 - np.exp(-2 * (k + 0.5)))
    assert (table["s"].deaths, table["s"].burden) == approx((gone, gone), 1e-5)
    assert table["s"].peak == approx(k.mean() + 0.5)
    pytest.importorskip("matplotlib")
    t, course = table.plot().axes[0].lines[0].get_data()
    assert course == approx(np.mean(k * np.exp(-k * t[:, None]), axis=1), 1e-4)


def test_too_few_draws_give_one_warning():
    problem = PROBLEM.replace(final={"x": 2})
    with pytest.warns(ec.EpicoreWarning, match="too few") as caught:
        ec.compare(problem, burden="x", strategies=["u", ["u", "v"]], over={"a": [1, 2]}, risk=0.01)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": 0.1}, "needs over"),
        ({"over": {"b": [1]}}, "over: unknown"),
        ({"over": {"a": [1]}, "method": "sweep"}, "sweep cannot"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ec.InputError, match=message):
        ec.compare(PROBLEM, burden="x", **options)
