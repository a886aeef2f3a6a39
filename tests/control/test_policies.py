"""`hold`, `max_change`, `peak` and `final` against closed forms, and the solver's hard cases."""

import math
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import epicore as ec
from epicore._control import interior

LINE = ec.Equations({"x": 0}, {}, {"u": (-10, 10)}, {"x": "u"})
SIRS = ec.Compartmental(
    {"S": 999.9, "I": 0.1, "H": 0, "R": 0},
    {"beta": 0.297},
    {"u": (0, 0.75)},
    {
        "infections": ("S", "I", "beta * (1 - u) * S * I / 1000"),
        "recoveries": ("I", "R", "0.14 * I"),
        "admissions": ("I", "H", "0.003 * I"),
        "discharges": ("H", "R", "0.1 * H"),
        "waning": ("R", "S", "R / 200"),
    },
)


@pytest.fixture(params=["recursion", "condensing"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(
        interior, "_WORTH_OF_FEEDBACK", 1e9 if request.param == "recursion" else 1e-9
    )


def solved(problem, **options):
    best = ec.solve(problem, **options)
    assert best.converged, best.status
    return best


def tracking(**terms):
    """u follows t, over 12 steps of a quarter."""
    return ec.Problem(LINE, 3, 12, running={"(u - t)^2": 1}, effort={"u": 0}, **terms)


@pytest.mark.usefixtures("either_way")
class TestClosedForms:
    @pytest.mark.parametrize(
        ("hold", "spans"), [(1, [4, 4, 4]), (1.25, [5, 5, 2]), (3, [12]), (math.inf, [12])]
    )
    def test_a_held_level_is_the_mean_of_its_target(self, hold, spans):
        lengths = np.array(spans) / 4
        best = solved(tracking(hold={"u": hold}))
        assert_allclose(best["u"], np.repeat(lengths.cumsum() - lengths / 2, spans), atol=1e-6)
        assert best.cost == pytest.approx((lengths**3).sum() / 12)

    def test_a_limited_change_and_its_price(self):
        # The levels are 1.5 - c, 1.5 and 1.5 + c, at a cost of 1/4 + 2 (1 - c)^2.
        best = solved(tracking(hold={"u": 1}, max_change={"u": 0.4}))
        assert_allclose(best["u"][::4], [1.1, 1.5, 1.9], atol=1e-6)
        assert best.max_change["u"].shadow_price == pytest.approx(4 * 0.6, rel=1e-5)

    def test_no_change_at_all(self):
        assert_allclose(solved(tracking(max_change={"u": 0}))["u"], 1.5, atol=1e-5)

    @pytest.mark.parametrize("ends", [(3, 3), (3, None), (3, 5)])
    def test_a_final_limit_and_its_price(self, ends):
        best = solved(ec.Problem(LINE, 2, 8, effort={"u": 1}, final={"x": ends}))
        assert_allclose(best["u"], 1.5, rtol=1e-5)
        assert best.final["x"].shadow_price == pytest.approx(1.5, rel=1e-5)
        assert_allclose(best.costate, -1.5, rtol=1e-5)

    def test_a_peak(self):
        # Lowering x + t at the end by 2 v costs v^2, and the end stays the highest while v < 1.
        problem = ec.Problem(LINE, 2, 8, effort={"u": 1}, peak={"x + t": 0.5})
        best = solved(problem)
        assert_allclose(best["u"], -0.5, atol=1e-5)
        assert best.cost == pytest.approx(0.75) == problem.cost(best.u)

    def test_an_equality_at_every_step(self):
        path = np.sin(np.arange(1, 41) / 10)
        best = solved(ec.Problem(LINE, 4, 40, effort={"u": 1}, limits={"x": (path, path)}))
        assert_allclose(best["u"], 10 * np.diff(path, prepend=0), atol=1e-5)


def test_an_epidemic_is_held_exactly_level():
    model = SIRS.replace(x0={"I": 5})
    best = solved(ec.Problem(model, 100, 100, effort={"u": 1}, limits={"I": (5, 5)}))
    middles = (best["S"][1:] + best["S"][:-1]) / 2
    assert_allclose(best["u"], 1 - 143 / (0.297 * middles), rtol=1e-4)


def test_all_of_them_together_against_slsqp(either_way):
    terms = {"effort": {"u": 1}, "peak": {"I": 0.02}, "budgets": {"u": 30}, "final": {"H": 1.5}}
    problem = ec.Problem(SIRS, 120, 60, **terms, hold={"u": 20}, max_change={"u": 0.15})

    def room(z):
        run = ec.simulate(SIRS, 120, 60, {"u": np.repeat(z[:6], 10)})
        ends = [30 - 20 * z[:6].sum(), 1.5 - run["H"][-1]]
        return np.hstack(
            [z[6] - run["I"][1:] / 100, ends, 0.15 + np.outer([1, -1], np.diff(z[:6])).ravel()]
        )

    best = solved(problem)
    peer = minimize(
        lambda z: 10 * z[:6] @ z[:6] + 2 * z[6],
        [0.05] * 6 + [2],
        bounds=[(0, 0.75)] * 6 + [(0, None)],
        constraints={"type": "ineq", "fun": room},
        method="SLSQP",
        options={"ftol": 1e-10},
    )
    assert peer.success and best.cost == pytest.approx(peer.fun, rel=1e-6)


@pytest.mark.parametrize("over", [None, {"beta": np.linspace(0.28, 0.31, 30)}])
@pytest.mark.parametrize(
    ("kind", "key", "cap"),
    [
        ("limits", "H", 1.0),
        ("budgets", "u", 12.0),
        ("final", "R", 450.0),
        ("max_change", "u", 0.02),
    ],
)
def test_a_price_is_the_difference_of_two_solves(kind, key, cap, over):
    def under(cap):
        effort = 200 if kind in ("limits", "final") else 0.2  # so that each constraint binds
        terms = {"running": {"I": 1e-3}, "effort": {"u": effort}, "hold": {"u": 10}}
        terms[kind] = {key: cap}
        return solved(ec.Problem(SIRS, 120, 120, **terms), over=over, tol=1e-8)

    difference = (under(0.999 * cap).cost - under(1.001 * cap).cost) / (0.002 * cap)
    assert difference > 1e-3
    assert getattr(under(cap), kind)[key].shadow_price == pytest.approx(difference, rel=2e-3)


def test_an_infeasible_problem_has_no_prices():
    with pytest.warns(ec.ConvergenceWarning, match="final limit on x fails"):
        best = ec.solve(ec.Problem(LINE, 1, 4, effort={"u": 1}, final={"x": (11, None)}))
    assert math.isnan(best.final["x"].shadow_price)


@pytest.mark.parametrize("effort", [300, 30, 1, 0.01, 0])
def test_morocco_with_all_controls_and_little_effort(effort):
    model = ec.models.MoroccoCovid()
    problem = ec.Problem(model, effort=dict.fromkeys(model.controls, effort))
    best = solved(problem)
    assert best.cost == pytest.approx(problem.cost(best.u), rel=1e-6)
    assert best.cost < solved(problem.only("u", "v")).cost


class TestTwoKindsOfPolicy:
    """A cap at the end is met by suppressing the epidemic, or by letting it run its course."""

    def test_the_cheaper_side_of_the_ridge_is_found(self):
        terms = {"limits": {"H": 2.021}, "final": {"H": 0.02063, "S": (518.5, None)}}
        problem = ec.Problem(SIRS, 240, 120, effort={"u": 0.003}, max_change={"u": 0.075}, **terms)
        assert solved(problem).cost == pytest.approx(0.01275, rel=2e-3)  # IPOPT's, from 0

    def test_a_narrow_window_of_levels_is_not_called_infeasible(self):
        terms = {"limits": {"u * S": 472.5}, "final": {"H": 0.02236}, "hold": {"u": 240}}
        model = SIRS.replace(beta=0.286)
        best = solved(ec.Problem(model, 240, 120, effort={"u": 1}, **terms))
        assert ec.simulate(model, 240, 120, best.u)["H"][-1] == pytest.approx(0.02236, rel=1e-6)

    def test_no_steady_policy_is_cheaper(self):
        terms = {"running": {"infections": 1}, "final": {"H": 0.125}, "hold": {"u": 120}}
        problem = ec.Problem(SIRS, 240, 120, effort={"u": 0.02}, max_change={"u": 0.008}, **terms)
        assert solved(problem).cost <= problem.cost({"u": 0.75})


def test_doing_nothing_is_best_under_a_linear_cost():
    terms = {"running": {"u": 1}, "effort": {"u": 0}, "max_change": {"u": 1e-4}}
    assert solved(ec.Problem(SIRS, 120, 120, **terms)).cost == 0


def test_a_map_ends_with_very_few_infections():
    flows = {
        "infections": ("S", "I", "S * (1 - exp(-0.4 * (1 - u) * I))"),
        "recoveries": ("I", None, "0.3 * I"),
    }
    model = ec.Compartmental({"S": 1, "I": 1e-12}, {}, {"u": (0, 1)}, flows, discrete=True)
    best = solved(ec.Problem(model, 30, effort={"u": 1}, final={"I": 1e-12 * 0.9**30}))
    assert_allclose(best["u"], 0.5, rtol=1e-5)  # each step multiplies I by 1.1 - 0.4 u


def test_planning_again_starts_warm():
    problem = ec.Problem(SIRS, 200, 200, running={"I": 1e-4}, effort={"u": 1}, limits={"H": 1.5})
    first = solved(problem)
    assert solved(problem, guess=first).iterations == 0
    so_far = ec.simulate(SIRS.replace(beta=0.3), 7, 7, first.u[:7])
    later = problem.replace(horizon=193, steps=193, resume=so_far)
    warm, cold = solved(later, guess=first), solved(later)
    assert warm.cost == pytest.approx(cold.cost, rel=1e-6)
    assert warm.iterations < cold.iterations


def test_hundreds_of_inputs():
    """Each of 140 groups must get to its own level, for which a steady push is best."""
    ends = np.linspace(1, 2, 140)
    model = ec.Equations({"x[g]": 0}, {}, {"u[g]": (0, 5)}, {"x": "u"}, groups={"g": 140})
    terms = {"effort": {"u": 1}, "final": {"x": (ends, None)}, "max_change": {"u": 1}}
    with mock.patch.object(interior, "_WORTH_OF_FEEDBACK", 1e9):
        best = solved(ec.Problem(model, 1, 3, **terms))
    assert_allclose(best["u"], np.tile(ends, (3, 1)), rtol=1e-5)


@pytest.mark.parametrize(
    ("horizon", "hold", "steps"), [(100, 7, 400), (1, {"u": 7 / 365, "v": 1 / 12}, 4380)]
)
def test_a_grid_that_nobody_chose_fits_the_holds(horizon, hold, steps):
    model = ec.Equations({"x": 0}, {}, {"u": (0, 1), "v": (0, 1)}, {"x": "u + v"})
    hold = hold if isinstance(hold, dict) else {"u": hold}
    assert ec.Problem(model, horizon, effort={"u": 1}, hold=hold).steps == steps


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"hold": {"u": 0.6}}, "no whole number of the 12 steps.*0.5 or 0.75, or pass steps=15"),
        ({"hold": {"u": 0}}, "must be above 0"),
        ({"hold": {"u": (1, 2)}}, "one number"),
        ({"hold": {"v": 1}}, "'v'"),
        ({"max_change": {"u": -1}}, "must be 0 or more"),
        ({"max_change": {"u": math.nan}}, "max_change"),
        ({"peak": {"x": -1}}, "peak"),
        ({"final": {"x": (2, 1)}}, "final"),
        ({"hold": {"u": 3}, "bounds": {"u": (lambda t: t, lambda t: t + 1)}}, "no one value"),
    ],
)
def test_bad_input(terms, message):
    with pytest.raises(ec.InputError, match=message):
        tracking(**terms)
