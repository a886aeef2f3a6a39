"""Reverse-mode differentiation of a graph, as more nodes of that graph."""

from collections import defaultdict
from collections.abc import Sequence

from epicore._formulas.graph import CONTROL, Graph


def adjoints(
    graph: Graph, outputs: Sequence[int], seeds: Sequence[int], inputs: Sequence[int]
) -> list[int]:
    """For each input, the derivative of the sum of seed times output."""
    pending: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for output, seed in zip(outputs, seeds, strict=True):
        pending[output].append((1, seed))
    for node in reversed(graph.reachable(outputs)):
        if graph.levels[node] < CONTROL or graph.kinds[node] == "input":
            continue
        bar = graph.sum(pending[node])
        for which, operand in enumerate(graph.operands[node]):
            if graph.levels[operand] < CONTROL:
                continue
            if graph.kinds[node] == "sum":
                pending[operand].append((graph.details[node][which], bar))
            else:
                pending[operand].append((1, _pulled_back(graph, node, which, bar)))
    return [graph.sum(pending[node]) for node in inputs]


def _pulled_back(graph: Graph, node: int, which: int, bar: int) -> int:
    kind, operands = graph.kinds[node], graph.operands[node]
    if kind == "divide":
        # The reciprocal does not wait for the adjoint, so a division stays off the critical path.
        share = graph.multiply(bar, graph.divide(graph.one, operands[1]))
        return graph.negate(graph.multiply(share, node)) if which else share
    return graph.multiply(bar, _slope(graph, node, which))


def _slope(graph: Graph, node: int, which: int) -> int:
    own, other = graph.operands[node][which], graph.operands[node][which - 1]
    one = graph.one
    match graph.kinds[node]:
        case "multiply":
            return other
        case "pow" if which == 0:
            lowered = graph.apply("pow", own, graph.sum([(1, other), (-1, one)]))
            return graph.multiply(other, lowered)
        case "pow":
            # At a base of 0 the slope is 0, not 0 times an infinite logarithm.
            base = graph.apply("max", other, graph.constant(5e-324))
            return graph.multiply(node, graph.apply("log", base))
        case "exp":
            return node
        case "log":
            return graph.divide(one, own)
        case "sqrt":
            return graph.divide(graph.constant(0.5), node)
        case "sin":
            return graph.apply("cos", own)
        case "cos":
            return graph.negate(graph.apply("sin", own))
        case "tanh":
            return graph.sum([(1, one), (-1, graph.multiply(node, node))])
        case "abs":
            step = graph.apply("above", own, graph.zero)
            return graph.sum([(1, step), (1, step), (-1, one)])
        case "min":
            return graph.apply("above", other, own)
        case _:
            return graph.apply("above", own, other)
