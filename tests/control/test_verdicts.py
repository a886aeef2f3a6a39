"""`converged`, `infeasible` and `met` are promises.

The right values are closed forms, or IPOPT's optima on the same grid.
"""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epicore as ec
from epicore._kernels import core

METHODS = ["lbfgs", "sweep"]
TRACING = ec.Compartmental(
    {"S": 0.99, "I": 0.01, "R": 0},
    {"beta": 0.5},
    {"test": (0, 1), "isolate": (0, 1)},
    {
        "infections": ("S", "I", "beta*S*I"),
        "recoveries": ("I", "R", "(0.25 + 0.5*test*isolate)*I"),
    },
)
SADDLE = ec.Problem(TRACING, 100, terminal={"infections": 100}, effort={"test": 1, "isolate": 1})


def at_the_end(cap, steps):
    return np.append(np.full(steps - 1, math.inf), cap)


def integrator(rate, bounds, steps=20, params=None, **terms):
    """x' = rate from 0, for one unit of time."""
    model = ec.Equations({"x": 0}, params or {}, bounds, {"x": rate})
    return ec.Problem(model, 1, steps, **terms)


def shares(names, low=0):
    return dict.fromkeys(names, (low, 1))


def sir_elimination(limits):
    model = ec.Compartmental(
        {"S": 9.9e8, "I": 1e7, "R": 0},
        {"beta": 5e-10},
        {"u": (0, 0.8)},
        {"infections": ("S", "I", "beta*(1-u)*S*I"), "recoveries": ("I", "R", "0.25*I")},
    )
    return ec.Problem(model, 121, 121, running={}, effort={"u": 2}, limits=limits)


def seir_elimination():
    model = ec.Compartmental(
        {"S": 9999900, "E": 100, "I": 0, "R": 0},
        {"beta": 0.8e-7 / 1.1},
        {"u": (0, 0.8)},
        {
            "infections": ("S", "E", "(1-u)*beta*S*I"),
            "onsets": ("E", "I", "E/5.1"),
            "recoveries": ("I", "R", "I/3.3"),
        },
    )
    limits = {"I": at_the_end(10, 150)}
    return ec.Problem(model, 150, 150, running={}, effort={"u": 2}, limits=limits)


def turning_car():
    model = ec.Equations(
        {"a": math.pi / 2, "x": 4, "y": 0},
        controls={"u": (-2, 2), "T": (0.1, 100)},
        equations={"a": "T*u", "x": "T*cos(a)", "y": "T*sin(a)"},
    )
    limits = dict.fromkeys("xy", at_the_end(0, 100))
    guess = {"T": 6, "u": np.repeat([2.0, 0.0], [15, 85])}
    return ec.Problem(model, 1, 100, running={"T": 1}, limits=limits), guess


@pytest.mark.parametrize("substeps", [1, 2])
def test_testing_and_isolating_leave_the_saddle_at_zero(substeps):
    best = ec.solve(SADDLE._divided(substeps))
    assert best.converged
    assert best.cost == pytest.approx(51.067, abs=1e-3)
    assert best.history[0] == pytest.approx(79.02, abs=0.01)
    assert (best.history[-1], len(best.history)) == (best.cost, best.iterations + 1)


def test_a_comparison_sees_what_two_controls_do_together():
    rows = ec.compare(SADDLE)
    assert rows["test+isolate"].objective == pytest.approx(51.067, abs=1e-3)
    assert rows["test"].objective == pytest.approx(79.02, abs=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("rate", "bounds", "effort", "guess", "least"),
    [
        ("-2*u*v", shares("uv"), 1, 0, -1),
        ("2*u*v", shares("uv", -1), 1, 0, -1),
        ("-u*v/2", shares("uv"), 1, 0, 0),  # a true minimum
        ("-2*u*v*w", shares("uvw"), 1, 0, -0.5),
        ("-u*v*w", shares("uvw"), 0, 0, -1),
        ("u*v*w", shares("uvw", -1), 0, 0, -1),
        ("-(1-u)*(1-v)", shares("uv"), 0, 1, -1),
        ("-u^2", shares("u"), 1, 0, -0.5),
        ("u^3", shares("u", -1), 0, 0, -1),
        ("u^4 - 8*u^2", {"u": (None, None)}, 0, 0, -16),
        ("-(u - 1/3)^2", {"u": (0, 2 / 3)}, 0, 0.333333333, -1 / 9),
        ("-2*u*v", shares("uv"), 1, 1e-9, -1),
        ("-2*u*v - w/2", shares("uvw"), 1, 0, -1.125),
        ("-u*v + 9*u*w", shares("uvw"), 0, 0, -1),
        # Two controls that every step of descent keeps equal.
        ("3*u*v - u - v", shares("uv"), 1, 0, -0.5),
    ],
)
def test_saddles_with_a_closed_form(method, rate, bounds, effort, guess, least):
    problem = integrator(rate, bounds, terminal={"x": 1}, effort=dict.fromkeys(bounds, effort))
    best = ec.solve(problem, method, guess)
    assert best.converged
    assert best.cost == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("late", [0, 1])
def test_a_saddle_on_one_step_of_many(late):
    gain = np.where(np.arange(50) == 7, 2.0, 0.5)
    running = {"u*v": -gain, "u": -late * (np.arange(50) >= 25)}
    problem = integrator("u", shares("uv"), 50, running=running, effort={"u": 1, "v": 1})
    # The one step gains 1, and each late step 5/8, at u = 1 and v = 1/2.
    assert ec.solve(problem).cost == pytest.approx(-1 / 50 - late * 0.625 / 2, abs=1e-7)


def test_controls_that_multiply_through_a_state():
    model = ec.Equations({"x": 0, "y": 0}, {}, shares("uv"), {"x": "u", "y": "v*x"})
    problem = ec.Problem(model, 1, 20, terminal={"y": -1})
    assert ec.solve(problem).cost == pytest.approx(-0.5)


@pytest.mark.parametrize(
    ("rate", "names", "budgets", "least"),
    [
        ("-u*v", "uv", {"u + v": 1}, -0.5),
        ("-u - u^2", "u", {"u": 0.5}, -1),  # steps that descent keeps equal
        ("-u - u^2 - v - v^2", "uv", {"u + v": 1}, -2),
    ],
)
def test_saddles_under_a_budget(rate, names, budgets, least):
    best = ec.solve(integrator(rate, shares(names), terminal={"x": 1}, budgets=budgets))
    assert best.converged
    assert best.cost == pytest.approx(least, abs=1e-5)


def test_a_saddle_is_not_converged_when_no_iterations_are_left():
    with pytest.warns(ec.ConvergenceWarning, match="max_iter"):
        assert not ec.solve(SADDLE, max_iter=0).u.any()


def test_each_member_leaves_its_own_saddle():
    gains = np.resize([0.5, 2, 3, 0.9, 5], core.LANES + 3)
    problem = integrator(
        "-c*u*v", shares("uv"), params={"c": 1}, terminal={"x": 1}, effort={"u": 1, "v": 1}
    )
    many = ec.solve_many(problem, {"c": gains})
    assert many.converged.all()
    assert_allclose(many.cost, np.minimum(1 - gains, 0), atol=1e-9)
    assert np.array_equal(many.u[1], ec.solve_many(problem, {"c": gains[1:2]}).u[0])


@pytest.mark.parametrize(
    "limits",
    [
        {"I": at_the_end(1, 121)},
        {"I": np.append(np.full(120, 1e9), 1)},
        {"-I": (-at_the_end(1, 121), None)},
        {"I - 1": at_the_end(0, 121)},
        {"I - 1": np.append(np.full(120, 1e9), 0)},
    ],
)
def test_a_tolerance_follows_the_limit_and_not_the_peak(limits):
    best = ec.solve(sir_elimination(limits))
    assert best.converged
    assert best["I"][-1] <= 1 + 2e-6
    assert best.cost == pytest.approx(24.08992135, rel=1e-6)


def test_a_limit_is_not_met_where_its_cap_is_small():
    problem = sir_elimination({"I": at_the_end(1, 121)}).only()
    with pytest.warns(ec.ConvergenceWarning, match="infeasible.* at t = 121"):
        assert not ec.solve(problem).limits["I"].met


def test_a_cap_of_zero_on_a_population_does_not_follow_its_peak():
    problem = sir_elimination({"I": (0, at_the_end(0, 121))}).only()
    with pytest.warns(ec.ConvergenceWarning, match="infeasible"):
        assert not ec.solve(problem).limits["I"].met


def test_each_side_of_a_limit_has_its_own_tolerance():
    ends = (-at_the_end(-0.5, 20), 1e9)
    best = ec.solve(integrator("u", shares("u"), effort={"u": 2}, limits={"x": ends}))
    assert best.cost == pytest.approx(0.25, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("kind", ["limits", "budgets"])
def test_a_constraint_that_is_zero_under_the_guess(kind, unit):
    spent = "k*x" if kind == "limits" else "k*u"
    terms = {"running": {"(u - 1)^2": 1}, kind: {spent: unit / 4}}
    best = ec.solve(integrator("u", shares("u"), params={"k": unit}, **terms))
    assert best.converged
    assert best.cost == pytest.approx(9 / 16, rel=2e-6)


@pytest.mark.parametrize("substeps", [1, 3])
@pytest.mark.parametrize("formula", ["v*S", "rate", "v*(1 - doses)"])
def test_a_limit_that_reads_a_control_holds_at_the_start_of_a_step(formula, substeps):
    model = ec.Compartmental(
        {"S": 1}, {}, {"v": (0, 5)}, {"doses": ("S", None, "v*S")}, derived={"rate": "v*S"}
    )
    problem = ec.Problem(model, 5, 20, terminal={"S": 1}, limits={formula: 0.1})
    best, left = ec.solve(problem._divided(substeps)), 1.0
    for _ in range(20):
        left *= math.exp(-0.25 * 0.1 / left)
    assert best.converged
    assert best.cost == pytest.approx(left, rel=1e-6)
    assert (best["v"] * best["S"][:-1]).max() <= 0.1 * (1 + 2e-6)
    assert list(best.limits) == [formula]
    assert best.limits[formula].shadow_price > 0


def test_a_limit_that_reads_a_control_holds_at_whichever_end_is_higher():
    model = ec.Equations({"x": 0}, {}, {"u": (0, 1)}, {"x": "1"})
    limits = {"u*(2 + sin(x))": 1, "x": (0.2, None)}  # the second fails at t = 0, which is allowed
    best = ec.solve(ec.Problem(model, 6, 24, running={"u": -1}, limits=limits))
    factor = 2 + np.sin(best.t)
    assert_allclose(best["u"], 1 / np.maximum(factor[:-1], factor[1:]), rtol=1e-5)


def test_a_limit_that_fails_at_the_first_start_says_so():
    problem = integrator("1", {"u": (1, 1)}, limits={"u*(1 - x)": 0.99})
    with pytest.warns(ec.ConvergenceWarning, match="fails by 0.01 at t = 0;"):
        ec.solve(problem)


def test_a_daily_supply_of_vaccine():
    """Biswas, Paiva and de Pinho's mixed constraint."""
    equations = {
        "S": "0.525*N - 0.5*S - 0.001*S*I - u*S",
        "E": "0.001*S*I - E",
        "I": "0.5*E - 0.8*I",
        "N": "0.025*N - 0.2*I",
    }
    model = ec.Equations({"S": 1000, "E": 100, "I": 50, "N": 1165}, {}, shares("u"), equations)
    problem = ec.Problem(model, 20, 200, running={"I": 0.1}, effort={"u": 2}, limits={"u*S": 125})
    assert ec.solve(problem).cost == pytest.approx(33.67842808, rel=1e-6)


@pytest.mark.parametrize("substeps", [1, 2])
def test_a_feasible_bound_is_tried_before_giving_up(substeps):
    best = ec.solve(seir_elimination()._divided(substeps))
    assert best.converged
    assert best.cost == pytest.approx(55.995, rel=1e-4)


def test_each_member_tries_the_bounds():
    problem = seir_elimination()
    many = ec.solve_many(problem, {"E": [100, 10, 100]})
    assert many.converged.all()
    assert_allclose(many.cost[::2], 55.99500337, rtol=1e-6)


def test_only_a_member_that_no_bound_serves_is_infeasible():
    limits = {"x": (-at_the_end(-1, 20), None)}
    problem = integrator("c*u^2", shares("u"), params={"c": 1}, effort={"u": 2}, limits=limits)
    with pytest.warns(ec.ConvergenceWarning, match="1 infeasible"):
        many = ec.solve_many(problem, {"c": [2, 0.9, 4]})
    assert many.status.tolist() == ["converged", "infeasible", "converged"]
    assert_allclose(many.cost[::2], [1 / 2, 1 / 4], rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_limit_that_only_a_product_of_controls_can_meet(method):
    terms = {"limits": {"x": (-at_the_end(-0.25, 20), None)}, "budgets": {"u + v": 1.02}}
    problem = integrator("u*v", shares("uv"), effort={"u": 1, "v": 1}, **terms)
    assert ec.solve(problem, method).cost == pytest.approx(0.25, rel=1e-5)


def test_a_feasible_guess_leads_to_the_optimum():
    problem, guess = turning_car()
    best = ec.solve(problem, guess=guess)
    assert best.converged
    # The car turns on a circle of radius 1/2, and then drives along the tangent to the origin.
    shortest = (math.pi / 2 + math.asin(1 / 7)) / 2 + math.sqrt(12)
    assert best.cost == pytest.approx(shortest, rel=1e-3)


@pytest.mark.parametrize("max_iter", [0, 1, 5, 40])
@pytest.mark.parametrize("method", METHODS)
def test_a_solve_that_is_cut_short_is_no_worse_than_a_feasible_guess(method, max_iter):
    problem, guess = turning_car()
    with pytest.warns(ec.ConvergenceWarning, match="max_iter"):
        best = ec.solve(problem, method, guess, max_iter=max_iter)
    assert best.iterations <= max_iter
    assert best.cost <= problem.cost(guess)
    assert best.x[-1, 1:].max() <= 1e-5


def test_a_feasible_guess_is_not_traded_for_a_worse_optimum():
    # The limit allows u below 0.1 or above 0.8, and the cost pulls a light penalty past the gap.
    terms = {"running": {"(u - 0.6)^2": 1, "exp(-((u - 0.9) / 0.02)^2)": -1}}
    problem = integrator("u", shares("u"), 1, limits={"u*(0.9 - u)": 0.08}, **terms)
    for guess in np.linspace(0.81, 1, 20):
        assert ec.solve(problem, guess=guess).cost <= problem.cost({"u": guess})


@pytest.mark.parametrize("tol", [1.0, 0.3, 0.03])
@pytest.mark.parametrize("name", ec.models.__all__)
def test_a_loose_tolerance_is_met(name, tol):
    best = ec.solve(ec.Problem(getattr(ec.models, name)()), tol=tol)
    assert best.converged and best.residual <= tol
