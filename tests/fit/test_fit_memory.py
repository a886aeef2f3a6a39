"""A fit's memory grows with its rows, but not with rows times candidates, draws or band points."""

import tracemalloc

import numpy as np
import pytest

import epicore as ec

SIR = ec.Compartmental(
    {"S": 99_900, "I": 100, "R": 0},
    {"beta": 0.4, "gamma": 0.2},
    flows={"infections": ("S", "I", "beta*S*I/1e5"), "recoveries": ("I", "R", "gamma*I")},
)


def fit(rows, **options):
    run, random = ec.simulate(SIR, 100, rows), np.random.default_rng(0)
    data = {"t": run.t[1:]} | {name: random.poisson(run[name][1:]) for name in "SIR"}
    return ec.fit(SIR.replace(beta=0.5), data, ["beta", "gamma", "I"], "poisson", **options)


def with_peak(call):
    """Its result, and the most megabytes that it held."""
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def small():
    """Also imports what fits need, which would count as memory."""
    fitted = fit(100)
    fitted.draws(2, seed=0)
    return fitted


def test_candidates_and_draws(small):
    # The means of 128 candidates alone take 31 MB, and those of 256 probes twice that.
    fitted, peak = with_peak(lambda: fit(10_000, starts=2))
    assert list(fitted.params.values()) == pytest.approx([0.4, 0.2, 100], rel=2e-3)
    assert peak < 50
    draws, peak = with_peak(lambda: fitted.draws(100, seed=0))
    assert draws["beta"].mean() == pytest.approx(0.4, rel=2e-3)
    assert peak < 50


def test_a_band_of_many_points(small):
    run = ec.simulate(SIR, 100, 1000)
    cases = np.random.default_rng(0).poisson(np.diff(run["infections"]))
    fitted = ec.fit(SIR, {"t": run.t[1:], "new_infections": cases}, ["beta"], "poisson")
    (band,), peak = with_peak(fitted._bands)
    low, high = band.observation
    assert ((low <= cases) & (cases <= high)).mean() == pytest.approx(0.96, abs=0.03)
    assert peak < 100


@pytest.mark.parametrize("at_once", [1, 1000])
def test_the_size_of_a_batch_changes_no_deviance(small, monkeypatch, at_once):
    objective = small._objective
    values = np.random.default_rng(0).uniform(0.9, 1.1, (37, 3)) * small._best.values
    values[5, 0] = 1e9  # a run that fails
    monkeypatch.setattr("epicore._fit.descent._MEANS_AT_ONCE", at_once)
    with np.errstate(all="ignore"):
        found = objective.deviances(values)
        expected = objective.deviance(objective.predictor.means(values))
    assert found[5] == np.inf
    np.testing.assert_allclose(found, expected, rtol=1e-12)
