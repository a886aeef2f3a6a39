"""Lay out one operation on arrays as the loop that `src_pyx/tape/program.pxd` describes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from epicore._formulas.graph import Axis

SHORTEST_ROW = 4  # entries that are worth a vector register


class View(NamedTuple):
    """Where an array lies among the registers. It is the same along an axis that it lacks."""

    first: int
    strides: Mapping[Axis, int] = {}

    @staticmethod
    def dense(first: int, axes: Sequence[Axis]) -> "View":
        sizes = [axis.size for axis in axes]
        return View(first, {axis: math.prod(sizes[i + 1 :]) for i, axis in enumerate(axes)})


class _Dimension(NamedTuple):
    strides: tuple[int, ...]  # of the target, and then of each operand
    size: int


def _dimensions(axes: Iterable[Axis], views: Sequence[View]) -> list[_Dimension]:
    """Outermost first. Neighbours through which every array runs evenly become one."""
    merged: list[_Dimension] = []
    found = (
        _Dimension(tuple(view.strides.get(axis, 0) for view in views), axis.size)
        for axis in axes
        if axis.size > 1
    )
    for strides, size in sorted(found, reverse=True):
        if merged and merged[-1].strides == tuple(stride * size for stride in strides):
            size *= merged.pop().size
        merged.append(_Dimension(strides, size))
    return merged


def spills_over(summed: Sequence[Axis], operands: Sequence[View]) -> bool:
    """Whether a sum takes several passes, so that its target must start at 0."""
    return len(_dimensions(summed, operands)) > 1


def encode(
    operation: int,
    views: Sequence[View],
    axes: Iterable[Axis],
    summed: Sequence[Axis],
    accumulates: bool,
    packs: int,
) -> list[int]:
    """`views` are the target and then pairs of operands. `packs` is 2 for an operation that can
    fill registers with any of its operands the same along a row, 1 if with none, and else 0."""
    lone = _Dimension((0,) * len(views), 1)
    outer, sums = _dimensions(axes, views), _dimensions(summed, views)
    if outer and outer[-1].size < SHORTEST_ROW:
        outer.sort(key=lambda dimension: dimension.size)
    entries, rows = (outer.pop() if outer else lone for _ in range(2))
    repeats = sums.pop() if sums else lone
    outer += sums
    order, steps = list(range(len(views))), entries.strides
    packed = packs > 0 and steps[0] == 1 and max(steps) == 1 and (packs == 2 or min(steps) == 1)
    for a in range(1, len(views), 2) if packs == 2 else ():
        if steps[a] > steps[a + 1]:
            order[a : a + 2] = a + 1, a
    code = [operation, accumulates, packed, len(views) // 2, len(outer)]
    code += [rows.size, entries.size, repeats.size, *(dimension.size for dimension in outer)]
    for j in order:
        code += [views[j].first, *(each.strides[j] for each in (rows, entries, repeats, *outer))]
    return code
