"""Stochastic runs. Answers are means over members, so they agree only within their noise."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import epicore as ec
from bench import formulas
from bench.harness import Contender, Options, Race, Timing
from bench.peers import chance
from epicore._kernels import stochastic

NOISE = 0.03
# The peers' leaps read the rates at a step's start, and so end a few percent off.
FIRST_ORDER = 0.06


def _ours(model: ec.Model, members: int, **options: Any) -> Contender:
    call = partial(ec.simulate_stochastic, model, members, seed=1, **options)
    return Contender("simulate_stochastic", call, lambda runs: runs.final_size().mean)


def _events(ours: Contender) -> int:
    return int(sum(counts.sum() for counts in ours.call().flows.values()))


def entries(options: Options) -> Iterator[Race | Timing]:
    yield from _exact(options)
    yield from _leaping(options)
    yield from _by_size(options)
    yield from _samplers(options)


def _exact(options: Options) -> Iterator[Race]:
    model, members = formulas.sir_in_people(100_000, 1000), options.size(20, 2)
    ours, native = (
        _ours(each, members, horizon=400, method="exact") for each in (model, model.compiled())
    )
    race = partial(Race, "exact, an event", "SIR", ours, tolerance=NOISE, per=_events(ours))
    headline = "exact stochastic SIR, against a Numba loop"
    peer = Contender("Numba", chance.in_numba(model, members))
    yield race(peer, target=1, compiled=native, headline=headline)
    yield race(Contender("rebop", chance.in_rebop(model, members, 400)), target=3, compiled=native)


def _leaping(options: Options) -> Iterator[Race]:
    model, members, steps = formulas.sir_in_people(10**6, 1000), options.size(1000, 8), 400
    grid = {"horizon": 100, "steps": steps, "method": "leap"}
    ours, native = (_ours(each, members, **grid) for each in (model, model.compiled()))
    peer = Contender("NumPy", chance.in_numpy(model, members, 100, steps))
    title, headline = "leaping, a member and step", "leaping SIR, against NumPy across members"
    yield Race(title, "SIR", ours, peer, FIRST_ORDER, 2, members * steps, native, headline)
    two, one = (_ours(model, 4 * members, **grid, threads=threads) for threads in (2, 1))
    yield Race("leaping, two threads", "SIR", two, Contender("one", one.call, one.answer), 0, 1.8)
    model, members, days = formulas.in_people(formulas.by_age(16)), options.size(10, 1), 182
    grid = {"horizon": days, "steps": 4 * days, "method": "leap", "save": 4}
    ours, native = (_ours(each, members, **grid) for each in (model, model.compiled()))
    peer = Contender("epydemix", chance.in_epydemix(model, members, days))
    yield Race(title, "16 ages", ours, peer, FIRST_ORDER, 20, members * 4 * days, native)


def _by_size(options: Options) -> Iterator[Timing]:
    for towns in options.size((2, 20, 200, 2000), (2,)):
        model = formulas.towns_in_people(towns)
        ours = _ours(model, options.size(2000 // towns, 2), horizon=100, method="exact")
        yield Timing("exact, an event", f"chain, {2 * towns} flows", ours.call, per=_events(ours))
    for ages in options.size((4, 16, 64), (4,)):
        model = formulas.in_people(formulas.by_age(ages), 0.03 / ages).replace(x0={"I[0]": 30})
        ours = _ours(model, options.size(2, 1), method="exact")
        yield Timing("exact, an event", f"{ages} ages, all mixing", ours.call, per=_events(ours))
    for name, model in (
        ("SIR, 10 million", formulas.sir_in_people(10**7, 20)),
        ("16 ages, 27 million", formulas.in_people(formulas.by_age(16))),
    ):
        yield Timing("auto, a member", name, _ours(model, 20, horizon=182).call, per=20)


def _samplers(options: Options) -> Iterator[Race]:
    """NumPy keeps its set-up while the parameters repeat, which in a run they never do."""
    key, count = np.arange(3, dtype=np.uint64), options.size(100_000, 20_000)
    random, wobble = np.random.Generator(np.random.SFC64(0)), 1 + 1e-9 * (np.arange(count) % 2)
    for title, n, p, theirs in (
        ("binomial, mean 3", 10**6, 3e-6, partial(random.binomial, 10**6, 3e-6 * wobble)),
        ("binomial, mean 1,000", 10**6, 1e-3, partial(random.binomial, 10**6, 1e-3 * wobble)),
        ("Poisson, mean 1,000", np.inf, 1e3, partial(random.poisson, 1e3 * wobble)),
        ("exponential", 0, 1, partial(random.standard_exponential, count)),
    ):
        ours = Contender("ours", partial(stochastic.sample, key, 0, count, n, p), np.mean)
        yield Race("one number", title, ours, Contender("NumPy", theirs, np.mean), NOISE, per=count)
