"""What the results of the analyses share."""

import os
from typing import TYPE_CHECKING, Any

from epicore._checks import Array, Range, array
from epicore._errors import InputError

if TYPE_CHECKING:
    import pandas

MAX_AXIS = 100_000


class Table:
    def _columns(self) -> dict[str, Any]:
        raise NotImplementedError

    def to_pandas(self) -> "pandas.DataFrame":
        """The result as a table."""
        from epicore._export import data_frame

        return data_frame(self._columns())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table of `to_pandas`."""
        from epicore._export import write_csv

        write_csv(path, self._columns())


def read_axis(values: Any, what: str, allowed: Range) -> Array:
    axis = array(values, what, allowed)
    if axis.ndim != 1 or not 1 <= len(axis) <= MAX_AXIS:
        raise InputError(
            f"{what} must be a list of 1 to {MAX_AXIS:,} numbers, not have shape {axis.shape}"
        )
    return axis
