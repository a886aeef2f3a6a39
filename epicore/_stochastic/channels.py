"""A model's flows as channels, each of which moves one person between two entries of its states."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epicore._base.errors import InputError
from epicore._formulas.arrays import Term
from epicore._formulas.graph import MOVING, Graph
from epicore._model.description import Description
from epicore._model.expansion import expanded
from epicore._model.scope import Scope

if TYPE_CHECKING:
    from epicore._kernels.core import Tape

_Weights = dict[str, int]  # by flow: the node by which a total multiplies it


class Channels(NamedTuple):
    """In the order of their sources. The number of states stands for the outside."""

    names: tuple[str, ...]
    sources: NDArray[np.intp]
    targets: NDArray[np.intp]
    infects: NDArray[np.bool_]  # which are new infections
    shares: NDArray[np.intc]  # rows of a channel, a counted flow, and the output that weighs it
    tape: "Tape"  # whose outputs are the rates, and then those weights


def channels_of(description: Description) -> Channels:
    if description.equations or not any(
        source or to for source, to, _ in description.flows.values()
    ):
        raise InputError(
            f"{description.name} has no flows between its states, so chance has nobody to move: "
            "write it as a Compartmental, with each term as a flow from a source to a target"
        )
    model = expanded(description)
    scope = Scope(model, flow_inputs=False)
    scope.define(model.definitions)
    rates = {name: int(scope.defined[name].value) for name in model.flows}
    moving = [name for name, (source, target, _) in model.flows.items() if source or target]
    totals = _totals(scope, moving)
    places, outside = model.columns["state"], len(model.states)
    used = dict.fromkeys([*moving, *(name for total in totals for name in total)])
    ends = {n: [places.get(end or "", outside) for end in model.flows[n][:2]] for n in used}
    names = sorted(used, key=lambda name: ends[name][0])
    sources, targets = np.array([ends[name] for name in names], dtype=np.intp).T
    numbers = {name: j for j, name in enumerate(names)}
    weights = dict.fromkeys(node for total in totals for node in total.values())
    outputs = {node: len(names) + i for i, node in enumerate(weights)}
    shares = [
        (numbers[name], column, outputs[node])
        for column, total in enumerate(totals)
        for name, node in total.items()
    ]
    if model.new_infections is None:
        ill = np.isin([*model.states, ""], model.infected)
        infects = ill[targets] & ~ill[sources]
    else:
        named = {name for terms in model.new_infections.values() for name in terms.names()}
        infects = np.array([name in named for name in names])
    tape = scope.tape([*(rates[name] for name in names), *weights], reverse=False)
    table = np.array(shares, dtype=np.intc).reshape(-1, 3)
    return Channels(tuple(names), sources, targets, infects, table, tape)


def _totals(scope: Scope, moving: list[str]) -> list[_Weights]:
    """Each counted flow as a weighted sum of channels. One that is no such sum is its own."""
    model, graph = scope.description, scope.graph
    # Read again with each channel as an input, in a register that no tape has.
    inputs = {graph.input(-1 - j, MOVING): name for j, name in enumerate(moving)}
    scope.defined = {name: Term(node) for node, name in inputs.items()}
    origins: dict[str, list[str]] = {}
    for name in model.flows:
        arrivals, mark, _ = name.rpartition(" from ")
        if mark and name not in model.columns["flow"]:  # travel, by its origin
            origins.setdefault(arrivals, []).append(name)
    scope.define([name for name in model.counted if name not in origins])
    forms: dict[int, _Weights] = {node: {name: graph.one} for node, name in inputs.items()}
    for node in range(min(inputs), len(graph.kinds)):
        if form := _linear(graph, node, forms):
            forms[node] = form
    return [
        dict.fromkeys(origins[name], graph.one)
        if name in origins
        else forms.get(scope.defined[name].value, {name: graph.one})
        for name in model.counted
    ]


def _linear(graph: Graph, node: int, forms: dict[int, _Weights]) -> _Weights | None:
    kind, operands = graph.kinds[node], graph.operands[node]
    if kind == "multiply" and graph.levels[operands[0]] < MOVING and operands[1] in forms:
        return {name: graph.multiply(operands[0], w) for name, w in forms[operands[1]].items()}
    if kind != "sum" or not all(operand in forms for operand in operands):
        return None
    terms: dict[str, list[tuple[int, int]]] = {}
    for sign, operand in zip(graph.details[node], operands, strict=True):
        for name, weight in forms[operand].items():
            terms.setdefault(name, []).append((sign, weight))
    return {name: graph.sum(own) for name, own in terms.items()}
