"""Fits of models that equal steps do not resolve."""

import math

import numpy as np
import pytest
from hard_models import STIFF
from pytest import approx
from scipy.integrate import solve_ivp

import epicore as ec


@pytest.mark.parametrize("name", STIFF)
def test_a_stiff_model_gives_back_its_parameter(name):
    case = STIFF[name]
    t, true = np.geomspace(case.horizon / 100, case.horizon, 25), 1.3 * case.model.params["k"]
    data = {"t": t, case.model.states[-1]: case.exact(t, k=true)[:, -1]}
    fitted = ec.fit(case.model, data, ["k"])
    assert fitted.converged
    assert fitted.model.params["k"] == approx(true, rel=1e-5)


def test_fifty_years_of_seasons_in_a_schedule():
    def season(t):
        return 1 + 0.08 * math.cos(2 * math.pi * t)

    def rates(t, x):
        cases = 17 * 28.1 * season(t) * x[0] * x[1]
        return [0.02 - cases - 0.02 * x[0], cases - 28.1 * x[1]]

    model = ec.Compartmental(
        {"S": 0.06, "I": 0.001},
        {"R0": 16.5, "g": 27.5, "s": 1},
        flows={
            "births": (None, "S", 0.02),
            "cases": ("S", "I", "R0 * (g + 0.02) * s * S * I"),
            "deaths": ("S", None, "0.02 * S"),
            "removals": ("I", None, "(g + 0.02) * I"),
        },
    )
    t = np.arange(1, 601) / 12
    exact = solve_ivp(rates, (0, 50), [0.06, 0.001], "DOP853", t, rtol=1e-11, atol=1e-16).y[1]
    data = {"t": t, "sick": np.random.default_rng(1).poisson(1e5 * exact)}
    observe = {"sick": "1e5 * I"}
    fitted = ec.fit(model, data, ["R0", "g"], "poisson", observe=observe, schedule={"s": season})
    for name, true in (("R0", 17), ("g", 28.08)):
        low, high = fitted.intervals[name]
        assert low < true < high
        assert fitted.model.params[name] == approx(true, rel=5e-3)
