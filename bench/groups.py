"""Models with groups: by age, and by place and age."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.integrate import odeint

import epicore as ec
from bench import cases, formulas
from bench.harness import Array, Contender, Options, Race, Timing
from bench.peers import by_age


def entries(options: Options) -> Iterator[Race | Timing]:
    ages, places = options.size((16, 100), (3, 2))
    model, name = formulas.by_age(ages), f"{ages} ages"
    yield Timing("text to first run", name, lambda: ec.simulate(formulas.by_age(ages)), 0.02)
    yield from _run_races(model, name)
    yield from _ensemble_races(model, name, options.size(1024, by_age.LANES))

    def sensitivity() -> object:
        fresh = model.replace()
        return ec.r0(fresh), ec.elasticities(fresh)

    yield Timing("R0 and all its elasticities", name, sensitivity, 0.1)
    large, name = formulas.by_place(places, ages), f"{places} places, {ages} ages"
    yield Timing("a year's run", name, partial(ec.simulate, large), 1.0)
    yield Timing("R0", name, lambda: ec.r0(formulas.by_place(places, ages)), 5.0)


def _run_races(model: ec.Model, name: str) -> Iterator[Race]:
    run, rates = ec.simulate(model), by_age.for_odeint(model)
    start = run.x[0]

    def integrate(tol: float) -> Array:
        return odeint(rates, start, run.t, rtol=tol, atol=tol * start[start > 0].min())

    def error(x: Array) -> float:
        return (np.abs(x - exact).max(axis=0) / exact.max(axis=0)).max()

    exact = integrate(1e-13)
    tol = next(tol for tol in np.logspace(-4, -13, 37) if error(integrate(tol)) <= error(run.x))
    ours, native = (
        Contender("simulate", partial(ec.simulate, each), lambda run: run.x)
        for each in (model, model.compiled())
    )
    peer = Contender("odeint, equations in Numba", partial(integrate, tol))
    headline = "16 ages: one run, against odeint over Numba"
    yield Race(f"one run, to {error(run.x):.0e}", name, ours, peer, 1e-6, 1, 1, native, headline)


def _ensemble_races(model: ec.Model, name: str, members: int) -> Iterator[Race]:
    problem = ec.Problem(model, steps=364)
    ours, native = (cases.ensemble(each, members) for each in (problem, cases.compiled(problem)))
    title, work = "ensemble, a member and step", members * problem.steps
    for way, lanes in (("member by member", 1), ("members innermost", by_age.LANES)):
        finals = by_age.ensemble(model, problem.steps, lanes)
        peer = Contender(f"Numba, {way}", partial(finals, cases.spread(model, members)["beta"]))
        headline = "16 ages: an ensemble, against Numba"
        yield Race(title, name, ours, peer, 1e-9, 1.0, work, native, headline)
