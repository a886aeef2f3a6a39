"""The optimiser on problems outside the reference file, and its verdicts."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize

import epicore as ec

COVID = ec.models.CovidDiabetes()
INFLOWS = ("recruitment", "Lambda1", "Lambda2", "Lambda3", "I1", "I2", "Omega")


def random_problem(seed):
    random = np.random.default_rng(seed)
    strains = int(random.integers(1, 20))
    model = [
        COVID,
        ec.models.MoroccoCovid(alpha1=0.3, gamma1=0.15, alpha2=0.2, gamma2=0.15),
        ec.models.SeverityCovid(),
        ec.models.DiabetesLifestyle(groups=int(random.integers(1, 7))),
        ec.models.MultiStrain(
            phi=random.uniform(0.05, 1, strains) / strains,
            gamma_strain=random.uniform(0.03, 0.25, strains),
        ),
    ][seed % 5]
    population = 1 if model.name == "severity-covid" else 10 ** random.uniform(0, 9)
    scale = population / sum(model.x0.values())

    def near(value):
        return np.array(value) * np.exp(random.uniform(-0.5, 0.5, np.shape(value)))

    params = {
        name: near(value) * (scale if name in INFLOWS else 1)
        for name, value in model.params.items()
        if name not in ("N", "groups")
    }
    model = model.replace(x0={name: near(x) * scale for name, x in model.x0.items()}, **params)
    lows = random.uniform(0, 0.1, len(model.controls)) * random.integers(2)
    bounds = {
        name: (low, low + random.choice([0.01, 0.3, 0.9]))
        for name, low in zip(model.controls, lows, strict=True)
    }
    if model.discrete:
        bounds["w"] = (0, 0.2)  # so that no floor binds, and a bound is the only constraint
    return ec.Problem(
        model,
        round(ec.Problem(model).horizon * random.choice([0.5, 1, 3])),
        effort={name: 10 ** random.uniform(-3, 9) for name in model.controls},
        bounds=bounds,
    )


@pytest.mark.parametrize("seed", range(100))
def test_first_order_optimality(seed):
    problem = random_problem(seed)
    best = ec.solve(problem)
    low, high = np.array(list(problem.bounds.values())).T
    assert best.converged
    assert ((low <= best.u) & (best.u <= high)).all()
    cost, gradient = problem.cost_and_gradient(best.u)
    assert cost == pytest.approx(best.cost, rel=1e-12)
    # The most that any controls could gain, by the exact slope and the effort's own curvature.
    curvature = np.array(list(problem.effort.values())) * problem.horizon / problem.steps
    move = np.clip(best.u - gradient / curvature, low, high) - best.u
    assert -(gradient * move + curvature * move**2 / 2).sum() <= 1e-7 * abs(cost)


@pytest.mark.filterwarnings("ignore::epicore.AccuracyWarning")  # the peer takes the same steps
def test_scipy_finds_the_same_with_weights_and_bounds_that_vary():
    cap = np.linspace(0.6, 0.1, 40)
    problem = ec.Problem(
        COVID,
        20,
        40,
        running={"Dcp": lambda t: math.exp(-0.05 * t)},
        effort={"u": lambda t: 20 + 5 * t, "v": np.linspace(50, 5, 40)},
        bounds={"w": (0.02, cap)},
    )
    high = np.column_stack([np.ones((40, 2)), cap])
    low = np.broadcast_to([0, 0, 0.02], high.shape)

    def cost(flat):
        value, gradient = problem.cost_and_gradient(flat.reshape(40, 3))
        return value, gradient.ravel()

    limits = list(zip(low.ravel(), high.ravel(), strict=True))
    peer = minimize(cost, low.ravel(), jac=True, bounds=limits, method="L-BFGS-B", tol=1e-14)
    best = ec.solve(problem)
    assert best.cost == pytest.approx(peer.fun, rel=1e-9)
    np.testing.assert_allclose(best.u.ravel(), peer.x, atol=1e-4)


@pytest.mark.parametrize("name", ["CovidDiabetes", "SeverityCovid", "DiabetesLifestyle"])
@pytest.mark.filterwarnings("ignore::epicore.AccuracyWarning")
def test_no_effort_gives_a_bang_bang_policy(name):
    model = getattr(ec.models, name)()
    problem = ec.Problem(model, 20, effort=dict.fromkeys(model.controls, 0))
    best = ec.solve(problem)
    gradient = problem.gradient(best.u)
    matters = np.abs(gradient) > 1e-6 * abs(best.cost) / problem.steps
    assert best.converged
    assert matters.any()
    assert np.array_equal(best.u[matters], (gradient < 0)[matters])


@pytest.mark.filterwarnings("ignore::epicore.AccuracyWarning")
def test_iterations_do_not_grow_with_steps():
    counts = [ec.solve(ec.Problem(COVID, steps=steps)).iterations for steps in (130, 13000)]
    assert counts[1] <= counts[0] + 3


def test_only_holds_the_other_controls_at_zero():
    problem = ec.Problem(COVID, bounds={"v": (0.1, 1), "u": (0, 0.05)})
    best = ec.solve(problem.only("u"))
    assert not best["v"].any()
    assert not best["w"].any()
    assert best["u"].max() == 0.05
    assert ec.solve(problem.only()).cost == problem.cost(np.zeros((260, 3)))


def test_history_falls_from_the_guess_to_the_cost():
    problem = ec.Problem(COVID)
    best = ec.solve(problem, guess={"u": 0.5})
    assert best.history[0] == problem.cost({"u": 0.5})
    assert best.history[-1] == best.cost
    assert len(best.history) == best.iterations + 1
    assert (np.diff(best.history) <= 1e-12 * best.cost).all()


def test_a_previous_policy_is_a_guess_on_any_grid():
    best = ec.solve(ec.Problem(COVID))
    assert ec.solve(best.problem, guess=best).iterations == 0
    assert ec.solve(best.problem, guess=best.u).iterations == 0
    finer = ec.Problem(COVID, steps=520)
    assert ec.solve(finer, guess=best).history[0] == finer.cost(best.u.repeat(2, axis=0))


def test_the_rest_of_an_optimal_policy_is_optimal():
    best = ec.solve(ec.Problem(COVID), tol=1e-9)
    so_far = ec.simulate(COVID, 10, 40, best.u[:40])
    rest = ec.solve(ec.Problem(COVID, 55, resume=so_far), tol=1e-9)
    assert rest.t[0] == 10
    np.testing.assert_allclose(rest.u, best.u[40:], atol=1e-7)
    np.testing.assert_allclose(rest.flows["deaths"], best.flows["deaths"][40:], rtol=1e-7)


@pytest.mark.parametrize("method", ["lbfgs", "sweep"])
def test_stopping_short_is_said(method):
    with pytest.warns(ec.ConvergenceWarning, match="max_iter") as caught:
        best = ec.solve(ec.Problem(COVID), method, max_iter=2)
    assert caught[0].filename == __file__
    assert not best.converged
    assert best.iterations == 2
    assert best.residual > 1e-6
    assert best.cost < best.history[0]


def test_a_tolerance_below_rounding_is_not_claimed():
    with pytest.warns(ec.ConvergenceWarning, match="stalled"):
        best = ec.solve(ec.Problem(COVID), tol=1e-20)
    assert best.cost == pytest.approx(170.12164366382, rel=1e-11)


def test_a_cost_with_no_minimum_does_not_converge():
    model = ec.Equations({"x": 0}, controls={"u": (None, None)}, equations={"x": "u"})
    with pytest.warns(ec.ConvergenceWarning):
        assert not ec.solve(ec.Problem(model, 1, 10, terminal={"x": 1})).converged


@pytest.mark.parametrize("effort", [1e6, 1e5, 1e3, 0])
@pytest.mark.filterwarnings("ignore::epicore.ConvergenceWarning")
def test_a_map_never_gains_from_negative_people(effort):
    model = ec.models.MoroccoCovid()
    problem = ec.Problem(model, 30, effort=dict.fromkeys(model.controls, effort))
    best = ec.solve(problem)
    assert ec.simulate(model, 30, controls=best.u).x.min() >= 0
    assert best.cost < problem.cost({"u": 1, "v": 1, "w": 0.1})


def test_a_forgotten_population_is_an_error_and_no_optimum():
    model = ec.Compartmental(
        {"S": 1e8, "I": 10}, controls={"u": (0, 1)}, flows={"new": ("S", "I", "0.3*(1-u)*S*I")}
    )
    with pytest.raises(ec.SimulationError, match=r"too stiff .* / N"):
        ec.solve(ec.Problem(model, 100, running={"I": 1}, effort={"u": 1}))


def test_bounds_past_a_controls_meaning_are_pointed_out():
    problem = ec.Problem(COVID, 0.5, bounds={"u": (0, 1.2)}, effort={"u": 0})
    with pytest.warns(ec.EpicoreWarning, match="u leave"):
        ec.solve(problem)


def test_several_starts_find_the_lower_well():
    model = ec.Equations({"x": 0}, controls={"u": (-1, 2)}, equations={"x": "u"})
    wells = {"(x + 0.5)^2 * (x - 1.5)^2": 1, "x": -0.5}
    problem = ec.Problem(model, 1, 20, terminal=wells, effort={"u": 1e-3})
    assert ec.solve(problem).x[-1, 0] < 0
    assert ec.solve(problem, starts=4).x[-1, 0] > 1.4
    assert ec.solve(problem, starts=[{"u": 1}]).x[-1, 0] > 1.4


def test_a_failing_member_spoils_no_other():
    problem = ec.Problem(COVID)
    with pytest.warns(ec.ConvergenceWarning, match="1 of 3 .* failed"):
        many = ec.solve_many(problem, {"alpha2": [0.66, 500, 0.66]})
    assert many.converged.tolist() == many.ok.tolist() == [True, False, True]
    assert np.isnan(many.cost[1])
    np.testing.assert_allclose(many.cost[::2], 170.12164366382, rtol=1e-9)
    assert many.runs.ok.tolist() == [True, False, True]
