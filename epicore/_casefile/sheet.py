"""Columns of cells under headings, before anything is read into them."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from epicore._base.checks import brief, unknown
from epicore._base.errors import InputError
from epicore._base.storage import record

MAX_ROWS = 100_000
COMMENT = re.compile(r"#(?!#{2,}$|N/?A$|[A-Z/0]+[!?]$)")  # but not a spreadsheet's #DIV/0!
SUMMARY = re.compile(r"(grand )?(totals?|sum|average|mean)\b", re.IGNORECASE)

Recogniser: TypeAlias = Callable[[str], bool]  # is this a heading that the caller looks for?

_GAPS = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "none", "missing"}
    | {"-", "--", "\u2013", "\u2014", ".", "..", "...", "\u2026", "?"}
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
_PLAIN = _INVISIBLE | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # full-width forms


def tidy(cell: str) -> str:
    """Without padding, invisible marks, or the wrapping that keeps a cell text in Excel."""
    cell = cell.translate(_PLAIN).strip()
    if cell.startswith(('="', '"')) and cell.endswith('"'):
        return cell.removeprefix("=")[1:-1].strip()
    return cell.removeprefix("'")


@lru_cache(maxsize=1024)
def folded(heading: str) -> str:
    """What is left of a heading when case, spacing and the form of accents do not count."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", heading).casefold()).strip()


def is_gap(cell: Any) -> bool:
    # As text, so that None, NaN and pandas's NA and NaT need no case of their own.
    return tidy(str(cell)).casefold() in _GAPS


def label_of(cell: Any) -> str:
    """A cell as a user would type it. A missing one is empty."""
    if isinstance(cell, str):
        return tidy(cell)
    return "" if is_gap(cell) else str(cell).removesuffix(".0")


def listing(labels: Sequence[str], most: int = 12) -> str:
    shown = ", ".join(brief(label) for label in labels[:most])
    return shown + (f" and {len(labels) - most:,} more" if len(labels) > most else "")


def factorised(cells: Any) -> tuple[Any, Any]:
    """The place of each cell among the different ones, and the index of the first of each."""
    if not isinstance(cells, np.ndarray):
        places: dict[Any, int] = {}
        try:
            cells = [places.setdefault(cell, len(places)) for cell in cells]
        except TypeError:  # cells such as lists
            cells = [places.setdefault(str(cell), len(places)) for cell in cells]
    _, firsts, codes = np.unique(cells, return_index=True, return_inverse=True)
    return codes, firsts


@record("sheet")
class Sheet(NamedTuple):
    name: str
    headings: list[str]
    columns: list[Any]  # an array or a list of cells for each heading
    rows: Sequence[int]  # a file's line numbers, or else indices
    delimiter: str = ""  # of a file

    def row(self, index: int) -> str:
        return f"{'row' if self.delimiter else 'index'} {self.rows[index]}"

    def error(self, index: int, column: int, problem: str) -> InputError:
        return InputError(
            f"{self.name}, {self.row(index)}, column {brief(self.headings[column])}: {problem}"
        )

    def find(self, name: str) -> int | None:
        """The column of this very name, or else the one that differs only in case and spacing."""
        found = [i for i, heading in enumerate(self.headings) if heading == name] or [
            i for i, heading in enumerate(self.headings) if folded(heading) == folded(name)
        ]
        if len(found) > 1:
            raise InputError(
                f"{self.name}: columns {found[0] + 1} and {found[1] + 1} are both headed "
                f"{brief(name)}: rename one"
            )
        return found[0] if found else None

    def require(self, name: str, option: str) -> int:
        if (found := self.find(name)) is None:
            raise unknown(name, "column", filter(None, self.headings), f"{option}, in {self.name}")
        return found

    def with_column(self, column: int, cells: Any) -> "Sheet":
        return self._replace(columns=[*self.columns[:column], cells, *self.columns[column + 1 :]])

    def narrowed(self, columns: Sequence[int]) -> "Sheet":
        headings = [self.headings[at] for at in columns]
        return self._replace(headings=headings, columns=[self.columns[at] for at in columns])

    def only(self, indices: Sequence[int]) -> "Sheet":
        columns = [
            cells[list(indices)] if isinstance(cells, np.ndarray) else [cells[i] for i in indices]
            for cells in self.columns
        ]
        return self._replace(columns=columns, rows=[self.rows[i] for i in indices])


def require_rows(count: int, name: str) -> None:
    if count > MAX_ROWS:
        raise InputError(
            f"{name} has more than the limit of {MAX_ROWS:,} rows: sum the cases by day or by week"
        )
