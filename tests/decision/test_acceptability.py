"""Comparisons over draws, against closed forms and single runs."""

import pickle

import numpy as np
import pytest
from scipy import stats

import epicore as ec

STOCK = ec.Equations({"x": 10}, {"gain": 2}, {"u": (0, 1)}, {"x": "-gain*u"})


def one_choice(**constraints):
    """Acting costs 3 and averts `gain`, so its net benefit is wtp * gain - 3."""
    return ec.compare(ec.Problem(STOCK, 1, 4, terminal={"x": 1}, **constraints), {"u": 3})


def test_curves_and_evpi_follow_the_normal_loss_function():
    wtp = np.array([0.5, 1.0, 1.4, 1.6, 3.0])
    result = one_choice().over(ec.draws({"gain": stats.norm(2, 0.8)}, 4000, seed=1), wtp)
    mean, spread = 2 * wtp - 3, 0.8 * wtp
    z = np.abs(mean) / spread
    assert result.probability["u"] == pytest.approx(stats.norm.cdf(mean / spread), abs=1 / 4000)
    assert result.probability["none"] == pytest.approx(1 - result.probability["u"])
    assert result.evpi == pytest.approx(
        spread * (stats.norm.pdf(z) - z * stats.norm.sf(z)), abs=1e-3
    )
    assert result.frontier == ("none", "none", "none", "u", "u")
    assert result.expected.icer["u"] == pytest.approx(1.5, rel=1e-3)


def test_the_frontier_follows_the_mean_and_not_the_majority():
    result = one_choice().over({"gain": [0, 0, 0, 20]}, 1)
    assert (result.frontier, result.probability["u"][0]) == (("u",), 0.25)
    assert result.evpi[0] == pytest.approx(17 / 4 - 2)


def test_equals_share_a_draw_and_certainty_is_worth_nothing():
    result = one_choice().over({"gain": [3, 3]}, [1, 2])
    assert result.probability["u"].tolist() == [0.5, 1]
    assert result.evpi.tolist() == [0, 0]


def test_a_held_policy_may_break_a_limit():
    result = one_choice(limits={"x": (5, None)}).over({"gain": [1, 2, 4, 6]})
    assert dict(result.feasible) == {"none": 1, "u": 0.75}
    assert "u breaks a constraint in 25.0% of the draws" in repr(result)
    assert result.wtp[0] < 3 / 3.25 < result.wtp[-1]


def test_an_infeasible_baseline_is_the_reference_but_no_option():
    result = one_choice(budgets={"u": (0.5, None)}).over({"gain": [1, 4]}, 0)
    assert list(result.probability) == ["u"]
    assert result.averted["u"] == pytest.approx([1, 4])


def test_each_draw_is_a_run_under_the_held_policy_and_failures_are_counted(tmp_path):
    model = ec.models.MoroccoCovid()
    comparison = ec.compare(ec.Problem(model), strategies=["u", "w"])
    vary = {"alpha3": [0.02, 0.05, 0.08, 0.05], "gamma1": [0.4, 0.3, 0.5, 0.95]}
    vary["S"] = [3e7, 4e7, 2e7, 3e7]
    with pytest.warns(ec.EpicoreWarning, match=r"1 of 4 draws failed under some strategy \(.*w: 1"):
        result = comparison.over(vary)
    assert (result.ok.tolist(), result.failed) == ([True, True, True, False], 1)
    for member in range(3):
        alpha3, gamma1, start = (values[member] for values in vary.values())
        drawn = model.replace(alpha3=alpha3, gamma1=gamma1, x0={"S": start})
        run, free = ec.simulate(drawn, controls=comparison["w"].solution.u), ec.simulate(drawn)
        ill = run.x[:, 1:4].sum(axis=1)
        assert result.cost["w"][member] == pytest.approx(run["w"] @ ill[:-1], rel=1e-10)
        assert result.averted["w"][member] == pytest.approx(free.x[:, 1:4].sum() - ill.sum())
    assert result.expected.cost["u"] == pytest.approx(result.cost["u"][:3].mean())
    assert sum(result.probability.values()) == pytest.approx(np.ones(len(result.wtp)))

    again = pickle.loads(pickle.dumps(result))
    assert list(again.to_pandas()) == ["wtp", "frontier", "evpi", "P(none)", "P(u)", "P(w)"]
    assert again.plot(tmp_path / "curves.png").axes[0].get_title() == "3 draws; 1 more failed"
    with pytest.raises(ec.SimulationError, match="1 of 1 draws failed"):
        comparison.over({"gamma1": [5]})


@pytest.mark.parametrize(
    ("vary", "wtp", "message"),
    [
        ({"gian": [1]}, 1, "did you mean 'gain'"),
        ({"gain": [1]}, -1, "wtp must be at least 0"),
        ({"gain": [1]}, [], "wtp must be a number or a list"),
    ],
)
def test_bad_arguments(vary, wtp, message):
    with pytest.raises(ec.InputError, match=message):
        one_choice().over(vary, wtp)


def test_a_start_is_not_taken_for_the_state_at_which_a_problem_resumes():
    later = one_choice(resume=ec.simulate(STOCK, 2))
    with pytest.raises(ec.InputError, match="x is a starting state.* resumes a run at t = 2"):
        later.over({"x": [9, 11]})
    with pytest.raises(ec.InputError, match="x is a starting state"):
        ec.solve_many(later.problem, {"x": [9, 11]})
