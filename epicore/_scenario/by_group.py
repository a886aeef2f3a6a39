"""Read the values of names and formulas that have axes: lists, tables by label, and CSV files."""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import unknown
from epicore._base.errors import InputError
from epicore._control import terms
from epicore._formulas.subscripts import Axes, Groups, read_subscript, sized, split_key
from epicore._model.declarations import declared, require_entries
from epicore._model.description import Description
from epicore._model.model import selected
from epicore._model.scope import axes_in
from epicore._model.values import aligned, labelled_parts, shape_of
from epicore._scenario.values import (
    pair_of,
    read_fields,
    read_number,
    read_pieces,
    read_table,
    read_text,
    read_varying,
    refuse,
)
from epicore._simulation.by_group import unfolded
from epicore._simulation.time_functions import Switches

_FILE_ENDINGS = (".csv", ".tsv", ".txt")
_FILE_KEYS = dict.fromkeys(("file", "column", "decimal", "encoding"), read_text)
_IN_TIME = {"from", "values", "by_step", "edges", "polynomials"}
_MOST_PROBED = 1000  # entries of a vector that is handed on as a function of time
# The kind of a table's keys, where they are not formulas.
KINDS = terms.KINDS | {"schedule": "parameter", "x0": "state"}


def names_file(value: Any) -> bool:
    return type(value) is str and value.strip().lower().endswith(_FILE_ENDINGS)


def axes_of_key(description: Description, kind: str | None, key: str, where: str) -> Axes:
    """Of a name of this kind or a part of it, or else of a formula."""
    if not description.is_grouped:
        return ()
    return (
        selected(description, key, kind, where).axes if kind else axes_in(description, key, where)
    )


class GroupReader(NamedTuple):
    """Each method takes a value, where it stands, and the axes that it is for."""

    groups: Groups
    folder: str = ""  # from which paths start
    on_file: Callable[[str], None] | None = None  # is told of each file that is read

    def steady(self, value: Any, where: str, axes: Axes) -> Any:
        """One number for all groups, or an array in their order."""
        if self._is_file(value, axes):
            return self._file(value, where, axes)
        if not axes or type(value) not in (list, dict):
            return read_number(value, where)
        if type(value) is dict:
            value = self._by_label(value, where, axes, self.steady)
        elif (size := len(self.groups[axes[0]])) != len(value):
            raise InputError(
                f"{where} has {len(value)} values, but the axis {axes[0]} has {size} groups"
                + f": nest the lists as {sized(axes, self.groups)}" * (len(axes) > 1)
            )
        elif len(axes) > 1 or not set(map(type, value)) <= {int, float}:
            value = [self.steady(row, f"{where}[{i}]", axes[1:]) for i, row in enumerate(value)]
        return aligned(value, where, axes, self.groups, infinite=True)

    def varying(self, value: Any, where: str, axes: Axes) -> Any:
        if not self._is_file(value, axes) and (not axes or type(value) not in (list, dict)):
            return read_varying(value, where)
        if not self._is_course(value, axes):
            return _held(self.steady(value, where, axes))
        read = read_varying(value, where, lambda rows, where: self._rows(rows, where, axes))
        if isinstance(read, np.ndarray) and read.shape == shape_of(axes, self.groups) == (
            len(read),
        ):
            return np.repeat(read[:, None], len(read), axis=1)  # or it would pass for the groups
        return read

    def in_parts(self, value: Any, where: str, axes: Axes) -> Any:
        """As `varying`. A table may leave labels out, and each label may vary in its own way."""
        if self._is_by_label(value, axes):
            return self._by_label(value, where, axes, self.in_parts)
        return self.varying(value, where, axes)

    def steady_parts(self, value: Any, where: str, axes: Axes) -> Any:
        """As `steady`, but a table may leave labels out."""
        if type(value) is dict and axes and not self._is_file(value, axes):
            return self._by_label(value, where, axes, self.steady_parts)
        return self.steady(value, where, axes)

    def scheduled(self, value: Any, where: str, axes: Axes) -> Any:
        if self._is_course(value, axes) and "edges" in value:
            return read_pieces(value, where)
        return self.in_parts(value, where, axes)

    def bounds(self, value: Any, where: str, axes: Axes, read: Any = None) -> Any:
        """[low, high], or a table of those by label."""
        read = read or self.varying
        if self._is_by_label(value, axes):
            return self._by_label(value, where, axes, partial(self.bounds, read=read))
        return pair_of(lambda end, where: read(end, where, axes))(value, where)

    def limit(self, value: Any, where: str, axes: Axes, read: Any = None) -> Any:
        """A cap, or [low, high]."""
        read, shape = read or self.varying, shape_of(axes, self.groups)
        if axes and type(value) is list:
            if is_doubtful_pair([_constant(end, where) for end in value[:3]], shape):
                first, second = self.groups[axes[0]]
                raise InputError(
                    f"{where} is ambiguous, since {axes[0]} has 2 groups: write caps as "
                    f'{{ "{first}" = ..., "{second}" = ... }}, or [low, high] with low as such a '
                    "table"
                )
            if len(value) != 2 or (
                shape[0] == 2 and set(map(_depth, value)) == {len(axes) - 1} != {0}
            ):
                return None, read(value, where, axes)
        return pair_of(lambda end, where: read(end, where, axes), or_cap=True)(value, where)

    def model_table(self, table: Any, where: str) -> dict[str, Any]:
        """x0, params or controls, whose keys declare the axes."""
        part, result = where.removeprefix("model."), {}
        names = declared(read_table(table, where), where, self.groups, square=part == "params")
        kind = {"x0": "state", "controls": "control", "params": "parameter"}[part]
        require_entries(kind, names.axes.values(), self.groups)
        for key, value in table.items():
            name, subscript = split_key(key)
            axes, place = names.axes.get(name, ()), f"{where}.{key}"
            if key in names.entries:
                if name not in names.values:
                    raise unknown(name, "name", names.values, f"{place}; declare it with its axes")
                picks = read_subscript(name, subscript, axes, self.groups)
                axes = tuple(axis for axis, pick in zip(axes, picks, strict=True) if pick.kept)
            if part == "controls":
                result[key] = self.bounds(value, place, axes, self.steady)
            else:
                result[key] = self.steady(value, place, axes)
        return result

    def problem_table(self, description: Description, table: Any, where: str) -> dict[str, Any]:
        part = where.removeprefix("problem.")
        kind = KINDS.get(part)
        readers: dict[str, Callable[[Any, str, Axes], Any]] = {
            "running": self.varying,
            "effort": self.in_parts,
            "schedule": self.scheduled,
            "bounds": self.bounds,
            "limits": self.limit,
            "budgets": partial(self.limit, read=self.steady),
            "final": partial(self.limit, read=self.steady),
            "peak": lambda value, where, _: read_number(value, where),
            "hold": self.steady_parts,
            "max_change": self.steady_parts,
        }
        read = readers.get(part, self.steady)
        result = {
            key: read(value, f"{where}.{key}", axes_of_key(description, kind, key, where))
            for key, value in read_table(table, where).items()
        }
        return unfolded(description, result, kind, where) if kind else result

    def locate(self, name: str, where: str) -> str:
        """The path of a file that is about to be read."""
        path = os.path.join(self.folder, name)
        if not os.path.exists(path):
            path = path.replace("\\", "/")  # as it was typed on Windows
        if os.path.exists(path) and not os.path.isfile(path):
            raise InputError(f"{where}: {path} is not a file")
        if self.on_file:
            self.on_file(path)
        return path

    def _by_label(self, table: dict[str, Any], where: str, axes: Axes, read: Any) -> dict[str, Any]:
        if not table:
            refuse(table, where, f"a table with labels of {sized(axes, self.groups)}")
        parts = zip(table, labelled_parts(table, where, axes, self.groups), strict=True)
        return {label: read(part, f"{where}.{label}", rest) for label, (_, part, rest) in parts}

    def _rows(self, rows: Any, where: str, axes: Axes) -> list[Any]:
        if type(rows) is not list:
            refuse(rows, where, "a list in square brackets")
        read = [self.steady(row, f"{where}[{i}]", axes) for i, row in enumerate(rows)]
        shape = shape_of(axes, self.groups) if any(map(np.ndim, read)) else ()
        return [np.broadcast_to(row, shape) if shape else row for row in read]

    def _has_label(self, key: str, axes: Axes) -> bool:
        return any(key in self.groups[axis] for axis in axes)

    def _is_by_label(self, value: Any, axes: Axes) -> bool:
        other = self._is_file(value, axes) or self._is_course(value, axes)
        return type(value) is dict and bool(axes) and not other

    def _is_file(self, value: Any, axes: Axes) -> bool:
        if type(value) is not dict or "file" not in value:
            return names_file(value)
        return names_file(value["file"]) or not self._has_label("file", axes)

    def _is_course(self, value: Any, axes: Axes) -> bool:
        if type(value) is not dict or not (keys := _IN_TIME & value.keys()):
            return False
        if not all(self._has_label(key, axes) for key in keys):
            return True
        return keys == value.keys() and all(type(part) is list for part in value.values())

    def _file(self, value: Any, where: str, axes: Axes) -> Any:
        from epicore._casefile.arrays import read_array

        if not axes:
            raise InputError(
                f'{where} has no axes, so it takes one number and no file; a key such as "C[age, '
                'age]" declares them'
            )
        given = {"file": value.strip()} if type(value) is str else value
        options = read_fields(given, where, _FILE_KEYS)
        path = self.locate(options.pop("file"), where)
        try:
            return read_array(path, axes, self.groups, **options)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None


def is_doubtful_pair(value: Any, shape: tuple[int, ...]) -> bool:
    """Whether [low, high] might be a cap for each of two groups."""
    if shape[:1] != (2,) or len(value) != 2:
        return False
    return all(isinstance(end, int | float) for end in value) and value[0] != -math.inf


def _constant(value: Any, where: str) -> Any:
    """Arithmetic in quotes as its number."""
    return read_varying(value, where) if type(value) is str and not names_file(value) else value


def _depth(value: Any) -> int:
    return 1 + _depth(value[0]) if type(value) is list and value else 0


def _held(values: Any) -> Any:
    """A vector holds from the start, so that it cannot be taken for one value a step."""
    probed = np.ndim(values) == 1 and len(values) <= _MOST_PROBED
    return Switches([0.0], [values]) if probed else values
