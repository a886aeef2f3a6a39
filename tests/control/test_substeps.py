"""Solves under `rtol`, whose steps are divided."""

from functools import partial

import numpy as np
import pytest
from hard_models import MEASLES, ROBERTSON, sis, sis_exact
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import epicore as ec

TERMS = {"running": {"Dc": 1, "Dcp^2 / 9 + u * infections": 0.1}, "terminal": {"deaths": 2}}


@pytest.mark.parametrize("terms", [{}, TERMS])
def test_a_divided_problem_is_the_finer_one_with_its_controls_tied(terms):
    model, random = ec.models.CovidDiabetes(), np.random.default_rng(0)
    u, effort, beta1 = random.random((10, 3)), random.random(10), random.random(10)
    coarse, fine = (
        ec.Problem(
            model,
            10,
            10 * k,
            effort={"u": effort.repeat(k)},
            schedule={"beta1": beta1.repeat(k)},
            **terms,
        )
        for k in (1, 3)
    )
    cost, gradient = coarse._divided(3).cost_and_gradient(u)
    assert cost == pytest.approx(fine.cost(u.repeat(3, axis=0)), rel=1e-13)
    expected = fine.gradient(u.repeat(3, axis=0)).reshape(10, 3, 3).sum(axis=1)
    assert_allclose(gradient, expected, rtol=1e-12)


def true_cost(best):
    """Of the measles problem's policy, by SciPy."""
    x, h = np.append(best.x[0], 0.0), best.t[1]
    for t, (u,) in zip(best.t, best.u, strict=False):

        def rates(t, x, u=u):
            return [*MEASLES.rates(t, x, 1250, u), 1e4 * x[2] + u**2]

        x = solve_ivp(rates, (t, t + h), x, "DOP853", rtol=1e-10, atol=1e-18).y[:, -1]
    return x[-1]


def test_the_cost_that_is_reported_is_the_policys_true_cost():
    problem = ec.Problem(MEASLES.model, 5, running={"I": 1e4}, effort={"u": 2})
    best = ec.solve(problem)
    assert best.converged
    assert best.problem is problem
    assert best.cost == pytest.approx(10.26, rel=1e-3)
    assert best.cost == pytest.approx(true_cost(best), rel=2e-6)
    assert problem.cost(best.u) == pytest.approx(best.cost, rel=2e-6)
    assert best.costate.shape == best.x.shape == (201, 3)
    assert len(best.history) == best.iterations + 1


def test_chosen_steps_warn_once_under_the_result():
    problem = ec.Problem(MEASLES.model, 5, 300, running={"I": 1e4}, effort={"u": 2})
    for call in (partial(ec.solve, starts=2), ec.compare):
        with pytest.warns(ec.AccuracyWarning, match="300 steps are too coarse") as warned:
            call(problem)
        assert len(warned) == 1


# Under the guess it is slow, and under its best control a hundred times faster.
QUICKENED = ec.Problem(
    ec.Compartmental(
        {"I": 1, "R": 0},
        {"k": 1},
        {"u": (0, 200)},
        {"cures": ("I", "R", "(k + u) * I"), "relapses": ("R", "I", "2 * R")},
    ),
    20,
    running={"I": 100},
    effort={"u": 1e-3},
)


def steady_optimum(k):
    """The cost rate 200 / (k + u + 2) + u^2 / 2000 is least here."""
    return brentq(lambda u: u * (k + u + 2) ** 2 - 2e5, 0, 200)


def test_substeps_follow_the_controls():
    best = ec.solve(QUICKENED)
    assert best.converged
    assert best["u"][100] == pytest.approx(steady_optimum(1), rel=1e-4)
    assert best.error_estimate() <= 1.5e-6


def test_each_member_gets_its_own_substeps():
    ks = np.array([0.3, 5, 50, 400, 1, 1, 2, 90, 3])
    many = ec.solve_many(QUICKENED, {"k": ks})
    assert many.converged.all() and many.accurate.all()
    assert many["u"][:, 100] == pytest.approx(list(map(steady_optimum, ks)), rel=1e-3)
    assert_array_equal(ec.solve_many(QUICKENED, {"k": ks}, threads=2).u, many.u)
    for i in (0, 3):
        assert_array_equal(ec.solve_many(QUICKENED, {"k": ks[i : i + 1]}).u[0], many.u[i])


def test_members_on_chosen_steps_are_marked():
    problem = ec.Problem(sis(), 20, 40, running={"I": 1}, effort={"u": 100})
    with pytest.warns(ec.AccuracyWarning, match="1 of 2 members"):
        assert ec.solve_many(problem, {"beta": [1.5, 5]}).accurate.tolist() == [True, False]


def test_a_problem_that_is_too_stiff_says_so():
    with pytest.raises(ec.SimulationError, match="too stiff"):
        ec.solve(ec.Problem(ROBERTSON.model, 4e4, running={"A": 1}, effort={"u": 1}))
    with pytest.warns(ec.ConvergenceWarning, match="1 failed"):
        many = ec.solve_many(QUICKENED, {"k": [1, 1e8]})
    assert many.ok.tolist() == many.accurate.tolist() == [True, False]
    assert np.isnan(many.u[1]).all() and np.isnan(many.cost[1])


def test_draws_of_a_comparison_are_under_error_control():
    problem = ec.Problem(sis(2), 20, running={"I": 1}, effort={"u": 1})
    betas = np.array([1.5, 13, 60])
    draws = ec.compare(problem, strategies={"half": {"u": 0.5}}).over({"beta": betas})

    def burden(beta):
        return quad(sis_exact, 0, 20, (beta,), points=[0.1, 1], epsabs=1e-10)[0]

    expected = [burden(beta) - burden(beta / 2) for beta in betas]
    assert draws.averted["half"] == pytest.approx(expected, abs=4e-5)
    with pytest.warns(ec.AccuracyWarning, match="1 of 2 members") as warned:
        ec.compare(problem.replace(steps=80)).over({"beta": betas[:2]})
    assert len(warned) == 1


def weighted_by_season(steps, rtol=None):
    """The best control is 1 throughout, at a cost of -200."""
    model = ec.Equations({"x": 1}, {"k": 0}, controls={"u": (0, 1)}, equations={"x": "k * u"})
    running = {"u * x * (1 + cos(6.283185307179586 * t))": -1}
    return ec.Problem(model, 200, steps, running=running, rtol=rtol)


@pytest.mark.parametrize("steps", [25, 50, 100])
def test_a_cost_that_repeats_within_a_step_is_resolved(steps):
    problem = weighted_by_season(steps, 1e-6)
    assert ec.solve(problem).cost == approx(-200, rel=2e-6)
    assert ec.solve_many(problem, {"x": [1, 2]}).cost == approx([-200, -400], rel=2e-6)


def test_chosen_steps_that_miss_the_cost_are_warned_of():
    with pytest.warns(ec.AccuracyWarning, match="the cost or a budget is off"):
        ec.solve(weighted_by_season(50))
    with pytest.warns(ec.AccuracyWarning, match="the cost or a budget is off"):
        assert not ec.solve_many(weighted_by_season(50), {"x": [1, 2]}).accurate.any()
