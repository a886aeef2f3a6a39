"""The models, ensembles and problems that the benchmarks share."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import epicore as ec
from bench.harness import Array, Call, Contender, Options

MODELS = {kind.name: kind for kind in (getattr(ec.models, name) for name in ec.models.__all__)}
VARIED = {  # the parameter that an ensemble varies
    "covid-diabetes": "beta1",
    "morocco-covid": "beta1",
    "severity-covid": "beta",
    "diabetes-lifestyle": "gamma",
    "multi-strain": "beta",
    "by age": "beta",
}
HEADLINE = "covid-diabetes"
BEDS = 25  # a limit on its H that binds


def problems(options: Options) -> Iterator[ec.Problem]:
    """Each model's default problem, or for a smoke test its first few steps."""
    for name in options.models:
        problem = ec.Problem(MODELS[name]())
        if options.smoke:
            problem = problem.replace(horizon=12 * problem.horizon / problem.steps)
        yield problem


def compiled(problem: ec.Problem) -> ec.Problem:
    return problem.replace(model=problem.model.compiled())


def one_run(problem: ec.Problem) -> Contender:
    simulate = partial(ec.simulate, problem.model, **grid(problem))
    return Contender("simulate", simulate, lambda run: run.x)


def gradient(call: Call, name: str = "cost_and_gradient", setup: float | None = None) -> Contender:
    """The cost is shared among the steps, lest it hide an error in the gradient."""
    return Contender(name, call, lambda both: np.append(both[1], both[0] / len(both[1])), setup)


def grid(problem: ec.Problem) -> dict[str, float]:
    return {"horizon": problem.horizon, "steps": problem.steps}


def spread(model: ec.Model, members: int) -> dict[str, Array]:
    """A `vary` argument: from half to one and a half times the default, in no order."""
    name = VARIED[model.name]
    return {name: model.params[name] * np.random.default_rng(0).uniform(0.5, 1.5, members)}


def ensemble_size(options: Options) -> int:
    return options.size(16_384, 64)


def ensemble(problem: ec.Problem, members: int, threads: int = 1) -> Contender:
    """Final states, on the problem's grid."""
    vary = spread(problem.model, members)
    call = partial(ec.simulate_many, problem.model, vary, **grid(problem), threads=threads)
    return Contender("simulate_many", call, lambda runs: runs.x[:, -1])


def solves(problem: ec.Problem, members: int, threads: int = 1) -> Contender:
    call = partial(ec.solve_many, problem, spread(problem.model, members), threads=threads)
    return Contender("solve_many", call, lambda many: many.cost)


def daily_resume(model: ec.Model) -> Call:
    """One more unit of time under a new control, as a pipeline asks for it."""
    so_far = ec.simulate(model, horizon=1)
    return partial(ec.simulate, model, horizon=1, controls={model.controls[0]: 0.3}, resume=so_far)


def probe_controls(problem: ec.Problem) -> Array:
    """Small controls that differ at every step, under which every model stays positive."""
    return np.random.default_rng(0).uniform(0.01, 0.09, (problem.steps, len(problem.bounds)))


def target(model: ec.Model, headline: float) -> float:
    """On the other models it is enough to be ahead."""
    return headline if model.name == HEADLINE else 1.0
