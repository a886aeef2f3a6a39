"""Arrays with named axes as tidy rows, or as an xarray dataset."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import free_heading, require_size
from epicore._base.files import Labels, optional
from epicore._base.labels import as_given

if TYPE_CHECKING:
    import xarray


class Field(NamedTuple):
    """Its values have dimensions such as member and time first, and then one for each axis."""

    values: NDArray[Any]
    axes: tuple[str, ...] = ()
    adds: bool = True  # as people do, and a control does not


class Rows:
    """The rows of one time: a block for each set of axes, the widest first.

    What adds up stands in its own block alone, so that no sum of a column counts it twice.
    Anything else is repeated in each block that has its axes.
    """

    def __init__(self, fields: Collection[Field], groups: Mapping[str, Sequence[str]]) -> None:
        blocks: list[tuple[str, ...]] = []
        for field in sorted(fields, key=lambda field: (not field.adds, -len(field.axes))):
            if not any(self._holds(block, field) for block in blocks):
                blocks.append(field.axes)
        self._groups, self._blocks = groups, sorted(blocks, key=len, reverse=True)
        self.axes = tuple(dict.fromkeys(axis for block in self._blocks for axis in block))
        self.count = sum(math.prod(self._shape(block)) for block in blocks)

    @staticmethod
    def _holds(block: Sequence[str], field: Field) -> bool:
        return set(field.axes) == set(block) if field.adds else set(field.axes) <= set(block)

    def _shape(self, axes: Sequence[str]) -> tuple[int, ...]:
        return tuple(len(self._groups[axis]) for axis in axes)

    def _entries(self, field: Field) -> NDArray[np.intp]:
        """For each row, which of the field's entries it shows, or -1."""
        parts = []
        for block in self._blocks:
            shape = self._shape(block)
            entries = np.full(shape, 0 if (held := self._holds(block, field)) else -1, np.intp)
            places = dict(zip(block, np.indices(shape, sparse=True), strict=True))
            for axis in field.axes if held else ():
                entries = entries * len(self._groups[axis]) + places[axis]
            parts.append(entries.ravel())
        return np.concatenate(parts)

    def columns(
        self, fields: Mapping[str, Field], lead: tuple[int, ...], others: int
    ) -> dict[str, Any]:
        """The labels and then the fields, for a table that has so many `others` columns."""
        times = math.prod(lead)
        cells = times * self.count * (len(self.axes) + len(fields) + others)
        if self.axes:
            require_size(cells, "the table", "save fewer times, or use to_xarray")
        columns: dict[str, Any] = {}
        for axis, heading in _headings(self.axes, fields).items():
            codes = self._entries(Field(np.empty(0), (axis,), False)).astype(np.int32)
            columns[heading] = Labels(self._groups[axis], np.tile(codes, times))
        for name, field in fields.items():
            entries = self._entries(field)
            flat = field.values.reshape(*field.values.shape[: len(lead)], -1)
            values = np.broadcast_to(flat[..., entries], (*lead, self.count)).ravel()
            blank = entries < 0
            columns[name] = (
                np.ma.array(values, mask=np.tile(blank, times)) if blank.any() else values
            )
        return columns


def _headings(axes: Sequence[str], taken: Collection[str]) -> dict[str, str]:
    """An axis gives way to a state, a control or a flow of its name."""
    headings: dict[str, str] = {}
    for axis in axes:
        others = (*taken, *headings.values(), *(each for each in axes if each != axis))
        headings[axis] = free_heading(axis, others)
    return headings


def dataset(
    lead: Mapping[str, NDArray[Any]],
    fields: Mapping[str, Field],
    ours: Mapping[str, NDArray[Any]],
    groups: Mapping[str, Sequence[str]],
) -> "xarray.Dataset":
    """A field has the first few of the dimensions in `lead`, and each of `ours` has the first.

    The second axis of a square matrix ends in an underscore.
    """
    build = optional("xarray", "xarray").Dataset
    used = dict.fromkeys(axis for field in fields.values() for axis in field.axes)
    rows = _headings(list(used), fields)
    coords: dict[str, Any] = {rows[axis]: list(as_given(groups[axis])) for axis in used}
    columns = {}
    for axis in used:
        if any(field.axes.count(axis) > 1 for field in fields.values()):
            columns[axis] = free_heading(axis, (*fields, *coords))
            coords[columns[axis]] = list(as_given(groups[axis]))
    first = {free_heading(name, (*fields, *coords)): at.copy() for name, at in lead.items()}
    variables = {}
    for name, (values, axes, _) in fields.items():
        own = [(columns if axis in axes[:i] else rows)[axis] for i, axis in enumerate(axes)]
        variables[name] = [*list(first)[: values.ndim - len(axes)], *own], values.copy()
    for name, values in ours.items():
        variables[free_heading(name, (*fields, *coords))] = list(first)[:1], values.copy()
    result: xarray.Dataset = build(variables, first | coords)
    return result
