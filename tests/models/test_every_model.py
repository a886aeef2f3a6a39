"""One suite for every model. test_variants.py runs it on each instruction set."""

import numpy as np
import pytest
from paper_equations import MODELS, equations, wavy_controls
from scipy.integrate import solve_ivp

import epicore as ec

CONTINUOUS = [name for name, model in MODELS.items() if not model.discrete]


@pytest.fixture(params=MODELS)
def model(request):
    return MODELS[request.param]


def mild(model):
    return dict.fromkeys(model.controls, 0.05)


def first_state(model):
    return model.states[0]


def test_rhs_and_jacobian(model):
    random = np.random.default_rng(1)
    size = sum(model.x0.values())
    x, u = size * random.uniform(0.1, 1, len(model.states)), random.random(len(model.controls))
    np.testing.assert_allclose(model.rhs(x, u), equations(model, x, u)[: len(x)], rtol=1e-11)
    by_complex_step = [equations(model, x + 1e-30j * e, u).imag * 1e30 for e in np.eye(len(x))]
    expected = np.array(by_complex_step).T[: len(x)]
    np.testing.assert_allclose(model.jacobian(x, u), expected, rtol=1e-10, atol=1e-14)


def test_states_and_flows_agree_with_scipy(model):
    n, u = len(model.states), list(mild(model).values())
    y = np.array([*model.x0.values(), *np.zeros(len(model.flows))])
    if model.discrete:
        run = ec.simulate(model, 40, controls=mild(model))
        for _ in range(40):
            y = equations(model, y[:n], u) + np.concatenate([np.zeros(n), y[n:]])
    else:
        run = ec.simulate(model, 40, 4000, mild(model))
        y = solve_ivp(
            lambda t, y: equations(model, y[:n], u), (0, 40), y, "DOP853", rtol=1e-12, atol=1e-16
        ).y[:, -1]
    ours = [*run.x[-1], *(count[-1] for count in run.flows.values())]
    np.testing.assert_allclose(ours, y, rtol=1e-8)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_fourth_order_and_its_estimate(name):
    model = MODELS[name]
    runs = [ec.simulate(model, 16, steps, mild(model)) for steps in (128, 256, 8192)]
    size = np.abs(runs[2].x).max(axis=0)
    errors = [
        (np.abs(run.x - runs[2].x[:: 8192 // (len(run.x) - 1)]) / size).max() for run in runs[:2]
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.2)
    assert runs[0].error_estimate() == pytest.approx(errors[0], rel=0.1)


def test_flows_balance(model):
    """With no births and no other deaths, the living and the counted dead keep their sum."""
    closed = dict.fromkeys(("mu", "recruitment", "a", "Omega", "delta2", "I1", "I2"), 0)
    closed |= dict.fromkeys(("Lambda1", "Lambda2", "Lambda3"), 0) | {"immunised": 1}
    model = model.replace(**{name: closed[name] for name in closed if name in model.params})
    run = ec.simulate(model, 30, controls=mild(model))
    living = sum(run[name] for name in model.states if name != "d")
    assert run.flows["deaths"][-1] > 0
    np.testing.assert_allclose(living + run.flows["deaths"], living[0], rtol=1e-12)


def with_everything(model):
    """Weights and a parameter that vary in time, formulas, and flows in both parts of the cost."""
    state, flow, control = model.states[2], model.flows[0], model.controls[0]
    size = sum(model.x0.values())
    return ec.Problem(
        model,
        20,
        running={state: lambda t: 1 + t / 20, flow: 0.5, f"{control} * {state}^2": 1 / size},
        terminal={state: 2, "deaths": 3, f"{flow}^2": 1 / size},
        effort={control: lambda t: size * (1 + t / 10)},
        schedule={"mu": lambda t: 0.02 + 0.001 * t},
    )


@pytest.mark.parametrize("make", [lambda model: ec.Problem(model, 20), with_everything])
def test_gradient_against_finite_differences(model, make):
    problem, random = make(model), np.random.default_rng(2)
    u = wavy_controls(model, problem.steps)
    cost, gradient = problem.cost_and_gradient(u)
    assert cost == problem.cost(u)
    for _ in range(3):
        move = 1e-5 * random.uniform(-1, 1, u.shape)
        slope = (problem.cost(u + move) - problem.cost(u - move)) / 2
        assert abs(slope - (gradient * move).sum()) <= 1e-7 * np.abs(gradient * move).sum()


def test_costate_is_the_derivative_of_the_best_cost(model):
    problem, state = ec.Problem(model, 20), model.states[2]
    best, step = ec.solve(problem, tol=1e-9), 1e-4 * model.x0[state]
    above, below = (
        ec.solve(problem.replace(x0={state: model.x0[state] + change}), tol=1e-9).cost
        for change in (step, -step)
    )
    assert best.costate[0, 2] == pytest.approx((above - below) / (2 * step), rel=1e-5)
    assert list(best.costate[-1]) == [problem.terminal.get(name, 0) for name in model.states]


def variations(model, count):
    spread = np.linspace(0.8, 1.2, count)
    return {"mu": 0.02 * spread, first_state(model): model.x0[first_state(model)] * spread[::-1]}


def member(model, vary, index):
    return model.replace(
        mu=vary["mu"][index], x0={first_state(model): vary[first_state(model)][index]}
    )


def test_ensemble_against_single_runs(model):
    vary, steps = variations(model, 19), 20 if model.discrete else 80
    u = wavy_controls(model, steps)
    runs = ec.simulate_many(model, vary, 20, steps, u, save="all")
    assert runs.ok.all()
    for index in range(19):
        run = ec.simulate(member(model, vary, index), 20, steps, u)
        np.testing.assert_allclose(runs.x[index], run.x, rtol=1e-11)
        for name, counts in run.flows.items():
            np.testing.assert_allclose(runs.flows[name][index], counts, rtol=1e-11)


@pytest.mark.parametrize("make", [lambda model: ec.Problem(model, 20), with_everything])
def test_many_solves_against_single_ones(model, make):
    vary = variations(model, 11)
    del vary["mu"]
    many = ec.solve_many(make(model), vary)
    assert many.converged.all()
    for index in (0, 5, 10):
        start = {name: values[index] for name, values in vary.items()}
        best = ec.solve(make(model).replace(model=model.replace(x0=start)))
        assert many.cost[index] == pytest.approx(best.cost, rel=1e-8)
        np.testing.assert_allclose(many.u[index], best.u, atol=1e-3)
        np.testing.assert_allclose(many.runs.x[index], best.x, atol=1e-3 * best.x.max())


def test_sweep_against_lbfgs(model):
    problem = ec.Problem(model)
    sweep, lbfgs = ec.solve(problem, "sweep"), ec.solve(problem)
    assert sweep.converged
    assert sweep.cost == pytest.approx(lbfgs.cost, rel=1e-9)
    np.testing.assert_allclose(sweep.u, lbfgs.u, atol=1e-3)


def test_resuming_is_exact(model):
    per_day = 1 if model.discrete else 10
    u = wavy_controls(model, 12 * per_day)
    schedule = {"mu": lambda t: 0.02 + 0.001 * t}
    whole = ec.simulate(model, 12, len(u), u, schedule)
    run = ec.simulate(model, 1, per_day, u[:per_day], schedule)
    for day in range(1, 12):
        today = slice(day * per_day, (day + 1) * per_day)
        run = ec.simulate(model, 1, controls=u[today], schedule=schedule, resume=run)
    assert np.array_equal(run.t, whole.t[-per_day - 1 :])
    assert np.array_equal(run.x, whole.x[-per_day - 1 :])
    assert all(run.flows[name][-1] == whole.flows[name][-1] for name in model.flows)


def test_threads_and_chunks_change_no_bit(model):
    vary, problem = variations(model, 77), ec.Problem(model, 10)
    tail = {name: values[5:] for name, values in vary.items()}
    runs = ec.simulate_many(model, vary, 10).x
    assert np.array_equal(ec.simulate_many(model, vary, 10, threads=3).x, runs)
    assert np.array_equal(ec.simulate_many(model, tail, 10).x, runs[5:])
    policies = ec.solve_many(problem, vary).u
    assert np.array_equal(ec.solve_many(problem, vary, threads=3).u, policies)
    assert np.array_equal(ec.solve_many(problem, tail).u, policies[5:])
