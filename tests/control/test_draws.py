"""One policy for many draws, against closed forms and a search over every level."""

import math
import threading
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import epicore as ec
from epicore._control import interior

PUSHED = ec.Equations({"x": 0}, {"k": 1}, {"u": (-5, 5)}, {"x": "k * u"})
REACH = ec.Problem(PUSHED, 1, 4, effort={"u": 2}, final={"x": (1, None)})
K = np.random.default_rng(0).permutation(np.linspace(0.5, 1.49, 100))
SIR = ec.Compartmental(
    {"S": 9990, "I": 10},
    {"beta": 0.4, "gamma": 0.2},
    {"u": (0, 0.8)},
    {
        "infections": ("S", "I", "beta * (1 - u) * S * I / 1e4"),
        "recoveries": ("I", None, "gamma * I"),
    },
)
BEDS = ec.Problem(
    SIR, 100, 100, running={"I": 1e-5}, effort={"u": 1}, limits={"I": 500}, budgets={"u * I": 1e4}
)
few_draws = pytest.mark.filterwarnings("ignore:.*too few:epicore.EpicoreWarning")


def epidemics(count, seed):
    random = np.random.default_rng(seed)
    beta = random.lognormal(math.log(0.4), 0.12, count)
    return {
        "beta": beta,
        "gamma": random.uniform(0.17, 0.23, count),
        "I": random.uniform(5, 20, count),
    }


def solved(problem, over, **options):
    best = ec.solve(problem, over=over, **options)
    assert best.converged, best.status
    return best


@pytest.mark.parametrize("risk", [0, 0.05, 0.29])
def test_the_weakest_draw_that_is_not_exempt_sets_the_policy(risk):
    best, weakest = solved(REACH, {"k": K}, risk=risk), 0.5 + risk
    assert_allclose(best["u"], 1 / weakest, rtol=1e-5)
    assert best.final["x"].shadow_price == pytest.approx(2 / weakest**2, rel=1e-4)
    assert_array_equal(best.over.met, weakest - 1e-9 < K)
    assert best.over.share == best.over.final["x"] == pytest.approx(1 - risk)
    assert_allclose(best.over.runs["x"][:, -1], K / weakest, rtol=1e-5)


def test_the_cost_is_the_mean_of_all_the_draws():
    problem = ec.Problem(PUSHED, 1, 4, terminal={"(x - 1)^2": 1}, effort={"u": 2})
    best, level = solved(problem, {"k": K}), K.mean() / (1 + (K**2).mean())
    assert_allclose(best["u"], level, rtol=1e-5)
    assert_allclose(best.over.cost, (K * level - 1) ** 2 + level**2, rtol=1e-5)
    assert_allclose(best.history[[0, -1]], [1, best.over.cost.mean()])


def test_each_draw_has_its_own_peak():
    problem = ec.Problem(PUSHED, 2, 8, effort={"u": 1}, peak={"x + t": 0.5})
    assert_allclose(solved(problem, {"k": K})["u"], -0.5 * K.mean(), atol=1e-5)


def test_an_outlier_is_exempted_rather_than_served():
    problem = REACH.replace(final={"x": (1, 1)})
    best = solved(problem, {"k": [1] * 30 + [-10] * 10}, risk=0.25)
    assert_allclose(best["u"], 1, rtol=1e-5)


@few_draws
@pytest.mark.parametrize(
    ("seed", "terms"),
    [(7, {"final": {"S": (2200, 6000)}}), (13, {"limits": {"I": 1690}, "final": {"I": 94.9}})],
)
def test_draws_that_fail_in_opposite_ways(seed, terms):
    draws, levels = epidemics(100, seed), np.linspace(0, 0.8, 161)
    problem = ec.Problem(SIR, 100, 100, effort={"u": 1}, hold={"u": 100}, **terms)

    def share(level):
        runs = ec.simulate_many(SIR, draws, 100, 100, {"u": level}, save="all")
        if "limits" in terms:
            return np.mean((runs["I"].max(axis=1) <= 1690.002) & (runs["I"][:, -1] <= 94.9001))
        return np.mean(abs(runs["S"][:, -1] - 4100) <= 1900.003)

    best = solved(problem, draws, risk=0.25)
    assert best.over.share == share(best.u[0, 0]) >= 0.75
    assert best.u[0, 0] <= next(level for level in levels if share(level) >= 0.75)


@few_draws
def test_no_risk_lets_a_population_turn_negative():
    flows = {"recoveries": ("I", None, "gamma * I"), "isolations": ("I", None, "u")}
    model = ec.Compartmental({"I": 100}, {"gamma": 0.1}, {"u": (0, 50)}, flows, discrete=True)
    problem = ec.Problem(model, 5, running={"I": 1}, effort={"u": 1e-3}, hold={"u": 5})
    best = solved(problem, {"gamma": np.linspace(0.1, 0.2, 40)}, risk=0.2)
    assert_allclose(best["u"], 20 * 0.8**5 / (1 - 0.8**5), rtol=1e-5)  # the fastest ends at 0
    checked = best.check({"gamma": [0.1, 0.3]})
    assert checked.met.tolist() == [True, False] and np.isnan(checked.cost[1])


@pytest.mark.parametrize("policy", [{}, {"hold": {"u": 5}, "max_change": {"u": 0.1}}])
@pytest.mark.parametrize("peak", [0, 1e-3])
def test_the_recursion_and_condensing_agree(policy, peak):
    problem, costs = BEDS.replace(peak={"I": peak}, **policy), []
    for passes in (0, 1e9):
        with mock.patch.object(interior, "_PASSES", passes):
            best = solved(problem, draws := epidemics(6 if peak else 30, 1))
        runs = ec.simulate_many(SIR, draws, 100, 100, best.u, save="all")
        assert runs["I"].max() == pytest.approx(500, rel=1e-6)
        costs.append(best.cost)
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


@few_draws
def test_threads_change_nothing():
    problem, draws = BEDS.replace(hold={"u": 10}), epidemics(70, 2)
    one, three = (solved(problem, draws, risk=0.1, threads=count) for count in (1, 3))
    assert_array_equal(one.u, three.u)


def test_a_check_on_fresh_draws():
    checked = solved(REACH, {"k": [0.8, 1.0]}).check({"k": K})
    assert checked.share == 0.7
    assert_allclose(checked.interval, stats.binomtest(70, 100).proportion_ci(method="wilson"))
    assert checked.to_pandas()["final[x]"].tolist() == (K > 0.795).tolist()


def test_too_few_draws_for_the_risk():
    with pytest.warns(ec.EpicoreWarning, match="10 draws are too few for risk=0.05.*400 or more"):
        solved(REACH, {"k": K[:10]}, risk=0.05)


def test_a_draw_that_no_policy_serves():
    with pytest.warns(ec.ConvergenceWarning, match="infeasible"):
        assert ec.solve(REACH, over={"k": [1, 0.1]}).over.met.tolist() == [True, False]


def test_ctrl_c_stops_every_thread(ctrl_c):
    calls, threads = [], threading.active_count()

    def progress(*_):
        if not calls:
            calls.append(ctrl_c())

    with pytest.raises(KeyboardInterrupt):
        ec.solve(BEDS, over=epidemics(5000, 3), risk=0.05, threads=2, progress=progress)
    assert threading.active_count() == threads


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": 0.1}, "needs over"),
        ({"over": {"k": K}, "risk": 1}, "below 1"),
        ({"over": {"k": K}, "risk": -0.1}, "risk"),
        ({"over": {"k": K}, "threads": 0}, "threads"),
        ({"over": {"k": K}, "method": "sweep"}, "sweep cannot"),
        ({"over": {"k": []}}, r"over\['k'\]"),
        ({"over": {"k": [1, math.nan]}}, r"over\['k'\]"),
        ({"over": {"c": K}}, "'c'"),
        ({"over": {"k": (0.5, 1.5)}}, "ec.draws"),
        ({"over": {"k": stats.norm(1, 0.1)}}, "ec.draws"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ec.InputError, match=message):
        ec.solve(REACH, **options)


def test_too_many_peaks_are_refused_before_any_run():
    with mock.patch.object(interior, "_shooting") as running:
        with pytest.raises(ec.InputError, match="past the limit"):
            ec.solve(BEDS.replace(peak={"I": 1}), over=epidemics(20_000, 0))
        running.assert_not_called()


def test_draws_near_the_threshold_are_too_unlike_for_a_sample():
    """A few of them have nearly all of the cost's curvature."""
    flows = {
        "infections": ("S", "I", "beta * (1 - u) * S * I"),
        "recoveries": ("I", "R", "(gamma + 0.003) * I"),
        "waning": ("R", "S", "R / 200"),
    }
    model = ec.Compartmental({"S": 0.9999, "I": 1e-4, "R": 0}, SIR.params, {"u": (0, 0.75)}, flows)
    terms = {"running": {"infections": 200}, "effort": {"u": 0.02}, "budgets": {"u": 97.6}}
    problem, random = ec.Problem(model, 240, 240, hold={"u": 28}, **terms), np.random.default_rng(2)
    draws = {"beta": random.uniform(0.2414, 0.3266, 40), "gamma": random.uniform(0.126, 0.154, 40)}
    with mock.patch("epicore._control.robust._SAMPLE", 40):
        whole = solved(problem, draws)
    sampled = solved(problem, draws)
    assert sampled.cost == pytest.approx(whole.cost, rel=1e-6)
    assert sampled.iterations < whole.iterations + 50
