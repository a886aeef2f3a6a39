"""One solve, and one cost with its gradient."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bench import cases
from bench.harness import Array, Contender, Options, Race
from bench.optimisers import GAP, Optimisers


def entries(options: Options) -> Iterator[Race]:
    for problem in cases.problems(options):
        model, field = problem.model, Optimisers(problem)
        ours, lbfgsb = field.ours(), field.lbfgsb()
        yield Race("solve", model.name, ours, field.ipopt(), GAP, cases.target(model, 100))
        yield Race("solve", model.name, ours, lbfgsb, GAP, cases.target(model, 10))
        tol = field.loosest_tol()
        yield Race(
            f"solve, stopped early: tol={tol:.1g}", model.name, field.ours(tol=tol), lbfgsb, GAP
        )
        yield Race("solve", model.name, ours, field.sweep(), GAP, 1.0)

        u, (gradient, setup) = cases.probe_controls(problem), field.gradient
        yield Race(
            "cost and gradient",
            model.name,
            Contender("cost_and_gradient", partial(problem.cost_and_gradient, u), _on_one_scale),
            Contender("compiled CasADi", partial(gradient, u), _on_one_scale, setup),
            1e-10,
            cases.target(model, 2.5),
        )


def _on_one_scale(result: tuple[float, Array]) -> Array:
    """The cost is shared among the steps, lest it hide an error in the gradient."""
    cost, gradient = result
    return np.append(gradient, cost / len(gradient))
