"""The final states of an ensemble, for each member and step."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import epicore as ec
from bench import cases
from bench.equations import Plain
from bench.harness import Array, Contender, Options, Race, timed
from bench.peers import jitted, xla

# By name: the peer, and the target on the headline model.
PEERS = {
    "Numba, member by member": (
        jitted.member_by_member,
        {"avx512": 12, "avx2": 6, "baseline": 1}[ec.variant],
    ),
    "Numba, members innermost": (jitted.members_innermost, 1.0),
    "Numba, members innermost, by stage": (jitted.stage_by_stage, 1.0),
    "JAX": (xla.ensemble, 4),
}


def entries(options: Options) -> Iterator[Race]:
    members = cases.ensemble_size(options)
    # Compiling is slow, so a smoke test takes two models: by default, one of each kind of time.
    for problem in islice(cases.problems(options), options.size(None, 2)):
        model, ours = problem.model, cases.ensemble(problem, members)
        (values,) = cases.spread(model, members).values()
        for name, (make, headline) in PEERS.items():
            if model.discrete and make is jitted.stage_by_stage:
                continue
            peer = _compiled(name, make(Plain(problem)), values)
            target, work = cases.target(model, headline), members * problem.steps
            yield Race("ensemble, a member and step", model.name, ours, peer, 1e-9, target, work)


def _compiled(name: str, finals: Callable[[Array], Array], values: Array) -> Contender:
    call = partial(finals, values)
    first, second = timed(call)[1], timed(call)[1]
    return Contender(name, call, setup=first - second)
