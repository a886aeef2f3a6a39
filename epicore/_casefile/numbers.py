"""Read a column of numbers, whatever marks their decimals and thousands."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from epicore._base.checks import Array, brief
from epicore._casefile.sheet import Sheet, is_gap, tidy

_SPACERS = " \u00a0\u2009\u202f'\u2019"


def _pattern(point: str, other: str) -> re.Pattern[str]:
    # Groups are of three, or in India of two before the last.
    grouped = rf"[1-9]\d{{0,2}}([{other}{_SPACERS}])(?:(?:\d{{3}}\1)*|(?:\d\d\1)*)\d{{3}}"
    whole, point = rf"(?:\d+|{grouped})", re.escape(point)
    return re.compile(rf"[+\-\u2212]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?")


_DIGITS = re.compile("[0-9-]*")
_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse_number(text: str, point: str) -> float | None:
    match = _PATTERNS[point].fullmatch(text)
    if match is None:
        return None
    digits = text.replace(match[1], "") if match[1] else text
    return float(digits.replace(point, ".").replace("\u2212", "-"))


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _PATTERNS.values())


def read_numbers(sheet: Sheet, column: int, decimal: str | None, counts: bool = False) -> Array:
    """Finite numbers, with NaN for a gap. With `counts`, they are expected to be whole."""
    cells = sheet.columns[column]
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
        values = cells.astype(np.float64)
    elif (plain := _whole_numbers(cells)) is not None:
        values = plain
    else:
        point = decimal or _decimal_mark(sheet, column, counts)
        values = np.array([_value(sheet, i, column, point) for i in range(len(cells))])
    if (infinite := np.isinf(values)).any():
        raise sheet.error(int(infinite.argmax()), column, "a value must be finite")
    return values


def _whole_numbers(cells: Any) -> Array | None:
    """Most columns hold only digits, and need no look at each cell."""
    try:
        if _DIGITS.fullmatch("".join(cells)):
            return np.array([cell or "nan" for cell in cells], dtype=np.float64)
    except (TypeError, ValueError):
        pass
    return None


def _value(sheet: Sheet, index: int, column: int, point: str) -> float:
    cell = sheet.columns[column][index]
    if is_gap(cell):
        return math.nan
    value = parse_number(tidy(cell), point) if isinstance(cell, str) else _plain(cell)
    if value is not None:
        return value
    if isinstance(cell, str) and is_number(tidy(cell)):
        other = "," if point == "." else "."
        raise sheet.error(
            index,
            column,
            f"{brief(cell)} does not go with the decimal mark {point!r} of the other cells: "
            f'correct it, or give decimal="{other}"',
        )
    raise sheet.error(
        index, column, f"{brief(cell)} is not a number: correct it, or leave it empty for a gap"
    )


def _plain(cell: Any) -> float | None:
    # Truth values, dates, durations and complex numbers would all pass through `float`.
    if isinstance(cell, bool | np.generic) and np.asarray(cell).dtype.kind not in "iuf":
        return None
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return None


def _texts(cells: Any) -> list[str]:
    if isinstance(cells, np.ndarray):
        return []
    return [tidy(cell) if isinstance(cell, str) else "" for cell in cells]


def _proven_marks(texts: Iterable[str]) -> list[str]:
    """The decimal mark of each cell that can be read in one way only."""
    readable = (
        [point for point, pattern in _PATTERNS.items() if pattern.fullmatch(text)] for text in texts
    )
    return [points[0] for points in readable if len(points) == 1]


def _decimal_mark(sheet: Sheet, column: int, counts: bool) -> str:
    texts = _texts(sheet.columns[column])
    if proven := _proven_marks(texts):
        return max(".,", key=proven.count)
    doubtful = [
        index
        for index, text in enumerate(texts)
        if parse_number(text, ".") != parse_number(text, ",")
    ]
    if not doubtful:
        return "."
    text = texts[doubtful[0]]
    elsewhere = {mark for cells in sheet.columns for mark in _proven_marks(_texts(cells))}
    # Where the decimal mark is a comma, spreadsheets part the cells with something else.
    hints = elsewhere or ({"."} if sheet.delimiter in (",", "") else set())
    if _grouped_counts(texts, counts):
        hints.update("," if "." in texts[index] else "." for index in doubtful)
    if len(hints) == 1:
        return hints.pop()
    raise sheet.error(
        doubtful[0],
        column,
        f"{brief(text)} is ambiguous, and the other cells do not settle it: give "
        f'decimal="." to read it as {parse_number(text, "."):.12g}, '
        f'or decimal="," for {parse_number(text, ","):.12g}',
    )


def _grouped_counts(texts: list[str], counts: bool) -> bool:
    """Whether marks begin just where whole numbers pass 999, as in 791, 919, 1.021."""
    bare = {float(text) for text in texts if text.isdecimal()} - {0}
    if not bare or max(bare) > 999:
        return False
    return counts or (len(bare) >= 3 and max(bare) >= 100)
