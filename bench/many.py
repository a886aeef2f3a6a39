"""What lanes and threads gain over our own plainer calls."""

from collections.abc import Iterator
from dataclasses import replace

import epicore as ec
from bench import cases
from bench.harness import Contender, Options, Race, timed


def entries(options: Options) -> Iterator[Race]:
    members = options.size(128, 8)
    for problem in cases.problems(options):
        model = problem.model
        ours, loop = cases.solves(problem, members), _loop(problem, members)
        yield Race(
            "many solves, each", model.name, ours, loop, 1e-6, cases.target(model, 3), members
        )
        for title, make, count in (
            ("ensemble on two threads", cases.ensemble, 4 * cases.ensemble_size(options)),
            ("many solves on two threads", cases.solves, 4 * members),
        ):
            one, two = replace(make(problem, count), name="one thread"), make(problem, count, 2)
            yield Race(title, model.name, two, one, 0.0, cases.target(model, 1.8))


def _loop(problem: ec.Problem, members: int) -> Contender:
    ((name, values),) = cases.spread(problem.model, members).items()
    problems, setup = timed(
        lambda: [problem.replace(model=problem.model.replace(**{name: x})) for x in values]
    )
    return Contender("solve in a loop", lambda: [ec.solve(p).cost for p in problems], setup=setup)
