"""Published and closed-form optima, reached with default settings."""

import math

import numpy as np
import pytest

import epicore as ec

SIR = ec.Compartmental(
    x0={"S": 0.99, "I": 0.01, "R": 0},
    params={"beta": 0.5, "gamma": 0.25},
    controls={"u": (0, 0.5)},
    flows={"infections": ("S", "I", "beta*(1-u)*S*I"), "recoveries": ("I", "R", "gamma*I")},
)


def steered(equations, x0, bounds):
    return ec.Equations(x0, controls={"u": bounds}, equations=equations)


def test_two_strain_tuberculosis():
    """Jung, Lenhart and Feng's model; Betts publishes 5152.0731 in continuous time."""
    model = ec.Equations(
        x0={"S": 19000, "T": 250, "L1": 9000, "I1": 1000, "L2": 500, "I2": 250},
        params={"N": 30000, "mu": 0.0143},
        controls={"u1": (0.05, 0.95), "u2": (0.05, 0.95)},
        equations={
            "S": "429 - 13*S*I1/N - 0.029*S*I2/N - mu*S",
            "T": "2*u1*L1 - mu*T + (1 - 0.5*(1-u2))*I1 - 13*T*I1/N - 0.029*T*I2/N",
            "L1": "13*(S+T)*I1/N - (mu + 0.5 + 2*u1)*L1 + 0.4*(1-u2)*I1 - 0.029*L1*I2/N",
            "I1": "0.5*L1 - (mu + 1)*I1",
            "L2": "0.1*(1-u2)*I1 - (mu + 1)*L2 + 0.029*(S + L1 + T)*I2/N",
            "I2": "L2 - mu*I2",
        },
    )
    best = ec.solve(ec.Problem(model, 5, 500, running={"L2 + I2 + 25*u1^2 + 250*u2^2": 1}))
    assert best.cost == pytest.approx(5152.0759, abs=1e-4)


def test_lockdown_on_a_budget():
    """From epirecipes; the figure is IPOPT's on this grid."""
    best = ec.solve(ec.Problem(SIR, 100, 1000, terminal={"infections": 1}, budgets={"u": 10}))
    assert best.cost == pytest.approx(0.594903, abs=1e-6)
    locked = best.t[:-1][best["u"] > 0.25]
    assert (locked[0], locked[-1]) == pytest.approx((14, 34), abs=0.5)
    assert len(locked) == 200


@pytest.mark.parametrize("unit", [1e-7, 1, 1e7])
def test_hagers_example_in_any_unit(unit):
    model = ec.Equations(
        {"x": 1},
        {"unit": unit},
        {"v": (None, None)},
        {"x": "x/2 + u"},
        derived={"u": "v * unit"},
    )
    best = ec.solve(ec.Problem(model, 1, 1000, running={"1.25*x^2 + x*u + u^2": 0.5}))
    assert best.cost == pytest.approx(math.tanh(1) / 2, rel=1e-6)


@pytest.mark.parametrize("cost", [{"effort": {"u": 2}}, {"running": {"u^2": 1}}])
def test_a_one_sided_bound(cost):
    model = steered({"x": "x + u"}, {"x": 0}, (None, 5))
    best = ec.solve(ec.Problem(model, 4, 1000, terminal={"x": -1}, **cost))
    assert -best.cost == pytest.approx(192.930377, rel=1e-6)
    middles = best.t[:-1] + 0.002
    np.testing.assert_allclose(best["u"], np.minimum(5, np.exp(4 - middles) / 2), rtol=1e-3)


def test_a_singular_arc():
    """Run to 0 at full speed and stay there: the integral of (1 - t)^2 up to 1."""
    best = ec.solve(ec.Problem(steered({"x": "u"}, {"x": 1}, (-1, 1)), 2, running={"x^2": 1}))
    assert best.cost == pytest.approx(1 / 3, rel=1e-7)
    np.testing.assert_allclose(best["u"][110:], 0, atol=1e-2)


def test_a_harvest_holds_the_stock_at_its_largest_yield():
    model = steered({"x": "x*(1-x) - u*x"}, {"x": 0.3}, (0, 1))
    best = ec.solve(ec.Problem(model, 10, running={"u*x": -1}))
    np.testing.assert_allclose(best["x"][60:140], 0.5, atol=1e-5)
    np.testing.assert_allclose(best["u"][60:140], 0.5, atol=1e-3)


def test_bryson_and_denhams_limit():
    """With x <= 1/9 the least cost is 4 / (9 limit), and so the shadow price 4 / (9 limit^2)."""
    model = steered({"x": "v", "v": "u"}, {"x": 0, "v": 1}, (None, None))
    at_end = np.append(np.full(599, math.inf), 0.0)
    limits = {"x": 1 / 9, "x + 0": (-at_end, at_end), "v + 1": (-at_end, at_end)}
    best = ec.solve(ec.Problem(model, 1, 600, effort={"u": 1}, limits=limits))
    assert best.cost == pytest.approx(4, rel=1e-4)
    assert best.limits["x"].shadow_price == pytest.approx(36, rel=1e-3)


def test_a_least_cost_of_zero():
    model = steered({"x": "u"}, {"x": 0}, (-1, 1))
    assert ec.solve(ec.Problem(model, 2, terminal={"(x - 1)^2": 1})).cost < 1e-16
