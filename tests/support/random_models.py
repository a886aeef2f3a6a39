"""Random compartmental models, each with its equations in plain NumPy for SciPy to solve."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epicore as ec


class Case(NamedTuple):
    model: ec.Compartmental
    horizon: float
    schedule: dict
    rates: object  # of (t, x, the factor on transmission)

    def exact(self, t, factor=1.0, rtol=1e-12):
        x0 = np.array(list(self.model.x0.values()))
        # The first cases may come back from almost nothing, so they keep their relative accuracy.
        atol = np.where(np.arange(len(x0)) == 1, 1e-280, 1e-24 * x0.sum())
        for method in ("LSODA", "Radau"):
            found = solve_ivp(
                self.rates,
                (t[0], t[-1]),
                x0,
                method,
                t,
                args=(factor,),
                rtol=rtol,
                atol=atol,
                max_step=self.horizon / 200,
            )
            if found.success and np.isfinite(found.y).all():
                return found.y.T
        pytest.skip("SciPy cannot solve it")


def error_of(x, exact):
    size = np.abs(exact).max(axis=0)
    return (np.abs(x - exact).max(axis=0) / np.maximum(size, 1e-12 * size.max())).max()


def random_case(seed, fastest=1e3):
    """Rates over six orders of magnitude, 1 to 1e9 people, and in half the cases seasons."""
    random = np.random.default_rng(seed)

    def between(low, high):
        return math.exp(random.uniform(math.log(low), math.log(high)))

    n, people, horizon = random.integers(3, 8), between(1, 1e9), round(between(2, 200), 1)
    x0 = np.where(random.random(n) < 0.3, people * random.random(n) / n, 0.0)
    x0[:2] = people, people * between(1e-9, 1e-1)
    # State 0 is susceptible, and the others form a chain with a few more links.
    links = [(i, i + 1) for i in range(1, n - 1)]
    links += [tuple(random.choice(n, 2, replace=False)) for _ in range(random.integers(0, 4))]
    links = [(i, j, between(1e-6 * fastest, fastest)) for i, j in links if (i, j) != (0, 1)]
    turnover = between(1e-3, 1e-1) * (random.random() < 0.5)
    infectious = random.integers(1, min(n - 1, 3))
    leaving = turnover + sum(rate for i, _, rate in links if i == infectious)
    beta = max(leaving, 1e-4 * fastest) * between(0.7, 20)
    kind = random.choice(["none", "none", "formula", "schedule"])
    amplitude, speed = random.uniform(0.05, 0.9) * (kind != "none"), between(3, 100) / horizon

    def season(t):
        return 1 + amplitude * math.cos(speed * t)

    forcing = f"(1 + {amplitude} * cos({speed} * t))" if kind == "formula" else "season"
    flows = {
        f"move{k}": (f"x{i}", f"x{j}", f"{rate} * x{i}") for k, (i, j, rate) in enumerate(links)
    }
    flows |= {f"deaths{i}": (f"x{i}", None, f"{turnover} * x{i}") for i in range(n)}
    flows["births"] = (None, "x0", turnover * people)
    flows["cases"] = ("x0", "x1", f"factor * {beta} * {forcing} * x0 * x{infectious} / {people}")
    matrix = -turnover * np.eye(n)
    for i, j, rate in links:
        matrix[[i, j], i] += -rate, rate

    def rates(t, x, factor):
        change, cases = matrix @ x, factor * beta * season(t) * x[0] * x[infectious] / people
        change[0] += turnover * people - cases
        change[1] += cases
        return change

    start = {f"x{i}": value for i, value in enumerate(x0)}
    model = ec.Compartmental(start, {"factor": 1, "season": 1}, flows=flows)
    return Case(model, horizon, {"season": season} if kind == "schedule" else {}, rates)
