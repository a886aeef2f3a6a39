"""One solve, and one cost with its gradient."""

from collections.abc import Iterator
from functools import partial

from bench import cases
from bench.harness import Options, Race
from bench.optimisers import GAP, Optimisers
from bench.own import as_own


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
        fast = cases.compiled(own := as_own(problem))
        yield Race(
            "solve",
            f"own {model.name}",
            field.ours(own),
            lbfgsb,
            GAP,
            1.0,
            compiled=field.ours(fast),
            headline="own models: a solve, against compiled CasADi under L-BFGS-B",
        )

        u, (gradient, setup) = cases.probe_controls(problem), field.gradient
        peer = cases.gradient(partial(gradient, u), "compiled CasADi", setup)
        ours, typed, native = (
            cases.gradient(partial(each.cost_and_gradient, u)) for each in (problem, own, fast)
        )
        yield Race("cost and gradient", model.name, ours, peer, 1e-10, cases.target(model, 2.5))
        yield Race("cost and gradient", f"own {model.name}", typed, peer, 1e-10, compiled=native)
