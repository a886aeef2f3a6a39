"""Numbers in memory that need no reading: rising times, and values with nothing to remark on."""

import math
from typing import Any

import numpy as np

from epicore._casefile.across import date_columns
from epicore._casefile.options import USUAL_READING
from epicore._casefile.request import Need
from epicore._casefile.sheet import MAX_ROWS, Sheet
from epicore._casefile.table import CaseTable

_TIME_HEADINGS = frozenset({"t", "time", "day", "days"})
_LEAST_DATE = 1e7  # as in 20200403


def plain_table(sheet: Sheet, need: Need) -> CaseTable | None:
    """What a reading without options would give, or None if it takes one to tell."""
    headings, recognise, count = sheet.headings, need.recognise, len(sheet.rows)
    clocks = _TIME_HEADINGS.intersection(headings)
    if recognise is None or len(clocks) != 1 or len(set(headings)) < len(headings):
        return None
    if count > MAX_ROWS or len(headings) < 2 or date_columns(headings, USUAL_READING):
        return None
    (time,), columns = clocks, {}
    for heading, cells in zip(headings, sheet.columns, strict=True):
        if not heading or recognise(heading) == (heading == time) or not _is_numeric(cells):
            return None
        columns[heading] = values = cells.astype(np.float64)
        # These find a NaN too, and are quicker than min and max.
        if not 0 <= values[values.argmin()] <= values[values.argmax()] < math.inf:
            return None
    times = columns.pop(time)
    if times[0] > _LEAST_DATE or np.count_nonzero(times[1:] <= times[:-1]):
        return None
    return CaseTable(
        Sheet(sheet.name, list(columns), list(columns.values()), sheet.rows), time, times
    )


def _is_numeric(cells: Any) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf"
