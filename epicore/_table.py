"""What results that are tables have in common."""

import math
import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import pandas

Path: TypeAlias = str | os.PathLike[str]


class Table:
    def _columns(self) -> dict[str, Any]:
        raise NotImplementedError

    def to_pandas(self) -> "pandas.DataFrame":
        """The table as a data frame."""
        from epicore._export import data_frame

        return data_frame(self._columns())

    def to_csv(self, path: Path) -> None:
        """Write the table of `to_pandas`."""
        from epicore._export import write_csv

        write_csv(path, self._columns())


def render(title: str, columns: Mapping[str, Iterable[Any]], *notes: str, digits: int = 6) -> str:
    """Aligned text, in which a NaN is a blank."""
    from tabulate import tabulate

    cells = {heading: list(values) for heading, values in columns.items()}
    body = tabulate(
        {heading: [_cell(value, digits) for value in values] for heading, values in cells.items()},
        headers="keys",
        disable_numparse=True,
        colalign=["right" if isinstance(values[0], float) else "left" for values in cells.values()],
    )
    return "\n".join([title, body, *notes])


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.{digits}g}"
    return str(value)
