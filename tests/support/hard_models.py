"""Models on which equal RK4 steps go wrong, each with its equations in NumPy for SciPy."""

import math
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import epicore as ec


class Hard(NamedTuple):
    model: ec.Model
    horizon: float
    rates: object  # of (t, x) and the parameters by name

    def exact(self, t, **changes):
        params = {**self.model.params, **changes}
        x0 = np.array(list(self.model.x0.values()))
        found = solve_ivp(
            lambda t, x: self.rates(t, x, **params),
            (0, t[-1]),
            x0,
            "LSODA",
            t,
            rtol=1e-12,
            atol=1e-22 * x0.max(),
        )
        assert found.success
        return found.y.T


def sis(beta=13.0, **options):
    flows = {"in": ("S", "I", "beta * (1 - u) * S * I"), "out": ("I", "S", "I")}
    return ec.Compartmental({"S": 0.99, "I": 0.01}, {"beta": beta}, {"u": (0, 1)}, flows, **options)


def sis_exact(t, beta):
    """The logistic curve."""
    level = 1 - 1 / beta
    return level / (1 + (level / 0.01 - 1) * np.exp((1 - beta) * t))


FAST_SIR = Hard(
    ec.Compartmental(
        {"S": 1 - 1e-6, "I": 1e-6, "R": 0},
        {"k": 10},
        flows={"cases": ("S", "I", "k * S * I"), "recoveries": ("I", "R", "5 * I")},
    ),
    50,
    lambda t, x, k: [-k * x[0] * x[1], (k * x[0] - 5) * x[1], 5 * x[1]],
)
# Robertson (1966), as in Hairer and Wanner, 1996, doi 10.1007/978-3-642-05221-7.
ROBERTSON = Hard(
    ec.Compartmental(
        {"A": 1, "B": 0, "C": 0},
        {"k": 0.04},
        {"u": (0, 1)},
        {
            "slow": ("A", "B", "k * (1 + u) * A"),
            "back": ("B", "A", "1e4 * B * C"),
            "fast": ("B", "C", "3e7 * B^2"),
        },
    ),
    4e4,
    lambda t, x, k: [
        1e4 * x[1] * x[2] - k * x[0],
        k * x[0] - 1e4 * x[1] * x[2] - 3e7 * x[1] ** 2,
        3e7 * x[1] ** 2,
    ],
)
VIRUS = Hard(
    ec.Equations(
        {"T": 1e6, "I": 0, "V": 1e-3},
        {"k": 2.4e-8},
        equations={
            "T": "1e4 - 0.01 * T - k * T * V",
            "I": "k * T * V - 0.7 * I",
            "V": "3e5 * I - 2300 * V",
        },
    ),
    1000,
    lambda t, x, k: [
        1e4 - 0.01 * x[0] - k * x[0] * x[2],
        k * x[0] * x[2] - 0.7 * x[1],
        3e5 * x[1] - 2300 * x[2],
    ],
)
DRUG = Hard(
    ec.Compartmental(
        {"gut": 100, "free": 0, "bound": 0},
        {"k": 0.3},
        flows={
            "absorbed": ("gut", "free", "1.5 * gut"),
            "binding": ("free", "bound", "2e6 * free"),
            "release": ("bound", "free", "1e6 * bound"),
            "cleared": ("free", None, "k * free"),
        },
    ),
    48,
    lambda t, x, k: [
        -1.5 * x[0],
        1.5 * x[0] - (2e6 + k) * x[1] + 1e6 * x[2],
        2e6 * x[1] - 1e6 * x[2],
    ],
)


def _measles(t, x, k, u=0.0):
    cases = k * (1 + 0.1 * math.cos(2 * math.pi * t)) * x[0] * x[2]
    return [0.02 * (1 - u - x[0]) - cases, cases - 45.645 * x[1], 45.625 * x[1] - 73.02 * x[2]]


MEASLES = Hard(
    ec.Equations(
        {"S": 0.1, "E": 1e-4, "I": 1e-4},
        {"k": 1250},
        {"u": (0, 0.9)},
        {
            "S": "0.02 * (1 - u - S) - cases",
            "E": "cases - 45.645 * E",
            "I": "45.625 * E - 73.02 * I",
        },
        derived={"cases": "k * (1 + 0.1 * cos(2 * pi * t)) * S * I"},
    ),
    5,
    _measles,
)
STIFF = {"Robertson": ROBERTSON, "virus": VIRUS, "drug": DRUG}
HARD = {"fast SIR": FAST_SIR, "measles": MEASLES, **STIFF}
