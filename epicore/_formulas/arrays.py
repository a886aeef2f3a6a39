"""The rules of formulas over arrays with named axes, whatever their values are made of.

Operands broadcast by the names of their axes. ``sum(x)`` adds all entries, and ``C @ x`` contracts
the last axis of ``C`` with the axis of that name in ``x``. The second axis of a square matrix has a
prime here, as in ``age'``, and one that is being contracted has two.
"""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

from epicore._base.errors import InputError
from epicore._formulas.parser import Formula, Step, fold
from epicore._formulas.subscripts import Axes, Groups, Pick, read_subscript, sized


class Term(NamedTuple):
    value: Any
    axes: Axes = ()


def primed(axes: Axes) -> Axes:
    return axes and tuple(axis + "'" * (axis in axes[:i]) for i, axis in enumerate(axes))


def unprimed(axes: Sequence[str]) -> Axes:
    return tuple(axis.rstrip("'") for axis in axes)


def joined(*axes: Axes) -> Axes:
    """In the order of the widest, with any others before those."""
    widest = max(axes, key=len, default=())
    return (*(axis for axis in dict.fromkeys(chain(*axes)) if axis not in widest), *widest)


class Algebra:
    """What gives a formula a value. This one gives none, and so only checks and finds the axes."""

    def __init__(self, groups: Groups, by_position: bool) -> None:
        self.groups, self.by_position = groups, by_position

    def leaf(self, formula: Formula, step: Step) -> Term:
        """A number, or a name without its subscript."""
        raise NotImplementedError

    def apply(self, step: Step, values: Sequence[Any]) -> Any:
        """An operation entry by entry."""

    def pick(self, value: Any, picks: Mapping[str, Pick]) -> Any:
        """A shift reads 0 beyond the first and the last group."""

    def rename(self, value: Any, names: Mapping[str, str]) -> Any:
        pass

    def contract(self, step: Step, values: Sequence[Any], axes: Axes) -> Any:
        """The sum over these axes of one value, or of the product of two."""

    def term(self, formula: Formula) -> Term:
        def combine(step: Step, operands: Sequence[Term]) -> Term:
            term = self.leaf(formula, step) if step.kind in ("number", "name") else None
            try:
                if term is None:
                    return self._operation(step, operands)
                return self._subscripted(step, term) if step.subscript else term
            except InputError as error:
                raise formula.error(str(error), step.position) from None

        return fold(formula, combine)

    def _subscripted(self, step: Step, term: Term) -> Term:
        axes = unprimed(term.axes)
        picks = read_subscript(step.argument, step.subscript, axes, self.groups, self.by_position)
        by_axis = dict(zip(term.axes, picks, strict=True))
        value = self.pick(term.value, {a: pick for a, pick in by_axis.items() if pick != Pick()})
        return self._tidied(value, tuple(axis for axis, pick in by_axis.items() if pick.kept))

    def _tidied(self, value: Any, axes: Axes) -> Term:
        """The second axis of a matrix loses its prime once the first is gone."""
        names = {axis: axis[:-1] for axis in axes if axis[-1] == "'" and axis[:-1] not in axes}
        value = self.rename(value, names) if names else value
        return Term(value, tuple(names.get(axis, axis) for axis in axes))

    def _operation(self, step: Step, operands: Sequence[Term]) -> Term:
        if step.kind == "total":
            return self._total(step, operands[0])
        if step.kind in ("contract", "pairs", "departures"):
            return self._product(step, *operands)
        values = [operand.value for operand in operands]
        if not self.groups:
            return Term(self.apply(step, values))
        axes = joined(*(operand.axes for operand in operands))
        for axis in axes:
            if axis[-1] == "'" and any(
                axis[:-1] in each.axes and axis not in each.axes for each in operands
            ):
                raise self._ambiguous(axis[:-1], "a vector could go by its rows or by its columns")
        return Term(self.apply(step, values), axes)

    def _ambiguous(self, axis: str, why: str) -> InputError:
        size = len(self.groups[axis])
        return InputError(
            f"the axis {axis} is ambiguous, since a matrix has it twice ({size} by {size}) and "
            f"{why}; write C @ (w * x) to weigh the columns, or w * (C @ x) to weigh the rows"
        )

    def _total(self, step: Step, term: Term) -> Term:
        for axis in step.argument:
            if axis not in term.axes:
                size = f" ({len(self.groups[axis])})" if axis in self.groups else ""
                has = sized(unprimed(term.axes), self.groups) or "none"
                raise InputError(f"sum: this has no axis {axis}{size}; its axes are: {has}")
            if f"{axis}'" in term.axes:
                raise self._ambiguous(axis, "a sum could take either")
        summed = tuple(dict.fromkeys(step.argument)) or term.axes
        left = tuple(axis for axis in term.axes if axis not in summed)
        return Term(self.contract(step, [term.value], summed), left)

    def _product(self, step: Step, left: Term, right: Term) -> Term:
        """``M @ x``. For a flow of travellers also its "pairs" M[i, j] x[j], and its
        "departures", which add those over i."""
        inner = left.axes[-1].rstrip("'") if left.axes else ""
        if inner not in right.axes:
            sides = (sized(unprimed(side.axes), self.groups) or "none" for side in (left, right))
            raise InputError(
                "@ needs the last axis of its left side in its right side, but their axes are: "
                + "; and: ".join(sides)
            )
        rows, times, spare = left.axes[:-1], Step("multiply", 2, step.position), inner + "''"
        if step.kind == "pairs":
            value = self.apply(times, [left.value, self.rename(right.value, {inner: inner + "'"})])
            return Term(value, joined(right.axes, left.axes))
        if step.kind == "departures":
            matrix = self.rename(left.value, {inner: spare, inner + "'": inner})
            value = self.apply(times, [self.contract(step, [matrix], (spare,)), right.value])
            return Term(value, joined(right.axes, rows))
        factors = [
            self.rename(side.value, {axis: spare})
            for side, axis in ((left, left.axes[-1]), (right, inner))
        ]
        # The rows take the place of the axis that they replace.
        at = right.axes.index(inner)
        new = [axis for axis in rows if axis == inner or axis not in right.axes]
        axes = (*right.axes[:at], *new, *right.axes[at + 1 :])
        return self._tidied(self.contract(step, factors, (spare,)), axes)
