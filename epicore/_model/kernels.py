"""The kernels that compute a description: hand-written, or compiled from its formulas."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from epicore._base.checks import Array
from epicore._formulas.parser import Formula
from epicore._kernels import core
from epicore._model.description import Description
from epicore._model.scope import Scope
from epicore._model.timing import TimeTerms

if TYPE_CHECKING:
    from epicore._kernels.core import Kernel


class Kernels:
    """Models that differ only in their values share one of these.

    Attributes
    ----------
    counting : Kernel
        The right-hand side, and the rate of each counted flow.
    """

    def __init__(self, description: Description, hand_written: "Kernel | None" = None) -> None:
        self._description, self.hand_written = description, hand_written is not None
        self._terms: dict[tuple[Any, ...], Kernel] = {}
        self.counting = hand_written or self._compiled(description.counted)

    @cached_property
    def lean(self) -> "tuple[Kernel, int]":
        """A kernel for work that reads no flow, and how many flows it still counts."""
        counted = len(self._description.counted)
        return (
            (self.counting, counted) if self.hand_written or not counted else (self._compiled(), 0)
        )

    @cached_property
    def cost(self) -> int:
        """About how many operations one evaluation takes."""
        description = self._description
        if self.hand_written:
            return len(description.meanings) + description.param_count
        formulas = (*description.definitions.values(), *description.equations.values())
        return len(description.states) + sum(len(formula.steps) for formula in formulas)

    @cached_property
    def time_terms(self) -> TimeTerms | None:
        return TimeTerms(self._description.expanded) if self._description.reads_time else None

    def of_terms(self, terms: Mapping[str, Formula]) -> "Kernel":
        """A kernel whose right-hand side is these formulas, by state, and 0 for the rest."""
        key = tuple((state, formula.steps) for state, formula in terms.items())
        if key not in self._terms:
            scope = Scope(self._description, flow_inputs=False)
            outputs = [
                scope.part(terms[state]) if state in terms else scope.graph.zero
                for state in self._description.meanings
            ]
            self._terms[key] = core.Kernel("formulas", 1, False, scope.tape(outputs))
        return self._terms[key]

    def _compiled(self, flows: Sequence[str] = ()) -> "Kernel":
        scope = Scope(self._description.expanded, flow_inputs=False)
        outputs = right_hand_side(scope) + [scope.defined[name] for name in flows]
        return core.Kernel("formulas", 1, self._description.discrete, scope.tape(outputs))


def right_hand_side(scope: Scope) -> list[int]:
    """Each state's rate of change, or for a map its next value."""
    description = scope.description
    scope.define(description.definitions)
    if description.equations:
        return [scope.part(formula) for formula in description.equations.values()]
    return [
        scope.graph.sum(
            [(1, scope.inputs.variable(scope.graph, index))] * description.discrete
            + [(sign, scope.defined[flow]) for sign, flow in terms]
        )
        for index, terms in enumerate(description.balances.values())
    ]


def linearise(kernel: "Kernel", t: Any, x: Array, u: Array, params: Array, slopes: bool) -> Array:
    """Unchecked, and over any leading axes: a row for each equation and then each counted flow's
    rate, holding its value and, with `slopes`, its derivatives by state and then by control."""
    parts = (np.asarray(t)[..., None], x, u, params)
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    points = np.empty((*batch, sum(part.shape[-1] for part in parts)))
    at = 0
    for part in parts:
        points[..., at : at + part.shape[-1]] = part
        at += part.shape[-1]
    rows = kernel.linearise(points.reshape(-1, at), slopes)
    return rows.reshape(batch + rows.shape[1:])
