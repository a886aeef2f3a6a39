"""A vector or a matrix from a CSV file: by label where the file has labels, else by position."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from epicore._base.checks import Array, brief, suggestion, unknown
from epicore._base.errors import InputError
from epicore._casefile.cells import Cells, Row, read_cells
from epicore._casefile.numbers import is_number, parse_number
from epicore._casefile.options import read_options
from epicore._casefile.sheet import SUMMARY, folded, is_gap, tidy

_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2013\u2014\u2212"), "-")


@lru_cache(maxsize=4096)
def _loosely(label: str) -> str | float:
    number = parse_number(label, ".")
    return folded(label.translate(_DASHES)) if number is None else number


class _Axis:
    def __init__(self, name: str, labels: Sequence[str]) -> None:
        self.name, self.labels, self.size = name, labels, len(labels)
        loose = [_loosely(tidy(label)) for label in labels]
        counts = Counter(loose)
        self._exact = {label: i for i, label in enumerate(labels)}
        self._loose = {key: i for i, key in enumerate(loose) if counts[key] == 1 and key != ""}

    def find(self, cell: str) -> int | None:
        """A label that differs only in case and spacing counts, if just one does."""
        return self._exact[cell] if cell in self._exact else self._loose.get(_loosely(cell))

    def matches(self, cells: Sequence[str]) -> int:
        return len(set(map(self.find, set(cells))) - {None})

    def __str__(self) -> str:
        return f"{self.name} ({self.size})"


def read_array(
    path: Any,
    axes: Sequence[str],
    groups: Mapping[str, Sequence[str]],
    column: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Array:
    """With these axes, in the order of the groups. `column` is the heading of the values."""
    read_options(decimal=decimal, encoding=encoding)
    own = [_Axis(axis, groups[axis]) for axis in axes]
    shape, needs = tuple(axis.size for axis in own), " by ".join(map(str, own))
    cells = read_cells(path, partial(_labels_any, own), shape, needs, encoding, decimal)
    return _Table(cells, own, needs).array(column, decimal)


def _labels_any(axes: list[_Axis], cell: str) -> bool:
    return any(axis.find(cell) is not None for axis in axes)


class _Table:
    """A heading, which may be missing, and the rows of data, without titles and footnotes."""

    def __init__(self, cells: Cells, axes: list[_Axis], needs: str) -> None:
        self.cells, self.axes, self.needs = cells, axes, needs
        self.shape = tuple(axis.size for axis in axes)
        rows = [row for row in cells.rows if not self._is_total(next(filter(None, row.cells)))]
        data = [at for at, row in enumerate(rows) if self._is_data(row)]
        if not data:
            raise InputError(f"{cells.name} holds no numbers, and needs them for {needs}")
        # A remark may hold a number, but it has text and no label, and is shorter than the data.
        usual = Counter(_filled(rows[at]) for at in data).most_common(1)[0][0]
        data = [at for at in data if not self._is_remark(rows[at], usual)]
        first, last = data[0], data[-1]
        while first and self._lacks_value(rows[first - 1], rows[data[0]]):
            first -= 1
        while last + 1 < len(rows) and self._lacks_value(rows[last + 1], rows[data[-1]]):
            last += 1
        above, self.rows = rows[:first], rows[first : last + 1]
        self.heading = max(reversed(above), key=self._as_heading, default=None)
        if len(self.rows) > 1 and self._starts_with_heading():
            self.heading = self.rows.pop(0)
        if self.heading:
            self.rows = [row for row in self.rows if not self._repeats_heading(row)]
        width = len(self.rows[0].cells)
        self.columns = [at for at in range(width) if any(self._column(at))]
        # R leaves out the corner, so that its heading is a cell short.
        if (top := self.heading) and self._lacks_corner(top):
            self.heading = Row(top.line, ["", *top.cells[:-1]])
        self.columns = [at for at in self.columns if not self._is_total(self._title(at))] or (
            self.columns
        )

    def _is_label(self, cell: str) -> bool:
        return _labels_any(self.axes, cell)

    def _is_total(self, cell: str) -> bool:
        return bool(SUMMARY.fullmatch(cell.rstrip(":"))) and not self._is_label(cell)

    def _is_data(self, row: Row) -> bool:
        filled = list(filter(None, row.cells))
        if is_number(filled[-1]) or all(map(is_gap, filled)):
            return any(map(is_number, filled)) or len(row.cells) == 1
        return any(is_number(cell) and not self._is_label(cell) for cell in filled) or (
            is_number(filled[len(filled) > 1]) and not self._is_label(filled[-1])
        )

    def _lacks_value(self, row: Row, sound: Row) -> bool:
        """With labels just where a sound row has them, it is no title and no footnote."""
        labels = [self._is_label(cell) and not is_number(cell) for cell in sound.cells]
        return any(labels) and labels == list(map(self._is_label, row.cells))

    def _is_remark(self, row: Row, usual: int) -> bool:
        first = next(filter(None, row.cells))
        return _filled(row) < usual and not (is_number(first) or self._is_label(first))

    def _as_heading(self, row: Row) -> tuple[int, int, int]:
        names = {folded(axis.name) for axis in self.axes}
        labels = max(axis.matches(row.cells) for axis in self.axes)
        over = sum(bool(a and b) for a, b in zip(row.cells, self.rows[0].cells, strict=True))
        return labels, over, len(names.intersection(map(folded, row.cells)))

    def _starts_with_heading(self) -> bool:
        """Labels may be numbers, so that the heading looks like data."""
        if self.heading and self._as_heading(self.heading)[1] >= _filled(self.rows[1]) > 1:
            return False
        first, second = self.rows[0].cells, self.rows[1].cells
        corner = next(at for at, cell in enumerate(second) if cell)
        if not first[corner] and (not is_number(second[corner]) or self._is_label(second[corner])):
            return True
        filled = list(filter(None, first))
        if any(folded(filled[0]) == folded(axis.name) for axis in self.axes):
            return not self._is_label(filled[0])
        for axis in self.axes:
            last, lead = filled[-axis.size :], filled[: -axis.size]
            if axis.matches(last) == axis.size and (
                len(self.rows) - 1 == math.prod(self.shape) // axis.size
                or (not all(map(is_number, last)) and len(last) > len(self.axes) + 1)
                or (len(last) > 1 and lead and not (is_number(lead[0]) or self._is_label(lead[0])))
                or (
                    len(last) > 1
                    and all(map(is_number, last))
                    and axis.find("0") is axis.find("1") is None
                )
            ):
                return True
        return False

    def _repeats_heading(self, row: Row) -> bool:
        same = self.heading is not None and row.cells == self.heading.cells
        return same and not self._is_data(row)

    def _lacks_corner(self, top: Row) -> bool:
        first, last = self.columns[0], self.columns[-1]
        return (
            _filled(top) == len(self.columns) - 1 > 0
            and not top.cells[last]
            and (_filled(top) > 1 or len(top.cells[first].split()) == 1)
            and not any(folded(top.cells[first]) == folded(axis.name) for axis in self.axes)
            and (self._is_label(self.rows[0].cells[first]) or not self._is_numeric(first))
            and (
                self._is_label(top.cells[first]) or _filled(top) == 1 or not self._is_numeric(first)
            )
        )

    def _column(self, at: int) -> list[str]:
        return [row.cells[at] for row in self.rows]

    def _title(self, at: int) -> str:
        return self.heading.cells[at] if self.heading else ""

    def _is_numeric(self, at: int) -> bool:
        cells = [
            cell for cell in self._column(at)[:200] if not is_gap(cell) or self._is_label(cell)
        ]
        if any(self._is_label(cell) and not is_number(cell) for cell in cells):
            return False
        return 2 * sum(map(is_number, cells)) >= len(cells)

    def array(self, column: str | None, decimal: str | None) -> Array:
        chosen = None if column is None else self._find(column)
        labelled = self._label_columns(chosen)
        free = [at for at in range(len(self.axes)) if at not in labelled]
        others = [at for at in self.columns if at not in labelled.values()]
        columns = self._value_columns(others, free) if chosen is None else [chosen]
        across = self._across(columns, free) if chosen is None else None
        free = [at for at in free if across is None or at != across[0]]
        for at in others:
            # Labels that we do not know must not pass for remarks, and the rows go by position.
            if free and at not in columns and not self._is_numeric(at) and not labelled:
                self._positions(free[0], [(row, at) for row in self.rows])
        index = {
            axis: self._positions(axis, [(row, at) for row in self.rows])[:, None]
            for axis, at in labelled.items()
        }
        if across:
            index[across[0]] = across[1][None, :]
        index |= self._by_position(index, free, len(columns))
        values = self.cells.numbers(self.rows, columns, decimal)
        return self._placed(values, index, columns)

    def _find(self, column: str) -> int:
        titles = {at: self._title(at) for at in self.columns}
        found = [at for at, title in titles.items() if title == column] or [
            at for at, title in titles.items() if folded(title) == folded(column)
        ]
        if len(found) > 1:
            raise InputError(f"{self.cells.name}: two columns are headed {brief(column)}")
        if not found:
            raise unknown(column, "column", filter(None, titles.values()), self.cells.name)
        return found[0]

    def _label_columns(self, chosen: int | None) -> dict[int, int]:
        """By axis. A column goes to the axis that it names, or else to the first that it fits."""
        candidates = [at for at in self.columns if at != chosen]
        numeric = {at for at in candidates if self._is_numeric(at)}
        if chosen is None and numeric:
            candidates.remove(max(numeric))
        found: dict[int, int] = {}

        def claim(at: int, fits: Any) -> None:
            free = [i for i in range(len(self.axes)) if i not in found]
            best = max(free, key=lambda i: fits(self.axes[i]), default=None)
            if best is not None and at not in found.values() and fits(self.axes[best]):
                found[best] = at

        def by_labels(at: int, least: float) -> None:
            cells = set(self._column(at))

            def share(axis: _Axis) -> float:
                part = axis.matches(list(cells)) / max(axis.size, len(cells))
                return part if part > least else 0.0

            claim(at, share)

        names = [axis.name for axis in self.axes]
        for at in candidates:
            title = folded(self._title(at))
            # On a square matrix the order of the columns decides, whatever they are called.
            if not any(names.count(name) > 1 and folded(name) == title for name in names):
                claim(at, lambda axis, title=title: folded(axis.name) == title)
        for at in candidates:
            if at not in numeric:
                by_labels(at, 0.0)
        for place, at in enumerate(candidates[: len(self.axes) + 1]):
            if at in numeric and self._may_hold_labels(at, place, found, chosen):
                by_labels(at, 0.5)
        for name in set(names):
            same = sorted(i for i in found if names[i] == name)
            found |= dict(zip(same, sorted(found[i] for i in same), strict=True))
        return found

    def _may_hold_labels(
        self, at: int, place: int, found: dict[int, int], chosen: int | None
    ) -> bool:
        """Numbers are values, if they are needed to fill the array."""
        if self._is_label(self._title(at)) or (place and self._is_index(at)):
            return False
        if self._is_index(at) and len(self.rows) == math.prod(self.shape):
            return len(self.axes) == 1
        left = len(self.columns) - len(found)
        return chosen is not None or left * len(self.rows) != math.prod(self.shape)

    def _is_index(self, at: int) -> bool:
        """The numbers of the rows, as pandas and R write them."""
        count, cells = len(self.rows), self._column(at)
        unheaded = self.heading is not None and not self._title(at) and _filled(self.heading) > 0
        return (
            at == self.columns[0] != self.columns[-1]
            and unheaded
            and any(cells == list(map(str, range(first, first + count))) for first in (0, 1))
        )

    def _value_columns(self, others: list[int], free: list[int]) -> list[int]:
        columns = [
            at
            for at in others
            if (self._is_numeric(at) or self._is_label(self._title(at))) and not self._is_index(at)
        ] or others[-1:]
        if not columns:
            raise InputError(f"{self.cells.name} has labels for {self.needs}, but no values")
        if len(columns) > 1 and (not free or (len(self.axes) == 1 < len(self.rows))):
            titles = [title for at in columns if (title := self._title(at))]
            advice = (
                f'name the one to read, as in {{ file = "...", column = "{titles[-1]}" }}'
                if len(titles) == len(columns)
                else "keep one, and put quotes around any number that holds a comma"
            )
            raise InputError(
                f"{self.cells.name} has {len(self.rows)} rows and {len(columns)} columns of "
                f"numbers, but {self.needs} needs one column: {advice}"
            )
        return columns

    def _across(self, columns: list[int], free: list[int]) -> tuple[int, Any] | None:
        """The axis whose labels head the columns, and the position of each."""
        if self.heading is None or not free:
            return None
        titles = [self._title(at) for at in columns]
        axis = max(
            reversed(free),
            key=lambda i: self.axes[i].matches(titles) / max(self.axes[i].size, len(titles)),
        )
        if not self.axes[axis].matches(titles) and (len(titles) == 1 or not all(titles)):
            return None
        return axis, self._positions(axis, [(self.heading, at) for at in columns])

    def _positions(self, at: int, places: list[tuple[Row, int]]) -> Any:
        axis = self.axes[at]
        found = [axis.find(row.cells[column]) for row, column in places]
        if None in found:
            row, column = places[found.index(None)]
            count, cell = len({row.cells[column] for row, column in places}), row.cells[column]
            raise self.cells.error(
                row,
                column,
                f"unknown label {brief(cell)}, among {count} given for {axis}; "
                f"{suggestion(cell, axis.labels)} (a file without labels goes by position)",
            )
        return np.array(found)

    def _by_position(self, index: dict[int, Any], free: list[int], width: int) -> dict[int, Any]:
        """The axes that have no labels in the file. One that is left out shares the values."""
        height = len(self.rows)
        by_rows, by_columns = (any(i.shape[k] > 1 for i in index.values()) for k in (0, 1))
        square = any(self.axes[i].name == self.axes[j].name for i in free for j in index)
        if index and (by_rows or height == 1) and (by_columns or width == 1) and not square:
            return {}
        found: dict[int, Any] = {}
        rest = list(free)
        if width > 1 and not by_columns and rest:
            last = rest.pop()
            found[last] = np.arange(width)[None, :]
        sizes = [self.shape[at] for at in rest]
        fits = all(self.shape[at] == width for at in found)
        if not fits or (math.prod(sizes) != (1 if by_rows else height)):
            raise InputError(
                f"{self.cells.name}, rows {self.rows[0].line} to {self.rows[-1].line}: there are "
                f"{height} by {width} numbers, which do not fit {self.needs}"
            )
        for at, places in zip(
            rest, np.indices(sizes).reshape(len(sizes), -1 if rest else 0), strict=True
        ):
            found[at] = places[:, None]
        # A square matrix with labels on one side has the other in the same order.
        for at, places in found.items():
            for other, known in index.items():
                if self.axes[at].name == self.axes[other].name and known.shape == places.T.shape:
                    found[at] = known.T
        return found

    def _placed(self, values: Array, index: dict[int, Any], columns: list[int]) -> Array:
        order = sorted(index)
        shape = [self.shape[at] for at in order]
        flat = np.ravel_multi_index(
            [np.broadcast_to(index[at], values.shape) for at in order], shape
        ).ravel()

        def named(place: int) -> str:
            parts = zip(order, np.unravel_index(place, shape), strict=True)
            return ", ".join(repr(self.axes[at].labels[int(i)]) for at, i in parts)

        places, firsts = np.unique(flat, return_index=True)
        for again in np.setdiff1d(np.arange(flat.size), firsts)[:1].tolist():
            row, at = divmod(again, len(columns))
            absent = [str(axis) for i, axis in enumerate(self.axes) if i not in index]
            raise self.cells.error(
                self.rows[row],
                columns[at],
                f"the value for {named(flat[again])} is given twice"
                + f", and no column has the labels of {' or '.join(absent)}" * bool(absent),
            )
        for missing in np.setdiff1d(np.arange(math.prod(shape)), places)[:1].tolist():
            raise InputError(
                f"{self.cells.name} has no value for {named(missing)}: it gives {flat.size} of the "
                f"{math.prod(shape)} that {' by '.join(str(self.axes[at]) for at in order)} needs"
            )
        spread = [size if at in index else 1 for at, size in enumerate(self.shape)]
        return np.broadcast_to(values.ravel()[firsts].reshape(spread), self.shape).copy()


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))
