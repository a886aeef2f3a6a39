"""Each built-in model, typed as formulas, is the built-in."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from typed_models import typed, typed_problem

import epicore as ec

MODELS = {
    "covid-diabetes": ec.models.CovidDiabetes(),
    "morocco": ec.models.MoroccoCovid(alpha1=0.4),
    "severity": ec.models.SeverityCovid(gamma_star=(0.1, 0.2, 0.3)),
    "one group": ec.models.DiabetesLifestyle(),
    "three groups": ec.models.DiabetesLifestyle(
        groups=3,
        mu=(0.01, 0.02, 0.04),
        gamma=(0.03, 0.06, 0.09),
        alpha=np.arange(1, 10).reshape(3, 3) / 10,
    ),
    "one strain": ec.models.MultiStrain(phi=[0.3], gamma_strain=[0.1]),
    "three strains": ec.models.MultiStrain(immunised=0.4),
    "five strains": ec.models.MultiStrain(
        phi=np.linspace(0.1, 0.3, 5), gamma_strain=np.linspace(0.05, 0.25, 5)
    ),
}

pytestmark = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def assert_same(actual, expected):
    """To 1e-10 of each column's largest value."""
    size = np.abs(expected).max(axis=0)
    assert np.all(size > 0)
    assert_allclose(actual / size, expected / size, rtol=0, atol=1e-10)


def some_controls(model):
    shape = ec.Problem(model).steps, len(model.controls)
    return np.random.default_rng(0).uniform(0, 0.1, shape)


def test_run_and_flows(model):
    u = some_controls(model)
    own, built_in = ec.simulate(typed(model), controls=u), ec.simulate(model, controls=u)
    assert_same(own.x, built_in.x)
    for flow in model.flows:
        assert_same(own[flow], built_in.flows[flow])


def test_cost_and_gradient(model):
    problem, u = ec.Problem(model), some_controls(model)
    own = typed_problem(problem)
    assert own.cost(u) == pytest.approx(problem.cost(u), rel=1e-10)
    assert_same(own.gradient(u), problem.gradient(u))


def test_jacobian(model):
    x, u = ec.simulate(model).x[-1], some_controls(model)[0]
    assert_allclose(typed(model).jacobian(x, u), model.jacobian(x, u), rtol=1e-10, atol=1e-15)


def test_ensemble(model):
    first = model.states[0]
    vary = {first: model.x0[first] * np.linspace(0.5, 1.5, 37)}
    if "N" in model.params:
        vary["N"] = model.params["N"] * np.linspace(1, 2, 37)
    own, built_in = (ec.simulate_many(each, vary).x[:, 0] for each in (typed(model), model))
    assert_same(own, built_in)


def test_optimum(model):
    problem = ec.Problem(model)
    assert ec.solve(typed_problem(problem)).cost == pytest.approx(ec.solve(problem).cost, rel=1e-8)
