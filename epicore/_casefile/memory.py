"""A sheet from a dict, a DataFrame or a Series."""

from typing import Any

import numpy as np

from epicore._base.checks import brief
from epicore._base.errors import InputError
from epicore._casefile.dates import is_date
from epicore._casefile.sheet import Sheet, tidy


def sheet_of(data: Any) -> Sheet:
    if hasattr(data, "to_dict") and hasattr(data, "get_columns"):  # Polars
        data = data.to_dict(as_series=False)
    if hasattr(data, "to_frame"):
        data = data.to_frame()
    if hasattr(data, "reset_index") and (any(data.index.names) or _dated(data.index)):
        names = None if any(data.index.names) else "date"
        if (names or data.index.name) not in data.columns:
            data = data.reset_index(names=names)
    if not hasattr(data, "items"):
        raise InputError(
            f"data must be a dict of columns, a DataFrame or a file's path, not {brief(data)}"
        )
    headings, columns = [], []
    for heading, cells in data.items():
        headings.append(tidy(str(heading)))
        columns.append(_column(cells, heading))
        if len(columns[-1]) != len(columns[0]):
            raise InputError(
                f"data: the columns must be of equal length, but {brief(headings[0])} has "
                f"{len(columns[0])} values and {brief(heading)} has {len(columns[-1])}"
            )
    if not columns or not len(columns[0]):
        raise InputError("data is empty: it needs a column of times and one of observations")
    return Sheet("data", headings, columns, range(len(columns[0])))


def _dated(index: Any) -> bool:
    return str(index.inferred_type).startswith(("date", "period", "timedelta")) or (
        index.inferred_type == "string" and is_date(index[0])
    )


def _column(cells: Any, heading: Any) -> Any:
    if hasattr(cells, "mask") and isinstance(cells, np.ndarray):
        cells = cells.tolist()  # what is masked becomes None
    try:
        values = np.asarray(cells)
    except ValueError:
        values = np.empty(())
    if values.ndim != 1:
        raise InputError(f"data[{brief(heading)}] must hold one value a row, not {brief(cells)}")
    return values if values.dtype.kind in "iufMm" else list(cells)
