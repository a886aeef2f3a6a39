"""Which columns a reading asks for, and their numbers."""

from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._base.errors import InputError
from epicore._casefile.dates import is_date
from epicore._casefile.numbers import read_numbers
from epicore._casefile.options import Reading
from epicore._casefile.places import is_text
from epicore._casefile.sheet import Recogniser, Sheet, folded, label_of
from epicore._casefile.time_column import find_time, is_usual

_MARKS = ("x", ":", "nd", "n.d.", "n/d")  # of missing values, beside those of any table


class Need(NamedTuple):
    """What a fit knows beforehand."""

    recognise: Recogniser | None = None  # the only columns to read
    expected: int = 1  # of those
    whole: bool = False  # they hold whole numbers
    start: Any = None
    drift: float = 24.0  # hours by which clock times may differ and still be dropped


class Request:
    def __init__(self, reading: Reading, need: Need) -> None:
        self.reading, self.need = reading, need
        self._named = {folded(name) for name in (*reading.columns, *reading.difference)}
        others = (*reading.where, *reading.time_headings, reading.by or "")
        self._others = set(map(folded, others)) - {""}
        self._marks = {*_MARKS, *(_as_mark(label_of(mark)) for mark in reading.missing)}

    def is_named(self, heading: str) -> bool:
        """As a column of values."""
        recognise = self.need.recognise
        return folded(heading) in self._named or bool(recognise and recognise(heading))

    def knows(self, heading: str) -> bool:
        usual = not self.reading.time and is_usual(heading)
        return usual or folded(heading) in self._others or self.is_named(heading)

    def by(self, sheet: Sheet) -> int | None:
        return None if self.reading.by is None else sheet.require(self.reading.by, "by")

    def time_parts(self, sheet: Sheet) -> list[int]:
        named = (at for at, name in enumerate(sheet.headings) if self.is_named(name))
        taken = [at for at in named if sheet.headings[at] != "t"]
        dated, numbers = isinstance(self.need.start, np.datetime64), bool(self.need.recognise)
        parts = find_time(sheet, self.reading, taken, dated, numbers and not self.reading.count_by)
        if is_date(sheet.headings[parts[0]]):
            raise InputError(f"{sheet.name} has no header: add a first line that names the columns")
        return parts

    def value_columns(self, sheet: Sheet, times: list[int]) -> list[int]:
        skipped, only_named = [*times, self.by(sheet)], self.reading.columns or self.need.recognise
        return [
            at
            for at, heading in enumerate(sheet.headings)
            if heading and at not in skipped
            if self.is_named(heading)
            or not (only_named or is_text(self.unmarked(sheet.columns[at])))
        ]

    def unmarked(self, cells: Any) -> Any:
        """With a gap for each mark of a missing value."""
        if isinstance(cells, np.ndarray):
            if not self.reading.missing or cells.dtype.kind not in "iuf":
                return cells
            cells = cells.tolist()
        found = {text for text in set(map(str, cells)) if _as_mark(text) in self._marks}
        return ["" if str(cell) in found else cell for cell in cells] if found else cells

    def numbers(self, sheet: Sheet, column: int) -> Array:
        sheet = sheet.with_column(column, self.unmarked(sheet.columns[column]))
        try:
            return read_numbers(sheet, column, self.reading.decimal, self.need.whole)
        except InputError as error:
            advice = ', or name it in missing=["MARK"]' * str(error).endswith("for a gap")
            raise InputError(f"{error}{advice}") from None


def _as_mark(text: str) -> str:
    return text.strip().casefold().removesuffix(".0")
