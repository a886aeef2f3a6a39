"""Own models against the built-in ones and by their size, and a solve under a bed limit."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import epicore as ec
from bench import cases, formulas
from bench.equations import own_arguments
from bench.harness import Call, Contender, Options, Race, Timing
from bench.optimisers import GAP, Optimisers

LINEAR = 0.67  # a linear cost gives a ratio of 1; a larger model may also leave a level of cache


def as_own(problem: ec.Problem) -> ec.Problem:
    """A built-in model's problem, on the same model written as formulas."""
    return formulas.own_problem(own_arguments(problem.model), problem)


def entries(options: Options) -> Iterator[Race | Timing]:
    members = cases.ensemble_size(options)
    for built_in in cases.problems(options):
        name, own = f"own {built_in.model.name}", as_own(built_in)
        sides = own, built_in, cases.compiled(own)
        ours, peer, native = (
            Contender("built-in", partial(ec.solve, side), lambda best: best.cost) for side in sides
        )
        yield Race("solve", name, replace(ours, name="solve"), peer, GAP, 1 / 1.5, compiled=native)
        ours, peer, native = (cases.ensemble(side, members) for side in sides)
        title, peer = "ensemble, a member and step", replace(peer, name="built-in")
        yield Race(title, name, ours, peer, 1e-10, 1 / 1.3, members * own.steps, native)
        if built_in.model.name == cases.HEADLINE:
            yield from _first_calls(built_in)
            limited = Optimisers(built_in.replace(limits={"H": cases.BEDS}))
            ours, peer = limited.ours(), limited.ipopt()
            yield Race("solve, bed limit", cases.HEADLINE, ours, peer, 10 * GAP, 5)
            yield from _by_size(options)


def _first_calls(built_in: ec.Problem) -> Iterator[Timing]:
    text, name = own_arguments(built_in.model), f"own {built_in.model.name}"
    # No other model of the benchmark has this structure, so its code is made anew each time.
    text["params"] = text["params"] | {"unused": 0}
    for title, use in (("run", lambda p: ec.simulate(p.model)), ("solve", ec.solve)):

        def first(compiled: bool, use: Callable[[ec.Problem], object] = use) -> object:
            problem = formulas.own_problem(text, built_in)
            return use(cases.compiled(problem) if compiled else problem)

        yield Timing(f"text to first {title}", name, partial(first, False), 0.02)
        yield Timing(f"text to first {title}, compiled", name, partial(first, True))


def _by_size(options: Options) -> Iterator[Race]:
    """Equal towns have one cost, so a large ring is raced against small ones of as many states."""
    small, steps = 20, options.size(400, 8)
    unit = formulas.ring_of_towns(small, steps)
    u = cases.probe_controls(unit)

    def from_text(states: int) -> float:
        return formulas.ring_of_towns(states, steps).cost(u)

    for states in options.size((100, 200), (40,)):
        ring, copies = formulas.ring_of_towns(states, steps), states // small
        for title, large_call, small_call in (
            ("text to first cost", partial(from_text, states), partial(from_text, small)),
            ("cost and gradient", partial(ring.gradient, u), partial(unit.gradient, u)),
        ):
            yield Race(
                title,
                f"own, {states} states",
                Contender("one model", large_call),
                Contender(
                    f"{copies} models of {small} states", partial(_repeat, small_call, copies)
                ),
                1e-10,
                LINEAR,
            )


def _repeat(call: Call, times: int) -> object:
    return [call() for _ in range(times)][-1]
