"""Each hand-written kernel and closed form equals what its model's description gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from typed_models import own_copy, own_problem

import epicore as ec
from epicore._model.model import description_of, dynamics_of

MODELS = {
    **{name: getattr(ec.models, name)() for name in ec.models.__all__},
    "morocco": ec.models.MoroccoCovid(alpha1=0.4),
    "severity": ec.models.SeverityCovid(gamma_star=(0.1, 0.2, 0.3)),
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
    own, built_in = ec.simulate(own_copy(model), controls=u), ec.simulate(model, controls=u)
    assert_same(own.x, built_in.x)
    for flow in model.flows:
        assert_same(own[flow], built_in.flows[flow])


def test_cost_and_gradient(model):
    problem, u = ec.Problem(model), some_controls(model)
    own = own_problem(problem)
    assert own.cost(u) == pytest.approx(problem.cost(u), rel=1e-10)
    assert_same(own.gradient(u), problem.gradient(u))


def test_jacobian(model):
    x, u = ec.simulate(model).x[-1], some_controls(model)[0]
    assert_allclose(own_copy(model).jacobian(x, u), model.jacobian(x, u), rtol=1e-10, atol=1e-15)


def test_ensemble(model):
    first = model.states[0]
    vary = {first: model.x0[first] * np.linspace(0.5, 1.5, 37)}
    if "N" in model.params:
        vary["N"] = model.params["N"] * np.linspace(1, 2, 37)
    own, built_in = (ec.simulate_many(each, vary).x[:, 0] for each in (own_copy(model), model))
    assert_same(own, built_in)


def test_optimum(model):
    problem = ec.Problem(model)
    assert ec.solve(own_problem(problem)).cost == pytest.approx(ec.solve(problem).cost, rel=1e-8)


def test_a_copy_is_compiled_and_has_no_closed_forms(model):
    """Or the tests here would compare a model with itself."""
    own, built_in = dynamics_of(own_copy(model)), dynamics_of(model)
    assert own.closed_forms is None
    assert own.kernels.lean[1] == 0 < built_in.kernels.lean[1]


def with_other_rates(model, seed):
    """Every entry of every parameter differs, so that no two can be swapped unseen."""
    random = np.random.default_rng(seed)
    changes = {
        name: np.reshape(dynamics_of(model).params[slot.start : slot.stop], slot.shape)
        * random.uniform(0.5, 1, slot.shape)
        + 1e-3 * random.random(slot.shape)
        for name, slot in description_of(model).slots.items()
    }
    return model.replace(**changes), random


@pytest.mark.parametrize("seed", range(3))
def test_rates_and_their_derivatives_at_random_points(model, seed):
    model, random = with_other_rates(model, seed)
    own, n = own_copy(model), len(model.states)
    x = sum(model.x0.values()) * random.random((8, n))
    u = random.random((8, len(model.controls)))
    rows = [*range(n), *(n + own.flows.index(flow) for flow in model.flows)]
    expected = dynamics_of(own).linearise(x, u)[:, rows]
    error = np.abs(dynamics_of(model).linearise(x, u) - expected)
    assert (error <= 1e-12 * np.abs(expected).max(axis=(0, 1))).all()


@pytest.mark.parametrize("seed", range(3))
def test_closed_forms(model, seed):
    model, random = with_other_rates(model, seed)
    held = dict(zip(model.controls, 0.02 * random.random(len(model.controls)), strict=True))
    closed, searched = (ec.equilibria(each, held) for each in (model, own_copy(model)))
    assert [found.kind for found in closed] == [found.kind for found in searched]
    for one, other in zip(closed, searched, strict=True):
        # The cumulative deaths of a closed form stay at their start.
        kept = [name != "d" for name in model.states]
        assert_allclose(one.x[kept], other.x[kept], rtol=1e-7, atol=1e-9 * one.x.max())
    if not description_of(model).infected:
        return
    if model.discrete:
        model = model.replace(Lambda2=0, Lambda3=0, alpha3=0, alpha1=0.3, gamma1=0.2)
    own = own_copy(model)
    assert dict(ec.r0_parts(model, held)) == pytest.approx(dict(ec.r0_parts(own, held)), rel=1e-7)
    closed, general = (ec.effective_r(ec.simulate(each, controls=held)) for each in (model, own))
    assert_allclose(closed, general, rtol=1e-7)
