"""The models, ensembles and problems that the benchmarks share."""

from collections.abc import Iterator

import numpy as np

import epicore as ec
from bench.harness import Array, Options

MODELS = {kind.name: kind for kind in (getattr(ec.models, name) for name in ec.models.__all__)}
HEADLINE = "covid-diabetes"

# The parameter that differs between the members of an ensemble.
VARIED = {
    "covid-diabetes": "beta1",
    "morocco-covid": "beta1",
    "severity-covid": "beta",
    "diabetes-lifestyle": "gamma",
    "multi-strain": "beta",
}


def problems(options: Options) -> Iterator[ec.Problem]:
    """Each model's default problem, or for a smoke test its first few steps."""
    for name in options.models:
        problem = ec.Problem(MODELS[name]())
        if options.smoke:
            problem = problem.replace(horizon=12 * problem.horizon / problem.steps)
        yield problem


def grid(problem: ec.Problem) -> dict[str, float]:
    return {"horizon": problem.horizon, "steps": problem.steps}


def spread(model: ec.Model, members: int) -> dict[str, Array]:
    """A `vary` argument: from half to one and a half times the default, in no order."""
    name = VARIED[model.name]
    return {name: model.params[name] * np.random.default_rng(0).uniform(0.5, 1.5, members)}


def probe_controls(problem: ec.Problem) -> Array:
    """Small controls that differ at every step, under which every model stays positive."""
    return np.random.default_rng(0).uniform(0.01, 0.09, (problem.steps, len(problem.bounds)))


def target(model: ec.Model, headline: float) -> float:
    """On the other models it is enough to be ahead."""
    return headline if model.name == HEADLINE else 1.0
