"""Write a graph as the instructions that `src_pyx/tape/program.pxd` describes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epicore._formulas.adjoint import adjoints
from epicore._formulas.graph import CONTROL, MOVING, PARAMETER, Graph
from epicore._kernels import core

if TYPE_CHECKING:
    from epicore._kernels.core import Tape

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
    first_result = 1 + sum(inputs)
    first_seed = first_result + len(outputs)
    first_adjoint = first_seed + len(outputs)
    bars = []
    if reverse:
        seeds = [graph.input(first_seed + j, MOVING) for j in range(len(outputs))]
        wanted = [inputs.variable(graph, i) for i in range(inputs.variables)]
        wanted += [inputs.control(graph, j) for j in range(inputs.controls)]
        bars = adjoints(graph, outputs, seeds, wanted)
    used = graph.reachable([*outputs, *bars, graph.one, graph.minus_one])
    constants = [node for node in used if graph.kinds[node] == "constant"]
    writer = _Writer(graph, used, constants, first_adjoint + inputs.variables + inputs.controls)
    for level in (PARAMETER, CONTROL):
        writer.write([node for node in used if graph.levels[node] == level], set())
        writer.end_section()
    writer.write_results(outputs, first_result)
    writer.write_results(bars, first_adjoint)
    return core.Tape(
        *inputs,
        len(outputs),
        writer.next_register,
        np.array([graph.details[node] for node in constants], dtype=np.float64),
        np.array(writer.code, dtype=np.intc),
    )


class _Writer:
    def __init__(self, graph: Graph, used: list[int], constants: list[int], first: int) -> None:
        self.graph = graph
        self.registers = {n: graph.details[n] for n in used if graph.kinds[n] == "input"}
        self.registers |= {node: first + i for i, node in enumerate(constants)}
        self.next_register = first + len(constants)
        self.code: list[tuple[int, int, int, int]] = []

    def register(self, node: int) -> int:
        if node not in self.registers:
            self.registers[node] = self.next_register
            self.next_register += 1
        register: int = self.registers[node]
        return register

    def emit(self, operation: str, target: int, operands: Sequence[int]) -> None:
        """A function of one operand gets it twice."""
        a, b = self.register(operands[0]), self.register(operands[-1])
        self.code.append((_CODES[operation], target, a, b))

    def end_section(self) -> None:
        self.code.append((_CODES["end"], 0, 0, 0))

    def write_results(self, roots: Sequence[int], first: int) -> None:
        """A section that leaves the roots in consecutive registers, with few copies."""
        graph = self.graph
        nodes = [node for node in graph.reachable(roots) if graph.levels[node] == MOVING]
        for register, root in enumerate(roots, first):
            self.registers.setdefault(root, register)
        # A product that is only ever added is multiplied as it is added.
        stored = set(roots)
        for node in nodes:
            is_sum, operands = graph.kinds[node] == "sum", graph.operands[node]
            stored.update(
                n for j, n in enumerate(operands) if not is_sum or graph.details[node][j] < 0
            )
        self.write(nodes, {n for n in nodes if graph.kinds[n] == "multiply" and n not in stored})
        for register, root in enumerate(roots, first):
            if self.registers[root] != register:
                self.emit("multiply", register, (root, graph.one))
        self.end_section()

    def write(self, nodes: list[int], fused: set[int]) -> None:
        graph = self.graph
        for node in nodes:
            if graph.kinds[node] == "sum":
                self.write_sum(node, fused)
            elif graph.kinds[node] != "input" and node not in fused:
                self.emit(graph.kinds[node], self.register(node), graph.operands[node])

    def write_sum(self, node: int, fused: set[int]) -> None:
        graph, target = self.graph, self.register(node)
        terms = list(zip(graph.details[node], graph.operands[node], strict=True))
        # Add last what is ready last.
        terms.sort(key=lambda term: (graph.depths[term[1]], -term[0]))
        for index, (sign, term) in enumerate(terms):
            unit = graph.one if sign > 0 else graph.minus_one
            factors = graph.operands[term] if term in fused else (term, unit)
            self.emit("plus" if index else "multiply", target, factors)
