"""Columns of cells under headings, before anything is read into them."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from epicore._base.checks import brief
from epicore._base.errors import InputError

MAX_ROWS = 100_000
COMMENT = re.compile(r"#(?!#{2,}$|N/?A$|[A-Z/0]+[!?]$)")  # but not a spreadsheet's #DIV/0!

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
