"""Each result agrees with SciPy, or has warned. EPICORE_RANDOM_MODELS sets how many are drawn."""

import os
import warnings

import numpy as np
import pytest
from random_models import error_of, random_case

import epicore as ec

SEEDS = range(int(os.environ.get("EPICORE_RANDOM_MODELS", "30")))


def outcome(call):
    """The result, or None after an error; and whether it warned."""
    with warnings.catch_warnings(record=True, action="always", category=ec.AccuracyWarning) as seen:
        try:
            return call(), bool(seen)
        except ec.SimulationError:
            return None, False


@pytest.mark.parametrize("seed", SEEDS)
def test_with_no_option_set(seed, record_property):
    case = random_case(seed)
    run, warned = outcome(lambda: ec.simulate(case.model, case.horizon, schedule=case.schedule))
    record_property("error", error := error_of(run.x, case.exact(run.t)))
    record_property("warned", warned)
    assert warned or error <= 3e-6
    runs, _ = outcome(
        lambda: ec.simulate_many(
            case.model, {"factor": [0.7, 1.3]}, case.horizon, None, None, case.schedule, save="all"
        )
    )
    assert runs.ok.all()
    record_property("member", error := error_of(runs.x[1], case.exact(runs.t, 1.3)))
    assert not runs.accurate[1] or error <= 3e-6


@pytest.mark.parametrize("seed", SEEDS)
def test_with_chosen_steps(seed, record_property):
    case = random_case(10**6 + seed, fastest=10)
    steps = int(np.random.default_rng(seed).choice([50, 200, 1000]))
    run, warned = outcome(lambda: ec.simulate(case.model, case.horizon, steps, None, case.schedule))
    record_property("warned", "raised" if run is None else warned)
    if run is None:  # so the advice of the error must work
        run = ec.simulate(case.model, case.horizon, steps, None, case.schedule, rtol=1e-6)
    record_property("error", error := error_of(run.x, case.exact(run.t)))
    assert error > 0.9e-3 if warned else error <= 1.2e-3


@pytest.mark.parametrize("seed", [241, 273])
def test_a_stiff_epidemic_returns_from_below_1e_140(seed):
    case = random_case(seed)
    run = ec.simulate(case.model, case.horizon, schedule=case.schedule)
    assert error_of(run.x, case.exact(run.t)) <= 3e-6
