"""Give a formula's names their meaning in a model, and build its graph."""

import math
from collections.abc import Collection, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING

import numpy as np

from epicore._base.checks import Array, brief, suggestion
from epicore._base.errors import InputError
from epicore._formulas.graph import CONTROL, MOVING, Graph
from epicore._formulas.parser import Formula, Step, fold, parse
from epicore._formulas.tape import Inputs, write_tape
from epicore._kernels import core
from epicore._model.description import Description

if TYPE_CHECKING:
    from epicore._kernels.core import Tape


class Scope:
    """A model's names as nodes of one graph.

    With `flow_inputs`, the flows follow the states as variables, and the kernel decides whether
    they hold rates or counts. Within a definition, a flow's name is always its rate.
    """

    def __init__(self, description: Description, flow_inputs: bool) -> None:
        self.description, self.graph = description, Graph()
        variables = (*description.meanings, *(description.counted if flow_inputs else ()))
        self.inputs = Inputs(len(variables), len(description.controls), description.param_count)
        self.variables = {name: index for index, name in enumerate(variables)}
        self.controls = {name: index for index, name in enumerate(description.controls)}
        self.defined: dict[str, int] = {}

    def define(self, names: Collection[str]) -> None:
        """Build these definitions, each after those that it uses."""
        definitions = self.description.expanded.definitions if names else {}
        uses: dict[str, list[str]] = {}
        waiting = list(names)
        while waiting:
            name = waiting.pop()
            if name not in uses and name not in self.defined:
                uses[name] = [used for used in definitions[name].names() if used in definitions]
                waiting += uses[name]
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            raise _circular(error.args[1][::-1], definitions) from None
        for name in order:
            if name not in self.defined:
                self.defined[name] = self._build(definitions[name], {})

    def node(self, formula: Formula) -> int:
        """Of a user's formula about the model."""
        readable = self.description.readable
        self.define([n for n in formula.names() if n in readable and n not in self.variables])
        return self._build(formula, self.variables)

    def term(self, text: str, where: str) -> int:
        """Of a cost or a constraint. A flow's name need not be one that a formula could hold."""
        if text in self.variables:
            return self.inputs.variable(self.graph, self.variables[text])
        return self.node(parse(text, where))

    def reads_control(self, node: int) -> bool:
        graph = self.graph
        return any(graph.levels[used] == CONTROL for used in graph.reachable([node]))

    def part(self, formula: Formula) -> int:
        """Of one of the model's own formulas, which may read any of its flows."""
        definitions = self.description.expanded.definitions
        self.define([name for name in formula.names() if name in definitions])
        return self._build(formula, {})

    def tape(self, outputs: Sequence[int], reverse: bool = True) -> "Tape":
        return write_tape(self.graph, self.inputs, outputs, reverse)

    def _build(self, formula: Formula, preferred: Mapping[str, int]) -> int:
        graph = self.graph

        def combine(step: Step, operands: Sequence[int]) -> int:
            if step.kind == "number":
                node = graph.constant(step.argument)
            elif step.kind == "name":
                node = self._lookup(formula, step, preferred)
            elif step.kind == "sum":
                node = graph.sum(zip(step.argument, operands, strict=True))
            else:
                node = graph.apply(step.kind, *operands)
            if not math.isfinite(graph.value(node) or 0.0):
                raise formula.error("this is not a finite number", step.position)
            return node

        return fold(formula, combine)

    def _lookup(self, formula: Formula, step: Step, preferred: Mapping[str, int]) -> int:
        description, graph, name = self.description, self.graph, step.argument
        if name in self.defined and name not in preferred:
            return self.defined[name]
        if name in self.variables:
            return self.inputs.variable(graph, self.variables[name])
        if name in self.controls:
            return self.inputs.control(graph, self.controls[name])
        try:
            slot = description.find_slot(name)
        except InputError as error:
            raise formula.error(str(error), step.position) from None
        if slot is not None:
            # Even if one number gave them all: a schedule or an ensemble may set them apart.
            if slot.stop - slot.start > 1:
                entry = name + "[0]" * len(slot.shape)
                raise formula.error(
                    f"{name} has several entries: name one, as {entry}", step.position
                )
            return self.inputs.param(graph, slot.start)
        if name == "t":
            return graph.input(0, MOVING)
        if name == "pi":
            return graph.constant(math.pi)
        known = (*self.variables, *self.controls, *description.slots, *description.readable, "t")
        raise formula.error(
            f"undefined name {brief(name)}; {suggestion(name, known)}", step.position
        )


def _circular(circle: list[str], definitions: Mapping[str, Formula]) -> InputError:
    """Each name of the circle uses the next, and the last is the first again."""
    formula = definitions[circle[0]]
    use = next(step for step in formula.steps if step[:2] == ("name", circle[1]))
    shown = circle if len(circle) <= 12 else [*circle[:8], "...", *circle[-2:]]
    return formula.error(f"circular definition: {' -> '.join(shown)}", use.position)


def compile_terms(
    description: Description,
    terms: Sequence[tuple[str, str]],
    *,
    flows: bool = True,
    reverse: bool = True,
) -> "Tape":
    """A tape over the states and flows, with an output for each (text, where it was given)."""
    scope = Scope(description, flow_inputs=flows)
    return scope.tape([scope.term(*term) for term in terms], reverse)


def evaluate(tape: "Tape", t: Array, variables: Array, u: Array, params: Array) -> Array:
    """A tape's outputs, with a row for each time. `params` has one row, or one a time."""
    points = np.column_stack([t, variables, np.broadcast_to(u, (len(t), u.shape[-1]))])
    return core.evaluate_tape(tape, np.ascontiguousarray(points), params)
