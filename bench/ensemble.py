"""The final states of an ensemble, for each member and step."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import epicore as ec
from bench import cases
from bench.equations import Plain
from bench.harness import Array, Contender, Options, Race, timed
from bench.own import as_own
from bench.peers import jitted, xla

VECTORISED = {
    "Numba, members innermost": jitted.members_innermost,
    "Numba, members innermost, by stage": jitted.stage_by_stage,
}
# By name: the peer, and the target on the headline model.
OTHERS = {
    "Numba, member by member": (
        jitted.member_by_member,
        {"avx512": 12, "avx2": 6, "baseline": 1}[ec.variant],
    ),
    "JAX": (xla.ensemble, 4),
}


def entries(options: Options) -> Iterator[Race]:
    members = cases.ensemble_size(options)
    # Compiling is slow, so a smoke test takes two models: by default, one of each kind of time.
    for problem in islice(cases.problems(options), options.size(None, 2)):
        model, own = problem.model, as_own(problem)
        ours, typed, native = (
            cases.ensemble(each, members) for each in (problem, own, cases.compiled(own))
        )
        (values,) = cases.spread(model, members).values()
        race = partial(
            Race, "ensemble, a member and step", tolerance=1e-9, per=members * problem.steps
        )
        for name, (make, target) in OTHERS.items():
            peer = _compiled(name, make(Plain(problem)), values)
            yield race(model.name, ours, peer, target=cases.target(model, target))
        for name, make in VECTORISED.items():
            if not (model.discrete and make is jitted.stage_by_stage):
                peer = _compiled(name, make(Plain(problem)), values)
                yield race(model.name, ours, peer, target=1.0)
                headline = "own models: an ensemble, against vectorised Numba"
                yield race(f"own {model.name}", typed, peer, compiled=native, headline=headline)


def _compiled(name: str, finals: Callable[[Array], Array], values: Array) -> Contender:
    call = partial(finals, values)
    first, second = timed(call)[1], timed(call)[1]
    return Contender(name, call, setup=first - second)
