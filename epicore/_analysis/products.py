"""Products with a model's Jacobian, by tapes, without the matrix."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from epicore._analysis.system import Mask, System
from epicore._analysis.terms import terms_of
from epicore._base.checks import Array
from epicore._formulas.adjoint import adjoints
from epicore._formulas.arrays import Term, primed
from epicore._formulas.graph import MOVING, size_of
from epicore._model.description import Description
from epicore._model.kernels import right_hand_side
from epicore._model.scope import Scope, evaluate

if TYPE_CHECKING:
    from epicore._kernels.core import Tape

Operator: TypeAlias = Callable[[Array], Array]


def _outputs(scope: Scope, among: tuple[str, ...]) -> list[Term]:
    """The equations and then the terms, with 0 for those that concern none of these states."""
    description, zero = scope.description, scope.graph.zero
    found: list[tuple[tuple[str, ...], Term]] = [
        ((name,), term)
        for name, term in zip(description.states, right_hand_side(scope), strict=True)
    ]
    for name, ends in description.ends.items():
        found.append((tuple(end.state for end in ends if end), scope.defined[name]))
    for name, formula in (description.new_infections or {}).items():
        if description.equations:
            axes = primed(description.axes_of(name))
            found.append(((name,), Term(scope.part(formula).value, axes)))
    return [
        term._replace(value=zero) if set(among).isdisjoint(names) else term for names, term in found
    ]


def _seeded(scope: Scope, term: Term, register: int) -> tuple[int, int]:
    graph, (node, axes) = scope.graph, scope.block(term)
    return node, graph.total(graph.input(register, MOVING, axes), set(axes) - graph.axes_of(node))


def _tangents(scope: Scope, outputs: list[Term], among: tuple[str, ...]) -> list[Term]:
    """The adjoints are linear in their seeds, so their own adjoints by those are the tangents.

    The direction follows the parameters among the tape's inputs.
    """
    graph, description, first = scope.graph, scope.description, 1 + sum(scope.inputs)
    seeds = [graph.input(-1 - k, MOVING, scope.axes(term.axes)) for k, term in enumerate(outputs)]
    states = [scope.input("state", name) for name in among]
    pairs = [
        _seeded(scope, term, -1 - k) for k, term in enumerate(outputs) if term.value != graph.zero
    ]
    bars = adjoints(graph, pairs, [state.value for state in states])
    pairs = [
        _seeded(scope, state._replace(value=bar), first + description.layouts["state"][name].start)
        for name, state, bar in zip(among, states, bars, strict=True)
    ]
    scope.inputs = scope.inputs._replace(params=scope.inputs.params + description.count("state"))
    found = adjoints(graph, pairs, seeds)
    return [term._replace(value=node) for term, node in zip(outputs, found, strict=True)]


def _gradients(scope: Scope, tangents: list[Term]) -> list[Term]:
    """By the states, controls and parameters. The seeds follow the direction among the inputs."""
    graph, layouts, pairs = scope.graph, scope.description.layouts, []
    for term in tangents:
        pairs.append(_seeded(scope, term, 1 + sum(scope.inputs)))
        count = scope.inputs.params + size_of(scope.axes(term.axes))
        scope.inputs = scope.inputs._replace(params=count)
    kinds = ("state", "control", "parameter")
    inputs = [scope.input(kind, name) for kind in kinds for name in layouts[kind]]
    found = adjoints(graph, pairs, [term.value for term in inputs])
    return [term._replace(value=node) for term, node in zip(inputs, found, strict=True)]


@lru_cache(maxsize=32)
def _tape(
    description: Description, among: tuple[str, ...], tangent: bool, by_params: bool
) -> "Tape":
    scope = Scope(description, flow_inputs=False, by_params=by_params)
    outputs = _outputs(scope, among)
    if tangent:
        outputs = _tangents(scope, outputs, among)
    if tangent and by_params:
        return scope.tape(_gradients(scope, outputs), reverse=False)
    return scope.tape(outputs, reverse=not tangent)


class Products:
    """The field of the states `among`, by those states. Vectors have an entry for every state.

    Beside the field stand its terms, in the order of `terms_of`.
    """

    def __init__(self, system: System, among: Mask | None = None) -> None:
        self.system, description = system, system.description
        self.among = np.ones(system.n, dtype=bool) if among is None else among
        slots = description.layouts["state"].items()
        self._names = tuple(name for name, at in slots if self.among[at.start : at.stop].any())

    @cached_property
    def _plain(self) -> "Tape":
        return _tape(self.system.description, self._names, False, False)

    def _run(self, tape: "Tape", x: Array, u: Array, rest: Array, seeds: Array | None) -> Array:
        rows = None if seeds is None else seeds[None]
        result: Array = evaluate(tape, np.zeros(1), x[None], u, rest[None], rows)[0]
        return result

    def _parted(self, outputs: Array, own: Array) -> tuple[Array, Array]:
        field, terms = outputs[: self.system.n], outputs[self.system.n :]
        return np.where(self.among, field - self.system.carry * own, 0.0), terms

    def _seeds(self, field: Array, terms: Array | None) -> Array:
        rest = np.zeros(len(terms_of(self.system.description).targets)) if terms is None else terms
        return np.concatenate([field * self.among, rest])

    def values(self, x: Array) -> Array:
        outputs = self._run(self._plain, x, self.system.u, self.system.params, None)
        return self._parted(outputs, x)[0]

    def terms(self, x: Array) -> Array:
        """With a row for each row of `x`."""
        system = self.system
        return evaluate(self._plain, np.zeros(len(x)), x, system.u, system.params[None])[
            :, system.n :
        ]

    def forward(self, x: Array, v: Array) -> tuple[Array, Array]:
        """The slopes of the field and of the terms along `v`."""
        system, v = self.system, v * self.among
        tape = _tape(system.description, self._names, True, False)
        return self._parted(self._run(tape, x, system.u, np.append(system.params, v), None), v)

    def backward(self, x: Array, field: Array, terms: Array | None = None) -> Array:
        """The gradient by the states of the field and the terms, summed with these weights."""
        system, seeds = self.system, self._seeds(field, terms)
        return self._parted(self._run(self._plain, x, system.u, system.params, seeds), field)[0]

    def by_params(self, x: Array, field: Array) -> Array:
        """As `backward`, by the parameters."""
        system = self.system
        tape = _tape(system.description, self._names, False, True)
        u, seeds = np.append(system.u, system.params), self._seeds(field, None)
        return self._run(tape, x, u, np.zeros(0), seeds)[system.n + len(system.u) :]

    def mixed(self, x: Array, v: Array, field: Array, terms: Array) -> tuple[Array, Array]:
        """The gradients of `forward`, summed with these weights, by all states and parameters."""
        system = self.system
        tape = _tape(system.description, self._names, True, True)
        rest = np.concatenate([v * self.among, field * self.among, terms])
        found = self._run(tape, x, np.append(system.u, system.params), rest, None)
        return found[: system.n], found[system.n + len(system.u) :]
