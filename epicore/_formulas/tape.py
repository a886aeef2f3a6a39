"""Write a graph as the instructions that `src_pyx/program.pxi` describes."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epicore._formulas.adjoint import adjoints
from epicore._formulas.graph import CONTROL, MOVING, PARAMETER, Graph
from epicore._kernels import core

if TYPE_CHECKING:
    from epicore._kernels.baseline import Tape

_CODES = {name: code for code, name in enumerate(core.OPERATIONS)}


class Inputs(NamedTuple):
    """How many of each kind of input a tape has. Their registers follow that of t."""

    variables: int
    controls: int
    params: int

    def variable(self, graph: Graph, index: int) -> int:
        return graph.input(1 + index, MOVING)

    def control(self, graph: Graph, index: int) -> int:
        return graph.input(1 + self.variables + index, CONTROL)

    def param(self, graph: Graph, index: int) -> int:
        return graph.input(1 + self.variables + self.controls + index, PARAMETER)


def write_tape(
    graph: Graph, inputs: Inputs, outputs: Sequence[int], reverse: bool = True
) -> "Tape":
    first_seed = 1 + sum(inputs)
    bars = [graph.zero] * (inputs.variables + inputs.controls)
    if reverse:
        seeds = [graph.input(first_seed + j, MOVING) for j in range(len(outputs))]
        wanted = [inputs.variable(graph, i) for i in range(inputs.variables)]
        wanted += [inputs.control(graph, j) for j in range(inputs.controls)]
        bars = adjoints(graph, outputs, seeds, wanted)
    used = graph.reachable([*outputs, *bars])
    constants = [node for node in used if graph.kinds[node] == "constant"]
    writer = _Writer(graph, used, constants, first_seed + len(outputs))
    ends = []
    for level in (PARAMETER, CONTROL):
        ends.append(writer.section([node for node in used if graph.levels[node] == level], None))
    for roots in (outputs, bars):
        moving = [node for node in graph.reachable(roots) if graph.levels[node] == MOVING]
        ends.append(writer.section(moving, roots))
    return core.Tape(
        *inputs,
        len(outputs),
        writer.next_register,
        np.array([graph.details[node] for node in constants], dtype=np.float64),
        np.array(writer.code, dtype=np.intc).reshape(-1, 5),
        tuple(ends),
        np.array([writer.register(node) for node in (*outputs, *bars)], dtype=np.intc),
    )


class _Writer:
    def __init__(self, graph: Graph, used: list[int], constants: list[int], first: int) -> None:
        self.graph = graph
        self.registers = {n: graph.details[n] for n in used if graph.kinds[n] == "input"}
        self.registers |= {node: first + i for i, node in enumerate(constants)}
        self.next_register = first + len(constants)
        self.code: list[tuple[int, ...]] = []

    def register(self, node: int) -> int:
        if node not in self.registers:
            self.registers[node] = self.next_register
            self.next_register += 1
        register: int = self.registers[node]
        return register

    def emit(self, operation: str, *nodes: int) -> None:
        """The target, then the operands; the kernel may read a missing one, so repeat the last."""
        padded = nodes + nodes[-1:] * (4 - len(nodes))
        self.code.append((_CODES[operation], *map(self.register, padded)))

    def section(self, nodes: list[int], roots: Sequence[int] | None) -> int:
        graph = self.graph
        fused = set() if roots is None else self.fusable(nodes, roots)
        for node in nodes:
            if graph.kinds[node] == "sum":
                self.emit_sum(node, fused)
            elif graph.kinds[node] != "input" and node not in fused:
                self.emit(graph.kinds[node], node, *graph.operands[node])
        return len(self.code)

    def fusable(self, nodes: list[int], roots: Sequence[int]) -> set[int]:
        """Products that only sums use, which multiply as they add."""
        graph = self.graph
        needed = Counter(roots)
        for node in nodes:
            if graph.kinds[node] != "sum":
                needed.update(graph.operands[node])
        return {node for node in nodes if graph.kinds[node] == "multiply" and not needed[node]}

    def emit_sum(self, node: int, fused: set[int]) -> None:
        graph = self.graph
        terms = list(zip(graph.details[node], graph.operands[node], strict=True))
        # Start from a term that needs no instruction, if there is one.
        sign, total = min(terms, key=lambda term: (term[0] < 0, term[1] in fused))
        terms.remove((sign, total))
        if total in fused:
            self.emit("multiply", node, *graph.operands[total])
            total = node
        if sign < 0:
            self.emit("negate", node, total)
            total = node
        for sign, term in terms:
            operation = "add" if sign > 0 else "subtract"
            if term in fused:
                self.emit(f"multiply_{operation}", node, *graph.operands[term], total)
            else:
                self.emit(operation, node, total, term)
            total = node
