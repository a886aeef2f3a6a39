"""Thresholds, folds and branches, against closed forms."""

import math

import numpy as np
import pytest
from model_zoo import deaths, written
from pytest import approx
from scipy.optimize import brentq, minimize_scalar
from textbook_models import (
    INFECTIOUS,
    leaky_vaccine,
    leaky_vaccine_quadratic,
    logistic_map,
    sir,
    sis,
)
from typed_models import own_copy

import epicore as ec
from epicore._model.model import description_of
from epicore.models import CovidDiabetes, MoroccoCovid, SeverityCovid


def test_the_severity_model_bifurcates_forward():
    values = np.linspace(0.01, 0.3, 12)
    found = ec.bifurcation(SeverityCovid(), "beta", values)
    r0 = 3.05395 * values / 0.3
    assert found.r0 == approx(r0, rel=2e-6)
    assert found.critical == approx(0.3 / 3.05395, rel=2e-6)
    assert found.direction == "forward"
    assert found.a < 0 < found.b
    free, endemic = found.branches
    assert list(free.stable) == list(r0 < 1)
    assert list(endemic.values) == list(values[r0 > 1])
    assert endemic.x[:, 0] == approx(0.008 / (0.0192 * r0[r0 > 1]), rel=2e-6)
    assert endemic.stable.all()
    assert found.folds == []


@pytest.mark.parametrize("discrete", [False, True])
def test_the_coefficients_of_sis(discrete):
    # I' = (beta - gamma) I - beta I^2 / N
    found = ec.bifurcation(sis(discrete=discrete), "beta", [0.1, 0.6])
    assert (found.critical, found.a, found.b) == approx((0.25, -2 * 0.25 / 1000, 1), rel=1e-8)


@pytest.mark.parametrize(
    ("model", "name", "values"),
    list(
        zip(
            INFECTIOUS,
            ["beta2", "beta1", "gamma[0]", "beta"],
            [[0, 0.3], [0.1, 0.6], [0.01, 9], [0.01, 1]],
            strict=True,
        )
    ),
)
def test_the_coefficients_give_the_slope_of_the_endemic_branch(model, name, values):
    model = model.replace(beta=0.1) if name == "gamma[0]" else model
    found = ec.bifurcation(model, name, values)
    shift = math.copysign(1e-6 * found.critical, found.b)
    near = model.replace(**{name: found.critical + shift})
    endemic = ec.equilibria(near)[1]
    infected = sum(endemic[state] for state in ec.next_generation(near).states)
    assert infected == approx(-2 * found.b * shift / found.a, rel=1e-4)
    own = ec.bifurcation(own_copy(model), description_of(model).plain_name(name), values)
    assert (own.critical, own.a, own.b) == approx((found.critical, found.a, found.b), rel=1e-7)


def test_a_leaky_vaccine_bifurcates_backward():
    model = leaky_vaccine()
    found = ec.bifurcation(model, "beta", [0.7, 0.9, 1, 1.1, 1.3])
    assert found.critical == approx(1 / 0.8736167734, rel=1e-9)
    assert found.direction == "backward"
    assert min(found.a, found.b) > 0

    def discriminant(beta):
        c, b, a = leaky_vaccine_quadratic(model.replace(beta=beta)).coef
        return b * b - 4 * a * c

    [fold] = found.folds
    assert fold.value == approx(brentq(discriminant, 0.7, 0.9, xtol=1e-14), rel=1e-9)
    _, lower, upper = found.branches
    assert (list(lower.values), list(upper.values)) == ([0.9, 1, 1.1], [0.9, 1, 1.1, 1.3])
    assert (lower.x[1, 2], upper.x[1, 2]) == approx((0.0321119160, 0.2910529738), abs=1e-10)
    assert upper.stable.all()
    assert not lower.stable.any()


def test_along_a_control():
    found = ec.bifurcation(CovidDiabetes(), "u", [1, 0.5, 0, 0.5])
    assert list(found.values) == [0, 0.5, 1]
    assert found.critical == approx(1 - 1 / 2.142064, rel=1e-6)
    assert found.direction == "forward"
    assert found.b < 0


def test_a_threshold_next_to_an_infinite_r0():
    found = ec.bifurcation(sis(), "gamma", [0, 1])
    assert found.r0 == approx([np.nan, 0.5], nan_ok=True)
    assert found.critical == approx(0.5)


def test_without_births_no_branch_starts():
    found = ec.bifurcation(sir(), "beta", [0.1, 0.5])
    assert (found.critical, found.direction) == (approx(0.25), "degenerate")


def test_without_r0_there_are_still_branches():
    found = ec.bifurcation(MoroccoCovid(), "w", [0, 0.5, 1])
    assert np.isnan(found.r0).all()
    assert (found.critical, found.direction, found.a, found.b) == (None,) * 4
    assert list(found.branches[0].stable) == [True, True, False]


def test_the_logistic_map_exchanges_stability():
    r = np.array([0.5, 0.8, 1.2, 2, 2.9, 3.1])
    zero, other = sorted(ec.bifurcation(logistic_map(), "r", r).branches, key=lambda b: b.x[-1, 0])
    assert other.x[:, 0] == approx(1 - 1 / r)
    assert list(zero.stable) == list(r < 1)
    assert list(other.stable) == list((r > 1) & (r < 3))


@pytest.mark.parametrize(
    ("formula", "values", "folds"),
    [
        ("r - x^2", [-1, 0, 0.5, 1], [0]),
        ("r + x - x^3", [-2, -1, -0.2, 0.2, 1, 2], [-2 / 27**0.5, 2 / 27**0.5]),
        ("r - abs(x)", [-1, 0.3, 1], [0]),
        ("r*x - x^3", [-1, 0.3, 1], []),
        ("r*(x - 2) - (x - 2)^3", [-1, 0.3, 1], []),
    ],
)
def test_folds_of_the_normal_forms(formula, values, folds):
    model = ec.Equations({"x": 1}, {"r": 0}, equations={"x": formula})
    assert [fold.value for fold in ec.bifurcation(model, "r", values).folds] == approx(
        folds, abs=1e-9
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_diagram_holds_every_equilibrium(seed):
    flows = (
        ">S: 16; S>E: b*S*I/N; T>E: 0.9*b*T*I/N; E>I: 0.4*b*E*I/N + 0.005*E; I>T: 2*I; I>: 0.1*I"
    ) + deaths("S E I T")
    x0 = {"S": 900, "E": 90, "I": 10, "T": 0}
    model = written(x0, flows, "E I", {"b": 8, "mu": 0.016}, N="S + E + I + T")
    values = np.linspace(2.66616, 26.6616, 10) * (1 + seed * 1e-13)
    found = ec.bifurcation(model, "b", values)

    def b_at(force):
        """The endemic state is linear in the force of infection, b I / N."""
        onset = 0.4 * force + 0.005
        S, I_per_E = 16 / (force + 0.016), onset / 2.116
        T_per_E = 2 * I_per_E / (0.9 * force + 0.016)
        E = force * S / (onset + 0.016 - 0.9 * force * T_per_E)
        return force * (S + E * (1 + I_per_E + T_per_E)) / (E * I_per_E)

    [fold] = found.folds
    assert fold.value == approx(minimize_scalar(b_at, bounds=(1e-3, 1)).fun, rel=1e-8)
    for value in values:
        drawn = [x[2] for branch in found.branches for x in branch.x[branch.values == value]]
        assert sorted(drawn) == approx([p["I"] for p in ec.equilibria(model.replace(b=value))])
