"""Write a graph as the instructions that `src_pyx/tape/program.pxd` describes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epicore._base.errors import InputError
from epicore._formulas.adjoint import adjoints
from epicore._formulas.graph import CONTROL, MOVING, PARAMETER, Axis, Graph, Move, size_of
from epicore._formulas.loops import SHORTEST_ROW, View, encode, spills_over
from epicore._kernels import core

if TYPE_CHECKING:
    from epicore._kernels.core import Tape

MAX_REGISTERS = 10**8
_CODES = {name: code for code, name in enumerate(core.OPERATIONS)}
_FORWARD, _REVERSE = MOVING, MOVING + 1  # sections, after those of parameters and of controls


class Block(NamedTuple):
    """A node's entries in consecutive registers, with these axes in this order."""

    node: int
    axes: tuple[Axis, ...] = ()


class Inputs(NamedTuple):
    """How many of each kind of input a tape has. Their registers follow that of t."""

    variables: int
    controls: int
    params: int


def write_tape(
    graph: Graph,
    inputs: Inputs,
    outputs: Sequence[Block],
    wanted: Sequence[Block] = (),
    in_turn: int | None = None,
) -> "Tape":
    """`wanted` are the variables and controls, for a tape that also runs in reverse.

    With `in_turn`, only so many outputs have seeds, and the reverse section must follow the forward
    one, whose values it reads.
    """
    count = sum(size_of(output.axes) for output in outputs)
    first_result = 1 + sum(inputs)
    first_seed = first_result + count
    first_adjoint = first_seed + count
    seeded, bars = [], []
    if wanted:
        register = first_seed
        for node, axes in outputs[:in_turn]:
            seed = graph.input(register, MOVING, axes)
            seeded.append((node, graph.total(seed, set(axes).difference(graph.axes[node]))))
            register += size_of(axes)
        found = adjoints(graph, seeded, [block.node for block in wanted])
        bars = [block._replace(node=bar) for block, bar in zip(wanted, found, strict=True)]
    units = [graph.one, graph.minus_one, *([graph.zero] if graph.has_axes else [])]
    used = graph.reachable([*(block.node for block in (*outputs, *bars)), *units])
    constants = [node for node in used if graph.kinds[node] == "constant"]
    writer = _Writer(graph, used, constants, first_adjoint + inputs.variables + inputs.controls)
    for level in (PARAMETER, CONTROL):
        writer.code = writer.sections[level]
        writer.write([node for node in used if graph.levels[node] == level], set())
    writer.write_results(_FORWARD, outputs, first_result)
    if in_turn is None:
        writer.written.clear()
    writer.write_results(_REVERSE, bars, first_adjoint)
    if writer.next_register > MAX_REGISTERS:
        raise InputError(
            f"the formulas would hold {writer.next_register:.3g} numbers at once, past the limit "
            f"of {MAX_REGISTERS:.0e}: use fewer groups, or @ in place of a product over many axes"
        )
    end = _CODES["end"], 0, 0, 0
    return core.Tape(
        *inputs,
        count,
        writer.next_register,
        np.array([graph.details[node] for node in constants], dtype=np.float64),
        np.array([each for code in writer.sections.values() for each in (*code, end)], np.intc),
        np.array(writer.loops, dtype=np.intp),
    )


def _moved(view: View, moves: Sequence[Move]) -> View:
    strides = dict(view.strides)
    along = [strides.pop(old, 0) for old, _, _ in moves]
    strides |= {new: stride for (_, _, new), stride in zip(moves, along, strict=True) if new}
    offset = sum(start * stride for (_, start, _), stride in zip(moves, along, strict=True))
    return View(view.first + offset, strides)


class _Writer:
    def __init__(self, graph: Graph, used: list[int], constants: list[int], first: int) -> None:
        self.graph = graph
        self.registers = {n: graph.details[n] for n in used if graph.kinds[n] == "input"}
        self.registers |= {node: first + i for i, node in enumerate(constants)}
        self.strides = {node: View.dense(0, axes).strides for node, axes in graph.layouts.items()}
        self.next_register = first + len(constants)
        self.sections: dict[int, list[tuple[int, int, int, int]]] = {
            section: [] for section in (PARAMETER, CONTROL, _FORWARD, _REVERSE)
        }
        self.code = self.sections[PARAMETER]
        self.loops: list[int] = []
        self.written: set[int] = set()
        self.transposed: dict[tuple[int, Axis], View] = {}

    def register(self, node: int) -> int:
        if node not in self.registers:
            graph = self.graph
            if graph.kinds[node] == "select":
                self.place(node, _moved(self.view(graph.operands[node][0]), graph.details[node]))
            elif graph.axes[node]:
                self.place(node, self.allocate(graph.axes[node]))
            else:
                self.registers[node] = self.next_register
                self.next_register += 1
        register: int = self.registers[node]
        return register

    def view(self, node: int) -> View:
        return View(self.register(node), self.strides.get(node, {}))

    def place(self, node: int, view: View) -> None:
        self.registers[node], self.strides[node] = view

    def allocate(self, axes: Sequence[Axis]) -> View:
        self.next_register += size_of(axes)
        return View.dense(self.next_register - size_of(axes), axes)

    def emit(self, operation: str, target: int, operands: Sequence[int]) -> None:
        """A function of one operand gets it twice."""
        a, b = self.register(operands[0]), self.register(operands[-1])
        self.code.append((_CODES[operation], target, a, b))

    def emit_loop(
        self,
        operation: str,
        views: Sequence[View],
        axes: Sequence[Axis],
        summed: Sequence[Axis] = (),
        accumulates: bool = False,
    ) -> None:
        packs = {"multiply": 2, "divide": 1}.get(operation, 0)
        self.code.append((_CODES["loop"], len(self.loops), 0, 0))
        self.loops += encode(_CODES[operation], views, axes, summed, accumulates, packs)

    def emit_copy(self, target: View, node: int, axes: Sequence[Axis]) -> None:
        if axes:
            self.emit_loop("multiply", (target, self.view(node), self.view(self.graph.one)), axes)
        else:
            self.emit("multiply", target.first, (node, self.graph.one))

    def write_results(self, section: int, roots: Sequence[Block], first: int) -> None:
        """A section that leaves the roots in consecutive registers, with few copies."""
        graph, self.code = self.graph, self.sections[section]
        stored = {root.node for root in roots}
        needed = graph.reachable(stored, self.written)
        nodes = [node for node in needed if graph.levels[node] == MOVING]
        views = []
        for node, axes in roots:
            views.append(View.dense(first, axes) if axes else View(first))
            first += size_of(axes)
            whole = len(axes) == len(graph.axes[node]) and graph.kinds[node] != "select"
            if whole and node not in self.registers:
                self.place(node, views[-1])
        # A product that is only ever added is multiplied as it is added, and so is a part.
        for node in nodes:
            is_sum, operands = graph.kinds[node] == "sum", graph.operands[node]
            stored.update(
                n
                for j, n in enumerate(operands)
                if not is_sum or (graph.details[node][j] < 0 and graph.kinds[n] != "embed")
            )
        fusible = ("multiply", "embed")
        self.write(nodes, {n for n in nodes if graph.kinds[n] in fusible and n not in stored})
        for view, (node, axes) in zip(views, roots, strict=True):
            if self.register(node) != view.first:
                self.emit_copy(view, node, axes)

    def write(self, nodes: list[int], fused: set[int]) -> None:
        graph = self.graph
        for node in nodes:
            kind, operands = graph.kinds[node], graph.operands[node]
            if kind in ("input", "select") or node in fused:
                continue
            self.written.add(node)
            if kind == "sum":
                self.write_sum(node, list(zip(graph.details[node], operands, strict=True)), fused)
            elif kind == "embed":
                self.write_sum(node, [(1, node)], {node})
            elif kind == "contract":
                self.write_contraction(node)
            elif graph.axes[node]:
                views = map(self.view, (node, operands[0], operands[-1]))
                self.emit_loop(kind, list(views), graph.axes[node])
            else:
                self.emit(kind, self.register(node), operands)

    def write_sum(self, node: int, terms: list[tuple[int, int]], fused: set[int]) -> None:
        graph, axes = self.graph, self.graph.axes[node]
        # Add last what is ready last.
        terms.sort(key=lambda term: (graph.depths[term[1]], -term[0]))
        products, parts = [], []
        for sign, term in terms:
            unit = graph.one if sign > 0 else graph.minus_one
            if term in fused and graph.kinds[term] == "embed":
                parts.append((term, unit))
            else:
                products.append(graph.operands[term] if term in fused else (term, unit))
        if not axes:
            first = self.register(node)
            for index, factors in enumerate(products):
                self.emit("plus" if index else "multiply", first, factors)
            return
        target = self.view(node)
        views = [self.view(n) for pair in products or [(graph.zero, graph.one)] for n in pair]
        for at in range(0, len(views), 2 * core.MOST_LOOP_TERMS):
            some = views[at : at + 2 * core.MOST_LOOP_TERMS]
            self.emit_loop("multiply", [target, *some], axes, accumulates=at > 0)
        for term, unit in parts:
            part = _moved(target, graph.details[term])
            operands = self.view(graph.operands[term][0]), self.view(unit)
            self.emit_loop("multiply", [part, *operands], list(part.strides), accumulates=True)

    def write_contraction(self, node: int) -> None:
        graph, target, axes = self.graph, self.view(node), self.graph.axes[node]
        rows = [axis for axis in axes if target.strides[axis] == 1 and axis.size >= SHORTEST_ROW]
        operands = [self.along(n, rows[0]) if rows else self.view(n) for n in graph.operands[node]]
        if in_passes := spills_over(graph.details[node], operands):
            self.emit_copy(target, graph.zero, axes)
        self.emit_loop("multiply", [target, *operands], axes, graph.details[node], in_passes)

    def along(self, node: int, axis: Axis) -> View:
        """A matrix that holds still is copied once, so that this axis is its last."""
        view, level = self.view(node), self.graph.levels[node]
        if level == MOVING or view.strides.get(axis, 0) <= 1:
            return view
        if (node, axis) not in self.transposed:
            axes = sorted(self.graph.axes[node], key=lambda each: each == axis)
            self.transposed[node, axis] = self.allocate(axes)
            current, self.code = self.code, self.sections[level]
            self.emit_copy(self.transposed[node, axis], node, axes)
            self.code = current
        return self.transposed[node, axis]
