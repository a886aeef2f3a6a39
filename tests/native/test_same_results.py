"""Machine code against the tape, through each kind of function that is generated for it."""

import pickle
import warnings

import numpy as np
import pytest
import reference_problems
from grouped_models import by_age, by_place
from hard_models import HARD, sis, sis_exact
from numpy.testing import assert_allclose, assert_array_equal
from random_models import error_of, random_case
from typed_models import own_problem

import epicore as ec

pytest.importorskip("llvmlite")

BUILT_IN = [getattr(ec.models, name) for name in ec.models.__all__]


def ring(towns, discrete=False):
    """Long enough for its functions to be cut into parts."""
    x0, flows = {}, {}
    for i in range(towns):
        x0 |= {f"S{i}": 0.99, f"I{i}": 0.01 * (1 + i) / towns}
        contacts = f"I{i} + 0.1 * I{(i + 1) % towns}"
        flows[f"in{i}"] = f"S{i}", f"I{i}", f"S{i} * (1 - exp(-beta * (1 - u) * ({contacts})))"
        flows[f"out{i}"] = f"I{i}", f"S{i}", f"gamma * (1 + sin(t + {i}) / 9) * I{i}"
    return ec.Compartmental(
        x0, {"beta": 0.4, "gamma": 0.2}, {"u": (0, 1)}, flows, discrete=discrete
    )


MODELS = {
    "16 ages": lambda: by_age(16),
    "3 ages": lambda: by_age(3),
    "37 ages": lambda: by_age(37),
    "places": lambda: by_place(3, 4),
    "many places": lambda: by_place(30, 9),
    "ring of 3": lambda: ring(3),
    "ring of 90": lambda: ring(90),
    "map of 3": lambda: ring(3, True),
    "map of 90": lambda: ring(90, True),
}


@pytest.fixture(scope="module", params=MODELS)
def pair(request):
    model = MODELS[request.param]()
    return model, model.compiled()


def assert_alike(pair, use, rtol=1e-12):
    plain, native = (np.asarray(use(model)) for model in pair)
    assert np.isfinite(plain).all() and plain.any()
    assert_allclose(native, plain, rtol=rtol, atol=rtol * 1e-3 * np.abs(plain).max())


def grid(model):
    return (12, 12) if model.discrete else (12, 48)


def controls(model, steps):
    return np.random.default_rng(0).uniform(0, 0.01, (steps, len(model.controls)))


def test_a_run_with_its_flows(pair):
    def use(model):
        run = ec.simulate(model, *grid(model), controls(model, grid(model)[1]))
        return np.hstack([run.x, *(np.reshape(f, (len(run.t), -1)) for f in run.flows.values())])

    assert_alike(pair, use)


@pytest.mark.parametrize("rtol", [None, 1e-7])
@pytest.mark.parametrize("flows", [False, True])
def test_an_ensemble(pair, flows, rtol):
    def use(model):
        vary = {"beta": model.params["beta"] * np.linspace(0.5, 1.5, 35)}
        runs = ec.simulate_many(model, vary, *grid(model), save=5, flows=flows, rtol=rtol)
        return runs[next(iter(runs.flows))] if flows else runs.x

    assert_alike(pair, use, 1e-9 if rtol else 1e-12)


def test_the_jacobian(pair):
    assert_alike(pair, lambda model: model.jacobian(np.array(list(model.x0.values())) + 0.1, t=2))


def test_a_gradient_through_formulas(pair):
    def use(model):
        flow, state = model.flows[0], model.states[1]
        terms = {"running": {f"sqrt(1 + {flow} * {state})": 1}, "terminal": {flow: 2}}
        problem = ec.Problem(model, *grid(model), **terms)
        return problem.gradient(controls(model, problem.steps))

    assert_alike(pair, use)


def test_the_derivatives_of_a_fit(pair):
    def use(model):
        state, days = model.flows[0], np.arange(1, 13)
        course = ec.simulate(pair[0].replace(beta=1.2 * model.params["beta"]), 12, 12)[state]
        data = {"t": days, "seen": course[1:] * (1 + np.sin(days) / 100)}
        fitted = ec.fit(model, data, ["beta"], observe={"seen": state}, starts=1)
        return fitted.params["beta"], np.std(fitted.draws(8, seed=0)["beta"])

    with warnings.catch_warnings(action="ignore", category=ec.EpicoreWarning):
        assert_alike(pair, use, 1e-6)


@pytest.mark.parametrize("kind", BUILT_IN)
def test_the_papers_models(kind):
    """Hand-written, as formulas in machine code, and built in but compiled."""
    problem = ec.Problem(kind())
    own = own_problem(problem)
    name, value = next((k, v) for k, v in kind().params.items() if k.startswith(("beta", "gamma")))
    vary, expected = {name: value * np.linspace(0.9, 1.1, 70)}, ec.solve(problem)
    for other in (own, problem):
        other = other.replace(model=other.model.compiled())
        assert ec.solve(other).cost == pytest.approx(expected.cost, rel=1e-9)
        runs = [ec.simulate_many(p.model, vary, controls=expected.u) for p in (other, problem)]
        assert_allclose(runs[0].x, runs[1].x, rtol=1e-10)
        flow = problem.model.flows[0]
        if flow in runs[0]:
            assert_allclose(runs[0][flow], runs[1][flow], rtol=1e-10)


@pytest.mark.parametrize("name", ["seir-supply", "tumour", "elimination", "weekly-ramped"])
def test_problems_with_limits_reach_the_reference_cost(name):
    problem, settings = reference_problems.build(name)
    best = ec.solve(problem.replace(model=problem.model.compiled()), **settings)
    assert best.converged
    assert best.cost == pytest.approx(reference_problems.CASES[name]["cost"], rel=1e-5)


@pytest.mark.parametrize("name", HARD)
def test_hard_models_against_scipy(name):
    hard = HARD[name]
    run = ec.simulate(hard.model.compiled(), hard.horizon, rtol=1e-6)
    assert error_of(run.x, hard.exact(run.t)) < 1e-5


@pytest.mark.parametrize("seed", range(12))
def test_random_models_against_scipy(seed):
    case, factors = random_case(seed), [0.8, 1, 1.2]
    options = {"horizon": case.horizon, "schedule": case.schedule, "save": "all"}
    runs = ec.simulate_many(case.model.compiled(), {"factor": factors}, **options)
    for x, factor in zip(runs.x, factors, strict=True):
        assert error_of(x, case.exact(runs.t, factor)) < 1e-5


def test_each_choice_of_what_varies():
    """What is the same in all lanes is read once, so each choice has code of its own."""
    model = ring(2)
    fast, spread = model.compiled(), np.linspace(0.9, 1, 40)
    values = {**model.params, **model.x0}
    for chosen in range(1, 2 ** len(values)):  # more than a model keeps code for
        vary = {k: v * spread for i, (k, v) in enumerate(values.items()) if chosen >> i & 1}
        assert_alike((model, fast), lambda each, vary=vary: ec.simulate_many(each, vary, 2, 8).x)


def test_many_parameters_that_vary_in_turn():
    params = {f"k{i}": 0.01 * (1 + i) for i in range(40)}
    flows = {"out": ("A", None, f"({' + '.join(params)}) * A")}
    model, total = ec.Compartmental({"A": 1}, params, flows=flows).compiled(), sum(params.values())
    for name, value in params.items():
        runs = ec.simulate_many(model, {name: [value, value + 1]}, 0.1, 100)
        assert runs["A"][:, 0] == pytest.approx(np.exp([-0.1 * total, -0.1 * (total + 1)]))


@pytest.mark.parametrize("discrete", [False, True])
def test_failed_members_are_flagged_in_any_lane(discrete, prepared):
    flows = {"out": ("A", "B", "k * min(1, 2 * B / B)"), "in": (None, "B", "sqrt(q)")}
    model = ec.Compartmental({"A": 1, "B": 1}, {"k": 0.1, "q": 1}, flows=flows, discrete=discrete)
    k, q = np.full(70, 0.1), np.ones(70)
    k[[3, 33]], q[[17, 69]] = 0.3, -1
    runs = ec.simulate_many(prepared(model), {"k": k, "q": q}, 4, 4)
    assert np.flatnonzero(~runs.ok).tolist() == [3, 17, 33, 69]
    assert runs["A"][runs.ok, 0] == pytest.approx(0.6)


@pytest.mark.parametrize("formula", ["1 / (x - k)", "min(1, 1 / (x - k)) + 3"])
def test_a_map_does_not_forget_an_infinite_state(formula, prepared):
    equations = {"x": "x + 1", "y": formula, "z": "1 / (1 + y * y)"}
    model = ec.Equations(dict.fromkeys("xyz", 0), {"k": 0}, equations=equations, discrete=True)
    runs = ec.simulate_many(prepared(model), {"k": [0.5, 2, 9]}, 6)
    assert runs.ok.tolist() == [True, formula.startswith("min"), True]


def test_a_dip_below_zero_is_seen_though_the_run_ends_above(prepared):
    flows = {"swing": (None, "A", "-k * cos(t)")}
    model = prepared(ec.Compartmental({"A": 1}, {"k": 1}, flows=flows))
    runs = ec.simulate_many(model, {"k": np.linspace(0.51, 1.5, 34)}, 2 * np.pi, 64)
    assert_array_equal(runs.ok, runs.vary["k"] < 1)


def test_errors_name_the_formula_as_on_the_tape():
    model = ec.Compartmental({"A": 1}, flows={"out": ("A", None, "log(1 - t) * A / 9")})
    messages = []
    for each in (model, model.compiled()):
        with pytest.raises(ec.SimulationError, match="flow 'out'") as error:
            ec.simulate(each, 2, 10)
        messages.append(str(error.value))
    assert messages[0] == messages[1]


def test_analyses():
    model = sis(3.0, infected=["I"]).compiled()
    assert ec.r0(model) == pytest.approx(3)
    assert ec.equilibria(model)[-1]["I"] == pytest.approx(2 / 3)


def test_threads_and_pickles_give_the_same_bits():
    model, vary = sis().compiled(), {"beta": np.linspace(2, 4, 1000)}
    alone = ec.simulate_many(model, vary, 3, 300)
    assert alone["I"][:, 0] == pytest.approx(sis_exact(3, vary["beta"]), rel=1e-7)
    again = pickle.loads(pickle.dumps(model))
    assert_array_equal(ec.simulate_many(again, vary, 3, 300, threads=3).x, alone.x)
