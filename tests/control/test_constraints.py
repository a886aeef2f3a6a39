"""Limits, budgets and a map's floors."""

import numpy as np
import pytest
from scipy.optimize import minimize
from test_solve import COVID, random_problem

import epicore as ec

SEIR = ec.Compartmental(
    {"S": 1e6 - 100, "E": 100, "I": 0, "H": 0, "R": 0},
    controls={"u": (0, 0.8)},
    flows={
        "infections": ("S", "E", "0.5*(1-u)*S*I/1e6"),
        "onsets": ("E", "I", "E/5"),
        "admissions": ("I", "H", "0.01*I"),
        "recoveries": ("I", "R", "0.16*I"),
        "discharges": ("H", "R", "0.1*H"),
    },
)


@pytest.mark.parametrize("method", ["lbfgs", "sweep"])
@pytest.mark.filterwarnings("ignore::epicore.AccuracyWarning")  # the peer takes the same steps
def test_slsqp_finds_the_same(method):
    problem = ec.Problem(COVID, 10, 20, limits={"H": 26}, budgets={"u": 0.3})

    def room(flat):
        run = ec.simulate(COVID, 10, 20, flat.clip(0, 1).reshape(20, 3))
        return np.append(26 - run["H"][1:], 0.3 - run["u"].sum() / 2)

    peer = minimize(
        lambda flat: problem.cost(flat.reshape(20, 3)) / 100,
        np.zeros(60),
        method="SLSQP",
        bounds=[(0, 1)] * 60,
        constraints={"type": "ineq", "fun": room},
        tol=1e-11,
    )
    best = ec.solve(problem, method)
    assert best.cost == pytest.approx(100 * peer.fun, rel=1e-6)
    assert best.limits["H"].slack == pytest.approx(room(best.u.ravel())[:-1].min(), abs=1e-10)
    assert best.budgets["u"].slack == pytest.approx(room(best.u.ravel())[-1], abs=1e-10)


@pytest.mark.parametrize(
    ("base", "kind", "formula", "cap"),
    [
        (ec.Problem(COVID), "limits", "H", 25),
        (ec.Problem(COVID), "limits", "deaths", 24),
        (ec.Problem(COVID), "budgets", "v + w", 3),
        (ec.Problem(COVID), "budgets", "infections", 5),
        (ec.Problem(SEIR, 300, 300, effort={"u": 1}), "limits", "H", 3000),
    ],
)
def test_a_shadow_price_is_the_slope_of_the_best_cost(base, kind, formula, cap):
    tighter, best, looser = (
        ec.solve(base.replace(**{kind: {formula: cap * share}})) for share in (0.998, 1, 1.002)
    )
    constraint = getattr(best, kind)[formula]
    assert constraint.met
    assert abs(constraint.slack) <= 1e-6 * cap
    slope = (tighter.cost - looser.cost) / (0.004 * cap)
    assert constraint.shadow_price == pytest.approx(slope, rel=0.01)


def test_a_constraint_that_does_not_bind_costs_nothing():
    best = ec.solve(ec.Problem(COVID, limits={"H": 1000}, budgets={"u": (0, 60)}))
    assert best.cost == pytest.approx(170.12164366382, rel=1e-9)
    assert best.limits["H"].slack == pytest.approx(1000 - best["H"].max())
    assert best.limits["H"].time == best.t[best["H"].argmax()]
    assert best.limits["H"].shadow_price == best.budgets["u"].shadow_price == 0


def test_a_lower_limit_a_moving_limit_and_an_exact_budget():
    cap = np.linspace(30, 12, 260)
    best = ec.solve(ec.Problem(COVID, limits={"Dcp": (1, None), "H": cap}, budgets={"u": (9, 9)}))
    assert best["Dcp"].min() == pytest.approx(1, abs=1.4e-5)
    assert (best["H"][1:] - cap).max() <= 3e-5
    assert best["u"].sum() / 4 == pytest.approx(9, rel=1e-6)


@pytest.mark.parametrize("seed", range(15))
def test_a_limit_that_some_policy_meets_is_met_at_no_more_cost(seed):
    problem = random_problem(seed)
    problem = problem.replace(horizon=min(problem.horizon, 30))
    model, policy = problem.model, {name: sum(ends) / 2 for name, ends in problem.bounds.items()}
    known, free = ec.simulate(model, problem.horizon, problem.steps, policy), ec.solve(problem)
    name = max(model.states, key=lambda name: free[name][1:].max() / known[name][1:].max())
    cap = 1.001 * known[name][1:].max()
    best = ec.solve(problem.replace(limits={name: cap}))
    assert best[name][1:].max() <= cap * (1 + 1e-6)
    assert best.cost <= problem.cost(policy)


def test_an_infeasible_budget_is_named_with_its_shortfall():
    problem = ec.Problem(COVID, bounds={"u": (0.1, 1)}, budgets={"u": 1}, limits={"H": 100})
    with pytest.warns(ec.ConvergenceWarning, match="infeasible: the budget on u fails by 5.5"):
        best = ec.solve(problem)
    assert not best.converged
    assert best.budgets["u"].slack == pytest.approx(1 - 0.1 * 65, rel=1e-5)
    assert not best.budgets["u"].met
    assert best.limits["H"].met


@pytest.mark.parametrize("method", ["lbfgs", "sweep"])
def test_an_infeasible_limit_is_named_with_its_time(method):
    with pytest.warns(ec.ConvergenceWarning, match=r"the limit on H fails by .* at t = 0.25"):
        best = ec.solve(ec.Problem(COVID, 10, limits={"H": 5}), method)
    assert not best.converged


def test_a_map_that_cannot_stay_positive_says_so():
    problem = ec.Problem(ec.models.MoroccoCovid(), 10, bounds={"w": (0.9, 1)}).only("w")
    with pytest.warns(ec.ConvergenceWarning, match="infeasible.*Iw >= 0 fails"):
        best = ec.solve(problem)
    assert not best.converged
    assert not best.floors["Iw"].met


def test_a_map_recovers_from_a_guess_that_turns_it_negative():
    problem = ec.Problem(ec.models.MoroccoCovid(), 20)
    assert ec.solve(problem, guess={"w": 0.7}).cost == pytest.approx(ec.solve(problem).cost)


def test_doses_stop_when_nobody_is_left():
    model = ec.Compartmental({"S": 100, "V": 0}, {}, {"u": (0, 20)}, {"doses": ("S", "V", "u")})
    problem = ec.Problem(model, 10, 100, running={"S": 1})
    with pytest.warns(ec.ConvergenceWarning, match=r"blocked.*\(0, None\)"):
        assert ec.solve(problem)["S"].min() >= -1e-10
    best = ec.solve(problem.replace(limits={"S": (0, None)}))
    assert best.cost == pytest.approx(100 * 5 / 2, rel=1e-5)
    assert best["S"].min() >= -1e-10


def test_many_solves_hold_their_constraints():
    problem = ec.Problem(SEIR, 150, 150, effort={"u": 1}, limits={"H": 3000})
    starts = [10, 100, 1000]
    many = ec.solve_many(problem, {"E": starts}, threads=2)
    assert many["H"].max() <= 3000 * (1 + 1e-6)
    singles = [ec.solve(problem.replace(x0={"E": start})).cost for start in starts]
    np.testing.assert_allclose(many.cost, singles, rtol=1e-5)


@pytest.mark.parametrize("controls", [{}, {"u": (0, 0)}])
def test_with_nothing_to_steer_a_broken_limit_is_infeasible(controls):
    model = ec.Equations({"x": 0}, controls=controls, equations={"x": "1"})
    assert ec.solve(ec.Problem(model, 2, limits={"x": 3})).converged
    with pytest.warns(
        ec.ConvergenceWarning, match="infeasible: the limit on x fails by 1 at t = 2"
    ):
        ec.solve(ec.Problem(model, 2, limits={"x": 1}))


@pytest.mark.parametrize(
    ("kind", "at_zero", "plain"),
    [("limits", {"H - 25": 0}, {"H": 25}), ("budgets", {"w - 0.1": 0}, {"w": 6.5})],
)
def test_a_bound_of_zero_holds_as_any_other(kind, at_zero, plain):
    costs = [ec.solve(ec.Problem(COVID, **{kind: caps})).cost for caps in (at_zero, plain)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)
