"""Leaps where a rate changes far more quickly than the counts do."""

import math

import numpy as np
import pytest
from in_people import run
from pytest import approx
from scipy import linalg, stats

import epicore as ec


def near(values, mean, bias=0.0):
    return abs(np.mean(values) - mean) < 3.5 * stats.sem(values) + bias * mean


def ward(room):
    """A queue for 1,000 beds, beside a large flow that makes leaps pay."""
    flows = {"in": (None, "H", f"40 * {room}"), "out": ("H", None, "0.1 * H")}
    return ec.Compartmental({"H": 0, "B": 10**8}, flows=flows | {"other": ("B", None, "0.01 * B")})


@pytest.mark.parametrize("room", ["(1000 - H)", "max(1000 - H, 0)", "max(1000 - H, 0 * t)"])
def test_a_capacity_is_never_passed(room):
    # Each bed fills and empties by itself, so the count is binomial.
    runs, taken = run(ward(room), 1000, 5, 10), 40 / 40.1
    assert runs.peak("H").values.max() == 1000
    assert near(runs["H"][:, -1], 1000 * taken)
    assert runs["H"][:, -1].var() == approx(1000 * taken * (1 - taken), rel=0.15)


@pytest.mark.parametrize("method", ["auto", "leap"])
def test_a_stiff_balance_keeps_its_mean_and_spread(method):
    flows = {"in": (None, "N", "50 * max(10000 - N, 0)"), "out": ("N", None, "N")}
    model = ec.Compartmental({"N": 9000}, flows=flows)
    ends, taken = run(model, 1000, 2, 2, method=method, rtol=0.01)["N"][:, -1], 50 / 51
    assert near(ends, 10000 * taken)
    assert ends.std() == approx(math.sqrt(10000 * taken * (1 - taken)), rel=0.15)


def test_a_stock_is_used_up_exactly():
    flows = {"doses": ("S", "V", "min(2000, 100 * max(10000 - V, 0))")}
    runs = run(ec.Compartmental({"S": 10**6, "V": 0}, flows=flows), 300, 10)
    assert (runs["V"][:, -1] == 10000).all()


def switch(rate, people=10**5):
    flows = {"on": ("J", "I", "5 * J"), "off": ("I", "J", "5 * I"), "go": ("S", "V", rate)}
    flows["other"] = "B", None, "0.01 * B"
    return ec.Compartmental({"I": 1, "J": 0, "S": people, "V": 0, "B": 10**8}, flows=flows)


def test_an_impossible_event_never_happens():
    assert not run(switch("0.01 * I * J * S"), 100, 60)["V"].any()


@pytest.mark.parametrize("rtol", [0.01, 1e-3])
@pytest.mark.parametrize(
    ("rate", "off", "on"),
    [("0.02 * I / (0.1 + I)", 0, 0.02 / 1.1), ("0.02 + 0.01 * min(10 * I, 1)", 0.02, 0.03)],
)
@pytest.mark.parametrize("timed", ["", " + 0 * t"])
def test_a_rate_that_reads_a_small_count(rate, off, on, timed, rtol):
    staying = linalg.expm(10 * np.array([[-5 - on, 5], [5, -5 - off]]))[0].sum()
    runs = run(switch(f"({rate}) * S{timed}", 10**4), 400, 10, 2, rtol=rtol)
    assert near(runs["V"][:, -1], 10**4 * (1 - staying), 0.002)


def test_a_rare_event_that_starts_a_fast_flow():
    flows = {"on": ("J", "I", "0.5 * J"), "grow": (None, "X", "I * X"), "go": ("X", None, "X / 20")}
    flows["other"] = "B", None, "0.001 * B"
    model = ec.Compartmental({"J": 1, "I": 0, "X": 200, "B": 10**8}, flows=flows)
    mean = 200 * linalg.expm(3 * np.array([[-0.55, 0.5], [0, 0.95]]))[0].sum()
    assert near(run(model, 4000, 3, 1)["X"][:, -1], mean, 0.005)
