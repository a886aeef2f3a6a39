"""The cells of a CSV file that holds an array, and so need not have a header."""

import csv
import io
import os
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import Array, brief
from epicore._base.errors import InputError
from epicore._casefile.decoding import read_bytes, readings
from epicore._casefile.numbers import is_number, read_numbers
from epicore._casefile.sheet import COMMENT, Sheet, tidy

ONE_COLUMN = "\n"  # as a delimiter
_SAMPLE = 20_000  # characters by which to choose the encoding and the delimiter
_SPARE_LINES, _SPARE_CELLS = 1000, 100_000
_PLAIN = re.compile(r"[0-9.eE+-]*")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Cells(NamedTuple):
    name: str
    rows: list[Row]  # of equal length, without blank ones and comments
    delimiter: str

    def error(self, row: Row, column: int, problem: str) -> InputError:
        return InputError(f"{self.name}, row {row.line}, column {column + 1}: {problem}")

    def numbers(self, rows: list[Row], columns: list[int], decimal: str | None) -> Array:
        """One decimal mark serves them all."""
        texts = [row.cells[column] for row in rows for column in columns]
        cells = self

        class Block(Sheet):
            def error(self, index: int, column: int, problem: str) -> InputError:
                row, at = divmod(index, len(columns))
                advice = problem.removesuffix(", or leave it empty for a gap")
                return cells.error(rows[row], columns[at], advice)

        block = Block(self.name, [""], [_quickly(texts, decimal)], (), self.delimiter)
        values = read_numbers(block, 0, decimal)
        for index in np.flatnonzero(np.isnan(values)).tolist():
            found = brief(texts[index]) if texts[index] else "an empty cell"
            raise block.error(index, 0, f"every group needs a number, not {found}")
        return values.reshape(len(rows), len(columns))


def _quickly(texts: list[str], decimal: str | None) -> Any:
    """A large matrix comes from a program, and needs no look at each cell."""
    joined = "".join(texts)
    pointed = "." not in joined or any(text.startswith("0.") for text in texts)
    if len(texts) > 1000 and decimal != "," and pointed and _PLAIN.fullmatch(joined):
        try:
            return np.array(texts, dtype=np.float64)
        except ValueError:
            pass
    return texts


def read_cells(
    path: Any,
    is_label: Callable[[str], bool],
    shape: tuple[int, ...],
    needs: str,
    encoding: str | None,
    decimal: str | None,
) -> Cells:
    """The encoding and the delimiter are those under which most cells are numbers or labels."""
    name, size = os.fspath(path), int(np.prod(shape))
    content = read_bytes(path)
    best = (-1, "", "")
    for text in readings(content, name, encoding):
        text = io.StringIO(text.rstrip("\0"), newline=None).read()
        _require_small(name, text, size, needs)
        for delimiter in (",", ";", "\t", "|", *ONE_COLUMN * (len(shape) == 1), " "):
            if (score := _score(text[:_SAMPLE], delimiter, is_label)) > best[0]:
                best = score, text, delimiter
    _, text, delimiter = best
    rows = _rows(name, text, delimiter, is_label)
    if delimiter == "," and len(shape) == 1 and _has_decimal_commas(name, rows, is_label, decimal):
        rows, delimiter = _rows(name, text, ONE_COLUMN, is_label), ONE_COLUMN
    return Cells(name, rows, delimiter)


def _require_small(name: str, text: str, size: int, needs: str) -> None:
    lines, cells = text.count("\n"), sum(map(text.count, ",;\t|"))
    if lines > 3 * size + _SPARE_LINES and len(text.strip(",;\t\n ")) > _SAMPLE:
        raise InputError(f"{name} has {lines:,} rows, far too many for {needs}")
    if max(cells, len(text) // 40) > 50 * size + _SPARE_CELLS:
        raise InputError(f"{name} has {len(text):,} characters, far too many for {needs}")


def _reader(text: str, delimiter: str) -> Any:
    mark = "\x1f" if delimiter == ONE_COLUMN else delimiter
    return csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=delimiter != "\t")


def _score(text: str, delimiter: str, is_label: Callable[[str], bool]) -> int:
    try:
        cells = [tidy(cell) for row in _reader(text, delimiter) for cell in row]
    except csv.Error:
        return 0
    score = sum(len(cell) + 1 for cell in cells if is_number(cell) or is_label(cell))
    return score // 2 if delimiter == " " else score  # any title has spaces


def _rows(name: str, text: str, delimiter: str, is_label: Callable[[str], bool]) -> list[Row]:
    reader, line = _reader(text + "\n\nend", delimiter), 1
    rows: list[Row] = []
    try:
        for raw in reader:
            cells = list(map(tidy, raw))
            if cells and COMMENT.match(cells[0]) and not is_label(cells[0]):
                # NumPy writes a heading as a comment.
                cells = [cells[0].lstrip("# "), *cells[1:]]
                if delimiter == " " and not cells[0]:
                    del cells[0]
                if rows or len(cells) < 2 or not all(map(is_label, cells[1:])):
                    cells = []
            if any(cells):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error:
        rows.append(Row(line, []))
    # A quote that is never closed swallows the last line.
    if (last := rows.pop()).cells != ["end"]:
        raise InputError(
            f'{name}, row {last.line}: a quotation mark (") is opened and never closed'
        )
    width = max((len(row.cells) for row in rows), default=0)
    if width * len(rows) > 4 * len(text) + _SPARE_CELLS:
        raise InputError(f"{name} holds no table: its rows differ too much in length")
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _has_decimal_commas(
    name: str, rows: list[Row], is_label: Callable[[str], bool], decimal: str | None
) -> bool:
    """Whether rows such as 0,5 are one number each, rather than two cells."""
    numeric = [row for row in rows if is_number(row.cells[0])]
    if len(numeric) < 2 or decimal == "." or not any(any(row.cells[1:]) for row in numeric):
        return False
    if not all(is_number(",".join(row.cells).rstrip(",")) for row in numeric):
        return False
    above = [row for row in rows if row.line < numeric[0].line]
    firsts = [row.cells[0] for row in numeric]
    if decimal is None and above and any(above[-1].cells[1:]):
        return False
    if decimal or len(set(firsts)) < len(firsts):
        return True
    if any(map(is_label, firsts)):
        return False
    raise InputError(
        f"{name}, row {numeric[0].line}: {','.join(numeric[0].cells[:2])!r} is ambiguous: give "
        'decimal="," if it is one number, or else put a heading over the two columns'
    )
