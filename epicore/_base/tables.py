"""Results as tables: data frames, CSV files and aligned text."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from epicore._base.storage import Stored

if TYPE_CHECKING:
    import pandas

Path: TypeAlias = str | os.PathLike[str]


class Table(Stored):
    def _columns(self) -> dict[str, Any]:
        raise NotImplementedError

    def to_pandas(self) -> "pandas.DataFrame":
        """The table as a data frame."""
        from epicore._base.files import data_frame

        return data_frame(self._columns())

    def to_csv(self, path: Path) -> None:
        """Write the table of `to_pandas`."""
        from epicore._base.files import write_csv

        write_csv(path, self._columns())


def cell(value: Any, digits: int = 6, missing: str = "-") -> str:
    """A number rounded, truth as yes or no, and `missing` for None and NaN."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return missing if math.isnan(value) else f"{value + 0.0:.{digits}g}"
    return missing if value is None else str(value)


def table(
    headers: Sequence[str], rows: Iterable[Sequence[Any]], digits: int = 6, missing: str = "-"
) -> str:
    """Columns of text go left and the others right. Without rows it is empty."""
    from tabulate import tabulate

    rows = list(rows)
    if not rows:
        return ""
    sides = [
        "left" if all(isinstance(value, str) for value in column) else "right"
        for column in zip(*rows, strict=True)
    ]
    cells = [[cell(value, digits, missing) for value in row] for row in rows]
    return str(tabulate(cells, headers, colalign=sides, disable_numparse=True))


def render(title: str, columns: Mapping[str, Iterable[Any]], *notes: str, digits: int = 6) -> str:
    """A result as it prints: a title, a table in which a NaN is a blank, and notes."""
    body = table(list(columns), zip(*columns.values(), strict=True), digits, "")
    return "\n".join([title, body, *notes])
