"""Fit an SIR model to an influenza outbreak, against SciPy's least_squares over odeint.

The counts are the boys in bed at a boarding school in 1978 (BMJ 1978;1:578), from
influenza_1978_school.csv in the folder that EPICORE_CASE_DATA names. Without that folder, they are
a simulated outbreak of the same shape.
"""

import csv
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

import epicore as ec
from bench.harness import Array, Contender, Options, Race, Timing

DAYS = np.arange(1.0, 15.0)  # since the first boy fell ill
TIMES = np.append(0.0, DAYS)
BOYS = 763
GUESS = {"beta": 1.0, "gamma": 0.5}
ACCURACY = 1e-6  # of the estimates, as a share of the larger


def entries(options: Options) -> Iterator[Race | Timing]:
    title, in_bed = _outbreak()
    sir = ec.Compartmental(
        x0={"S": BOYS - 1, "I": 1, "R": 0},
        params=GUESS,
        flows={
            "infections": ("S", "I", f"beta*S*I/{BOYS}"),
            "recoveries": ("I", "R", "gamma*I"),
        },
    )
    ours, native = (
        Contender(
            "fit",
            partial(ec.fit, model, {"t": DAYS, "I": in_bed}, free=list(GUESS)),
            lambda fitted: list(fitted.params.values()),
        )
        for model in (sir, sir.compiled())
    )
    peers = (("odeint", _slopes, 20.0), ("odeint and Numba", numba.njit(_array_slopes), None))
    for name, slopes, target in peers:
        # SciPy gets the loosest power of ten at which its estimates are accurate enough.
        for digits in range(3, 13):
            call = partial(_scipy_fit, in_bed, slopes, 10.0**-digits)
            peer = Contender(f"SciPy, {name} at 1e-{digits}", call, lambda end: end.x)
            headline = "a fit, against least_squares over odeint"
            race = Race(title, "own SIR", ours, peer, ACCURACY, target, 1, native, headline)
            if race.disagreement() <= ACCURACY:
                break
        yield race
    yield Timing(f"{title}, with intervals", "own SIR", lambda: ours.call().intervals)


def _outbreak() -> tuple[str, Array]:
    if folder := os.environ.get("EPICORE_CASE_DATA"):
        lines = Path(folder, "influenza_1978_school.csv").read_text(encoding="utf-8").splitlines()
        return "influenza fit", np.array([float(row["in_bed"]) for row in csv.DictReader(lines)])
    course = _infected(np.array([1.67, 0.44]), _slopes, 1e-12)
    counts = np.random.default_rng(0).negative_binomial(50, 50 / (50 + course))
    return "influenza fit, simulated", counts.astype(np.float64)


def _slopes(x: Array, t: float, beta: float, gamma: float) -> tuple[float, float]:
    susceptible, infected = x.tolist()  # Python's floats are quicker than NumPy's
    infection = beta * susceptible * infected / BOYS
    return -infection, infection - gamma * infected


def _array_slopes(x: Array, t: float, beta: float, gamma: float) -> tuple[float, float]:
    infection = beta * x[0] * x[1] / BOYS
    return -infection, infection - gamma * x[1]


def _infected(rates: Array, slopes: Callable[..., Any], tol: float) -> Any:
    """Without the state R, which nothing reads."""
    return odeint(slopes, [BOYS - 1, 1], TIMES, tuple(rates.tolist()), rtol=tol, atol=tol)[1:, 1]


def _scipy_fit(in_bed: Array, slopes: Callable[..., Any], tol: float) -> Any:
    """From the one guess."""
    return least_squares(lambda rates: _infected(rates, slopes, tol) - in_bed, list(GUESS.values()))
