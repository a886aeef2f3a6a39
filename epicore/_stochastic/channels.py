"""A model's flows as channels, each of which moves one person between two entries of its states."""

from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epicore._base.errors import InputError
from epicore._model.description import Description
from epicore._model.expansion import expanded
from epicore._model.scope import Scope

if TYPE_CHECKING:
    from epicore._kernels.core import Tape


class Channels(NamedTuple):
    """In the order of their sources. The number of states stands for the outside."""

    names: tuple[str, ...]
    sources: NDArray[np.intp]
    targets: NDArray[np.intp]
    infects: NDArray[np.bool_]  # which are new infections
    shares: NDArray[np.intc]  # rows of a channel, a counted flow, and how many times it counts
    tape: "Tape"  # whose outputs are the rates


def channels_of(description: Description) -> Channels:
    if description.equations or not any(
        source or to for source, to, _ in description.flows.values()
    ):
        raise InputError(
            f"{description.name} has no flows between its states, so chance has nobody to move: "
            "write it as a Compartmental, with each term as a flow from a source to a target"
        )
    model = expanded(description)
    events = _events(model)
    places, outside = model.columns["state"], len(model.states)
    used = dict.fromkeys(name for own in events.values() for name in own)
    ends = {n: [places.get(end or "", outside) for end in model.flows[n][:2]] for n in used}
    names = sorted(used, key=lambda name: ends[name][0])
    sources, targets = np.array([ends[name] for name in names], dtype=np.intp).T
    numbers = {name: j for j, name in enumerate(names)}
    shares = [
        (numbers[name], column, times)
        for column, flow in enumerate(model.counted)
        for name, times in events[flow].items()
    ]
    if model.new_infections is None:
        ill = np.isin([*model.states, ""], model.infected)
        infects = ill[targets] & ~ill[sources]
    else:
        named = {name for terms in model.new_infections.values() for name in terms.names()}
        infects = np.array([name in named for name in names])
    scope = Scope(model, flow_inputs=False)
    scope.define(names)
    tape = scope.tape([scope.defined[name].value for name in names], reverse=False)
    table = np.array(shares, dtype=np.intc).reshape(-1, 3)
    return Channels(tuple(names), sources, targets, infects, table, tape)


def _events(model: Description) -> dict[str, Counter[str]]:
    """For each flow of a model that is written out, the channels whose events it counts."""
    events: dict[str, Counter[str]] = {}
    origins: dict[str, list[str]] = {}
    for name in model.flows:
        arrivals, mark, _ = name.rpartition(" from ")
        if mark and name not in model.columns["flow"]:  # travel, by its origin
            origins.setdefault(arrivals, []).append(name)
            events[name] = Counter([name])
    for name in model.in_order(model.flows):
        if name in events or name not in model.flows:
            continue
        source, target, rate = model.flows[name]
        if source or target or name in origins:
            events[name] = Counter(origins.get(name, [name]))
            continue
        events[name] = Counter()
        for step in (step for step in rate.steps if step.kind == "name"):  # of a total
            events[name].update(events[step.argument])
    return events
