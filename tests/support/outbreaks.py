"""An SEIR model, and outbreaks of it from an integrator of their own."""

import numpy as np
from scipy.integrate import odeint

import epicore as ec

PEOPLE, FIRST_DAY = 1e7, np.datetime64("2021-03-01")  # a Monday
SEIR = ec.Compartmental(
    x0={"S": PEOPLE, "E": 0, "I": 300, "R": 0},
    params={"beta": 0.3, "gamma": 0.2},
    controls={"u": (0, 0.9)},
    flows={
        "infections": ("S", "E", f"beta * (1 - u) * S * I / {PEOPLE}"),
        "cases": ("E", "I", "E / 4"),
        "recoveries": ("I", "R", "gamma * I"),
    },
    infected=["E", "I"],
)


def states(daily_beta, seeds=300):
    """S, E, I and the cumulative cases, at the start and at the end of each day."""

    def slopes(x, t, beta):
        infections = beta * x[0] * x[2] / PEOPLE
        return -infections, infections - x[1] / 4, x[1] / 4 - 0.2 * x[2], x[1] / 4

    rows, firsts = [[PEOPLE, 0, seeds, 0]], np.flatnonzero(np.diff(daily_beta, prepend=np.nan))
    for first, length in zip(firsts, np.diff(firsts, append=len(daily_beta)), strict=True):
        t = np.arange(length + 1)
        rows += list(odeint(slopes, rows[-1], t, (daily_beta[first],), rtol=1e-10, atol=1e-8)[1:])
    return np.array(rows)


def new_cases(daily_beta, seeds=300):
    return np.diff(states(daily_beta, seeds)[:, 3])


def noisy(means, seed, k=30):
    return np.random.default_rng(seed).negative_binomial(k, k / (k + means + 1e-12))


def drifting(days, seed, drift=0.1, every=7, first=0.3):
    steps = np.random.default_rng(seed).normal(0, drift, -(-days // every))
    return first * np.exp(steps.cumsum() - steps[0]).repeat(every)[:days]


def dated(counts):
    return {"date": FIRST_DAY + np.arange(len(counts)), "new cases": counts}


def fit(counts, free=("beta", "I"), likelihood="negative-binomial", **options):
    return ec.fit(SEIR, dated(counts), free, likelihood, **{"changes": {"beta": 7}} | options)
