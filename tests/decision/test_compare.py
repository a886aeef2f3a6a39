"""Comparisons of strategies, against closed forms and independent sums."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epicore as ec


def drain(**options):
    """x' = -(k + u + v) x, whose integral under steady controls has a closed form."""
    return ec.Compartmental(
        x0={"x": 100},
        params={"k": 0.1},
        controls={"u": (0, 0.2), "v": (0, 0.5)},
        flows={"deaths": ("x", None, "k*x"), "all cures": ("x", None, "(u + v)*x")},
        horizon=10,
        steps=200,
        **options,
    )


def person_days(rate):
    return 100 * (1 - math.exp(-10 * rate)) / rate


RATES = {"none": 0.1, "u": 0.3, "v": 0.6, "u+v": 0.8}  # with no effort, controls go to their bounds


@pytest.fixture(scope="module")
def covid():
    return ec.compare(ec.Problem(ec.models.CovidDiabetes()), {"u": 0.5, "v": 20, "w": 30})


def test_an_own_model_against_its_closed_form():
    problem = ec.Problem(drain(infected=["x"]), running={"x": 1})
    result = ec.compare(problem, {"u": 3, "v": 2}, reach={"v": "x"})
    assert list(result) == list(RATES)
    for name, rate in RATES.items():
        row, days = result[name], person_days(rate)
        cost = 3 * 0.2 * 10 * ("u" in name) + 2 * 0.5 * days * ("v" in name)
        assert (row.cost, row.burden, row.objective) == pytest.approx((cost, days, days))
        assert row.averted == pytest.approx(person_days(0.1) - days)
        assert (row.deaths, row.peak) == pytest.approx((0.1 * days, 100))
        assert row.final["x"] == pytest.approx(100 * math.exp(-10 * rate))
    assert result.frontier == ("none", "u", "u+v")
    assert result.ranking == ("u", "u+v", "v")
    assert result.acer["u"] == pytest.approx(6 / (person_days(0.1) - person_days(0.3)))
    assert result.icer["u+v"] == pytest.approx(
        person_days(0.8) / (person_days(0.3) - person_days(0.8))
    )
    assert [result.best(wtp) for wtp in (0, 0.1, 1)] == ["none", "u", "u+v"]


def test_a_built_in_model_against_scipy(covid):
    assert list(covid) == ["none", "u", "v", "w", "u+v", "u+w", "v+w", "u+v+w"]
    row, model = covid["u+w"], covid.problem.model

    def extended(_, y, u):
        D, Dc, Dcp, H = y[:4]
        spent = 0.5 * u[0] * D + 20 * u[1] * Dc + 30 * u[2] * (Dc + Dcp)
        return [*model.rhs(y[:5], u), spent, Dc + Dcp, 0.123 * H]

    y = [*model.x0.values(), 0, 0, 0]
    for u in row.solution.u:
        y = solve_ivp(extended, (0, 0.25), y, args=(u,), rtol=1e-9).y[:, -1]
    assert [row.cost, row.burden, row.deaths] == pytest.approx(y[5:], rel=1e-4)
    assert not row.solution["v"].any()
    assert row.objective == pytest.approx(ec.solve(covid.problem.only("u", "w")).cost)


def test_more_controls_never_do_worse(covid):
    for small in covid.values():
        for large in covid.values():
            if set(small.controls) < set(large.controls):
                assert large.objective <= small.objective


def test_a_subset_s_better_optimum_is_a_guess():
    # From 0 the slope favours u, whose corner is a local optimum; that of v is the better one.
    model = ec.Equations({"x": 0}, {}, {"u": (0, 1), "v": (0, 1)}, {"x": "0"})
    problem = ec.Problem(model, 1, 1, running={"-2*v**2 - 0.01*v - u + 9*u*v": 1})
    assert ec.solve(problem).cost == pytest.approx(-1)
    result = ec.compare(problem, burden="x")
    assert result["u+v"].objective == pytest.approx(-2.01)


def test_a_map_follows_the_paper_s_sums():
    prices = np.linspace(1, 2, 100)
    result = ec.compare(ec.Problem(ec.models.MoroccoCovid()), {"u": prices, "w": 5})
    run, free = result["u+v+w"].solution, ec.simulate(ec.models.MoroccoCovid())
    ill, ill_free = (one["Iw"] + one["I"] + one["C"] for one in (run, free))
    cost = (prices * run["u"] + run["v"]) * run["S"][:-1] + 5 * run["w"] * ill[:-1]
    assert result["u+v+w"].cost == pytest.approx(cost.sum(), rel=1e-12)
    assert result["u+v+w"].averted == pytest.approx((ill_free - ill).sum(), rel=1e-12)
    assert result.baseline.peak == pytest.approx(ill_free.max(), rel=1e-12)


def test_a_flow_as_the_burden_is_counted_once():
    problem = ec.Problem(ec.models.MoroccoCovid())
    base = ec.compare(problem, burden={"deaths": 2}, strategies=["w"]).baseline
    deaths = ec.simulate(problem.model).flows["deaths"]
    assert base.burden == pytest.approx(2 * deaths[-1], rel=1e-12)
    assert base.peak == pytest.approx(2 * np.diff(deaths).max(), rel=1e-9)


def test_a_resumed_problem_counts_only_its_own_stretch():
    model = drain(infected=["x"])
    problem = ec.Problem(model, running={"x": 1}, resume=ec.simulate(model))
    assert ec.compare(problem).baseline.deaths == pytest.approx(100 * (math.exp(-1) - math.exp(-2)))


def test_without_infected_states_the_burden_is_the_harm_in_the_cost():
    model = drain(derived={"outlay": "u"})
    result = ec.compare(ec.Problem(model, running={"x": 2, "outlay": 1e-3}))
    assert result["v"].burden == pytest.approx(2 * person_days(0.6))
    ending = ec.compare(ec.Problem(model, terminal={"all cures": -1}))
    assert ending["u"].averted == pytest.approx(0.2 * person_days(0.3))
    with pytest.raises(ec.InputError, match="burden is needed"):
        ec.compare(ec.Problem(model, running={"x*u": 1}))


def test_a_negative_control_is_paid_for_too():
    model = ec.Equations({"x": 1}, {}, {"u": (-2, 2)}, {"x": "u"})
    row = ec.compare(ec.Problem(model, 3, running={"x": 1}))["u"]
    assert (row.cost, row.averted) == pytest.approx((6, 9))


def test_named_subsets_and_fixed_policies():
    problem = ec.Problem(drain(infected=["x"]), running={"x": 1})
    result = ec.compare(problem, strategies={"none": {"u": 0.1}, "all": ["v", "u"]})
    assert list(result) == ["none_", "none", "all"]
    assert [row.burden for row in result.values()] == pytest.approx(
        [person_days(rate) for rate in (0.1, 0.2, 0.8)]
    )
    assert list(ec.compare(problem.only("v"))) == ["none", "v"]


def test_a_repeated_policy_is_not_ranked_twice():
    result = ec.compare(ec.Problem(ec.models.DiabetesLifestyle()))
    assert result["u+v+w"].verdict == "same as u+v"  # the best w is 0
    assert "u+v+w" not in result.frontier + result.ranking


def test_infeasible_strategies_are_marked_and_not_ranked():
    problem = ec.Problem(drain(infected=["x"]), running={"x": 1}, limits={"deaths": 20})
    with pytest.warns(ec.ConvergenceWarning, match=r"ranking: u \(infeasible\)$"):
        result = ec.compare(problem)
    assert [row.verdict for row in result.values()] == 2 * ["infeasible"] + 2 * ["frontier"]
    assert result.best(0) == "v"
    assert set(result.ranking) == {"v", "u+v"}
    assert result["v"].averted == pytest.approx(person_days(0.1) - person_days(0.6))
    assert "none: infeasible: the limit on deaths" in repr(result)
    assert not result.converged


def test_unconverged_strategies_are_marked_and_not_ranked():
    with pytest.warns(ec.ConvergenceWarning, match=r"u\+v\+w \(unconverged\)"):
        result = ec.compare(ec.Problem(ec.models.CovidDiabetes()), max_iter=1)
    assert (result.frontier, result.ranking) == (("none",), ())
    assert math.isnan(result.acer["w"])


def test_nothing_feasible_gives_no_best(tmp_path):
    problem = ec.Problem(drain(infected=["x"]), running={"x": 1}, limits={"x": 1})
    with pytest.warns(ec.ConvergenceWarning):
        result = ec.compare(problem)
    assert result.frontier == ()
    assert len(result.plot_plane(tmp_path / "plane.png").axes[0].lines[0].get_xdata()) == 4
    for call in (lambda: result.best(1), lambda: result.over({"k": [0.1]})):
        with pytest.raises(ec.EpicoreError, match="no strategy converged"):
            call()


def test_a_failing_baseline_leaves_the_increments(tmp_path):
    model = ec.Compartmental(
        {"x": 1},
        controls={"u": (0, 2), "v": (0, 0.1)},
        flows={"in": (None, "x", "u + v"), "out": ("x", None, "1")},
    )
    with pytest.warns(ec.ConvergenceWarning, match=r"none \(failed\), v \(failed\)"):
        result = ec.compare(ec.Problem(model, 4, running={"x": -1}))
    assert "x turns negative" in result.baseline.status
    assert result.frontier == ("u", "u+v")
    assert result.icer["u+v"] == pytest.approx(0.1 * 4 / (0.1 * 4**2 / 2))
    assert math.isnan(result["u"].averted)
    assert result.over({"x": [1, 2]}, 1).frontier == ("u+v",)
    legend = result.plot(tmp_path / "side.png").legends[0]
    assert legend.get_texts()[0].get_text() == "none (failed)"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unit_costs": {"x": 1}}, "unit_costs: unknown control 'x'"),
        ({"unit_costs": {"u": -1}}, r"unit_costs\['u'\] must be at least 0"),
        ({"unit_costs": [1, 2, 3]}, "unit_costs must map names"),
        ({"reach": {"u": "Q"}}, "undefined name 'Q'"),
        ({"burden": 3}, "burden must be a formula"),
        ({"burden": []}, "burden is empty"),
        ({"burden": ["H", "H"]}, "repeated"),
        ({"strategies": "u"}, "strategies must be a list"),
        ({"strategies": []}, "strategies is empty"),
        ({"strategies": [[]]}, "names no control"),
        ({"strategies": [["u", "v"], ["v", "u"]]}, "is repeated"),
        ({"strategies": {"a": ["z"]}}, "unknown control 'z'"),
        ({"strategies": {"a": {"u": 2}}}, "between 0 and 1"),
        ({"starts": 0}, "starts must be"),
    ],
)
def test_bad_arguments(covid, options, message):
    with pytest.raises(ec.InputError, match=message):
        ec.compare(covid.problem, **options)


def test_bad_problems(covid):
    many = ec.Equations({"x": 0}, {}, {f"u{k}": (0, 1) for k in range(11)}, {"x": "u0"})
    for problem, message in [
        (covid.problem.model, "problem must be a Problem"),
        (covid.problem.only(), "nothing to compare"),
        (ec.Problem(many, 1, running={"x": 1}), "11 controls, past the limit"),
    ]:
        with pytest.raises(ec.InputError, match=message):
            ec.compare(problem)


def test_a_comparison_pickles_exports_and_plots(covid, tmp_path):
    again = pickle.loads(pickle.dumps(covid))
    assert repr(again) == repr(covid)
    again.to_csv(tmp_path / "table.csv")
    table = pd.read_csv(tmp_path / "table.csv", index_col="strategy")
    assert table.loc["w", "deaths"] == pytest.approx(covid["w"].deaths)
    assert table.loc["u", "H"] == pytest.approx(covid["u"].solution["H"][-1])
    assert [len(panel.lines) for panel in again.plot().axes] == [8, 4, 4, 4]
    (plane,) = again.plot_plane().axes
    assert plane.get_xlabel() == "burden averted (person-days)"
    named = [line.split()[0] for note in plane.texts for line in note.get_text().splitlines()]
    assert sorted(named) == sorted(covid)
