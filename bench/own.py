"""Own models, and a solve under a bed limit."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import epicore as ec
from bench import cases, formulas
from bench.equations import own_arguments
from bench.harness import Call, Contender, Options, Race, Timing
from bench.optimisers import GAP, Optimisers

LINEAR = 0.67  # a linear cost gives a ratio of 1; a larger model may also leave a level of cache


def entries(options: Options) -> Iterator[Race | Timing]:
    if cases.HEADLINE not in options.models:
        return
    (built_in,) = cases.problems(replace(options, models=(cases.HEADLINE,)))
    text = own_arguments(built_in.model)
    own, field = formulas.own_problem(text, built_in), Optimisers(built_in)
    name = f"own {cases.HEADLINE}"

    yield Timing(
        "text to first run",
        name,
        lambda: ec.simulate(ec.Compartmental(**text), **cases.grid(built_in)),
        0.02,
    )
    yield Timing(
        "text to first solve",
        name,
        lambda: ec.solve(formulas.own_problem(text, built_in)),
        0.02,
    )
    ours = field.ours(own)
    yield Race("solve", name, ours, replace(field.ours(), name="built-in"), GAP, 1 / 5)
    yield Race("solve", name, ours, field.lbfgsb(), GAP, 1.0)

    members = cases.ensemble_size(options)
    ours, peer = (cases.ensemble(problem, members) for problem in (own, built_in))
    title, work = "ensemble, a member and step", members * own.steps
    yield Race(title, name, ours, replace(peer, name="built-in"), 1e-10, 1 / 4, work)

    limited = Optimisers(built_in.replace(limits={"H": cases.BEDS}))
    yield Race("solve, bed limit", cases.HEADLINE, limited.ours(), limited.ipopt(), 10 * GAP, 5)
    yield from _by_size(options)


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
