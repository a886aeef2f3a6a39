"""Draws from a CSV file: a column for each uncertain quantity, and a row a draw."""

import re
from collections.abc import Callable, Collection
from functools import cache
from typing import Any

import numpy as np

from epicore._base.checks import Array, brief, suggestion
from epicore._base.errors import InputError
from epicore._casefile.cells import Cells, Row, read_cells
from epicore._casefile.numbers import is_number, read_numbers
from epicore._casefile.options import read_options
from epicore._casefile.sheet import MAX_ROWS, SUMMARY, Sheet, folded

# Headings under which samplers and data frames number their rows.
_NUMBERING = re.compile(r"\.?(member|draw|sample|chain|iteration|index|id|row|unnamed: 0)?")


def read_draws(
    path: Any,
    is_name: Callable[[str], bool],
    names: Collection[str],
    decimal: str | None = None,
    encoding: str | None = None,
) -> dict[str, Array]:
    """By name. `is_name` also knows the entries of the `names`."""
    read_options(decimal=decimal, encoding=encoding)

    @cache
    def name_of(heading: str) -> str | None:
        # Our own tables head a starting state as S(0).
        if is_name(bare := heading.removesuffix("(0)")):
            return bare
        alike = [name for name in names if folded(name) == folded(bare)]
        return alike[0] if len(alike) == 1 else None

    def is_heading(cell: str) -> bool:
        return bool(cell) and not is_number(cell) and name_of(cell) is not None

    cells = read_cells(path, is_heading, (MAX_ROWS,), "a table of draws", encoding, decimal)
    sheet = _sheet(cells, is_heading, names)
    found: dict[str, Array] = {}
    for column, heading in enumerate(sheet.headings):
        if (name := name_of(heading)) is None:
            _require_idle(sheet, column, names)
        elif name in found:
            raise InputError(f"{sheet.name}: two columns are headed {brief(name)}: remove one")
        else:
            found[name] = _numbers(sheet, column, decimal)
    return found


def _sheet(cells: Cells, is_heading: Callable[[str], bool], names: Collection[str]) -> Sheet:
    """Without titles, summaries and footnotes."""
    rows = cells.rows
    counts = [sum(map(is_heading, row.cells)) for row in rows[:200]]
    if not rows:
        raise InputError(f"{cells.name} is empty: it needs a heading, and a row for each draw")
    if not any(counts):
        first = next(filter(None, rows[0].cells))
        raise InputError(
            f"{cells.name} needs a heading that names parameters or starting states, and starts "
            f"with {brief(first)}; {suggestion(first, names)}"
        )
    top = counts.index(max(counts))
    headings = rows[top].cells
    body = [row for row in rows[top + 1 :] if row.cells != headings and not _is_summary(row)]
    while body and _is_footnote(body[-1]):
        body.pop()
    if not body:
        raise InputError(f"{cells.name} has no draws below its heading")
    columns = [list(column) for column in zip(*(row.cells for row in body), strict=True)]
    return Sheet(cells.name, headings, columns, [row.line for row in body], cells.delimiter)


def _is_summary(row: Row) -> bool:
    return bool(SUMMARY.match(next(filter(None, row.cells))))


def _is_footnote(row: Row) -> bool:
    first, *others = filter(None, row.cells)
    return first[0].isalpha() and " " in first and not any(map(is_number, others))


def _require_idle(sheet: Sheet, column: int, names: Collection[str]) -> None:
    """A misspelt column would leave its parameter certain, so one with numbers must count rows."""
    heading, cells = sheet.headings[column], sheet.columns[column]
    if not any(map(is_number, cells)):
        return
    if not _NUMBERING.fullmatch(heading.casefold()):
        raise InputError(
            f"{sheet.name}: the column {brief(heading)} is no parameter or starting state: "
            f"rename or remove it; {suggestion(heading, names)}"
        )
    if not heading and (column or not all(map(str.isdecimal, cells))):
        raise InputError(
            f"{sheet.name}, {sheet.row(list(map(bool, cells)).index(True))}: column {column + 1} "
            "has no heading: give it one, and put quotes around any number that holds a comma"
        )


def _numbers(sheet: Sheet, column: int, decimal: str | None) -> Array:
    try:
        values = read_numbers(sheet, column, decimal)
    except InputError as error:
        raise InputError(str(error).removesuffix(", or leave it empty for a gap")) from None
    for index in np.flatnonzero(np.isnan(values))[:1].tolist():
        raise sheet.error(index, column, "every draw needs a number: fill it in, or remove the row")
    return values
