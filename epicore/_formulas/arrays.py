"""Formulas over arrays with named axes, written out entry by entry.

Operands broadcast by the names of their axes. ``sum(x)`` adds all entries, and ``C @ x`` contracts
the last axis of ``C`` with the axis of that name in ``x``.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain, product
from typing import NamedTuple, TypeAlias

from epicore._formulas.parser import Formula, Step, fold

Axes: TypeAlias = tuple[str, ...]
Index: TypeAlias = tuple[int, ...]


class ArrayTerm(NamedTuple):
    """A formula's axes, and on demand the scalar steps of each entry."""

    axes: Axes
    steps: Callable[[Index], list[Step]]
    length: int  # of one entry's steps

    def at(self, place: Mapping[str, int]) -> list[Step]:
        return self.steps(tuple(place[axis] for axis in self.axes))


def indices(axes: Axes, sizes: Mapping[str, int]) -> Iterator[Index]:
    return product(*(range(sizes[axis]) for axis in axes))


def joined(*axes: Axes) -> Axes:
    return tuple(dict.fromkeys(chain(*axes)))


def broadcast(
    formula: Formula,
    sizes: Mapping[str, int],
    axes_of: Callable[[str], Axes],
    entry_name: Callable[[str, Index], str],
) -> ArrayTerm:
    def combine(step: Step, operands: Sequence[ArrayTerm]) -> ArrayTerm:
        if step.kind == "name" and (axes := axes_of(step.argument)):
            return ArrayTerm(
                axes, lambda index: [step._replace(argument=entry_name(step.argument, index))], 1
            )
        if step.kind == "total":
            return _total(step, operands[0], sizes)
        for operand in operands[step.kind == "contract" :]:
            if len(set(operand.axes)) < len(operand.axes):
                raise formula.error("a square matrix must stand to the left of @", step.position)
        if step.kind != "contract":
            return _elementwise(step, operands)
        left, right = operands
        if not left.axes or left.axes[-1] not in right.axes:
            raise formula.error("the two sides of @ must share the left's last axis", step.position)
        return _contraction(step, left, right, sizes)

    return fold(formula, combine)


def _elementwise(step: Step, operands: Sequence[ArrayTerm]) -> ArrayTerm:
    axes = joined(*(operand.axes for operand in operands))

    def steps(index: Index) -> list[Step]:
        place = dict(zip(axes, index, strict=True))
        return [*chain.from_iterable(operand.at(place) for operand in operands), step]

    return ArrayTerm(axes, steps, 1 + sum(operand.length for operand in operands))


def _added(step: Step, terms: Sequence[list[Step]]) -> list[Step]:
    if len(terms) == 1:
        return terms[0]
    return [*chain.from_iterable(terms), Step("sum", (1,) * len(terms), step.position)]


def _total(step: Step, term: ArrayTerm, sizes: Mapping[str, int]) -> ArrayTerm:
    return ArrayTerm(
        (),
        lambda _: _added(step, [term.steps(index) for index in indices(term.axes, sizes)]),
        1 + term.length * math.prod(sizes[axis] for axis in term.axes),
    )


def _contraction(
    step: Step, left: ArrayTerm, right: ArrayTerm, sizes: Mapping[str, int]
) -> ArrayTerm:
    *rows, inner = left.axes
    axes = joined(tuple(rows), tuple(axis for axis in right.axes if axis != inner))
    times = Step("multiply", 2, step.position)

    def steps(index: Index) -> list[Step]:
        place = dict(zip(axes, index, strict=True))
        row = [place[axis] for axis in rows]
        return _added(
            step,
            [
                [*left.steps((*row, k)), *right.at(place | {inner: k}), times]
                for k in range(sizes[inner])
            ],
        )

    return ArrayTerm(axes, steps, 1 + sizes[inner] * (left.length + right.length + 1))
