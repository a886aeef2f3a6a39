"""Turn a table whose dates run across the columns into one with a row a place and date."""

import re
from collections.abc import Callable

import numpy as np

from epicore._base.checks import brief
from epicore._base.errors import InputError
from epicore._casefile.dates import is_date
from epicore._casefile.numbers import is_number
from epicore._casefile.options import Reading
from epicore._casefile.places import find_places, require_no_total, several_places
from epicore._casefile.sheet import Sheet, factorised, label_of
from epicore._casefile.time_column import is_usual

COUNT = "count"


def date_columns(headings: list[str], reading: Reading) -> list[int]:
    """Those that are headed by a date or a year; none if the times have a column."""
    if reading.time or reading.count_by:
        return []
    numbered = [
        at for at, heading in enumerate(headings) if heading[:1].isdigit() or heading[-1:].isdigit()
    ]
    if len(numbered) < 2:
        return []
    dates = [at for at in numbered if is_date(headings[at])]
    if len(dates) > (2 if any(map(is_usual, headings)) else 1):
        for heading in (headings[at] for at in numbered if at > dates[0] and at not in dates):
            if re.match(r"\d+[-/.]\d+[-/.]\d", heading):
                raise InputError(
                    f"the heading {brief(heading)} is no date, as the others are: correct it"
                )
        return dates
    years = [at for at in numbered if headings[at].isdecimal() and 1600 < int(headings[at]) < 2200]
    return years if len(years) > 2 and not any(map(is_usual, headings)) else []


def require_one_place(
    sheet: Sheet, dates: list[int], reading: Reading, labels: Callable[[str], list[str]] | None
) -> None:
    """Or else that the rows may be added."""
    slots, skipped = np.zeros(len(sheet.rows), dtype=np.intp), set(dates)
    if reading.by is not None:
        skipped.add(by := sheet.require(reading.by, "by"))
        slots = factorised(sheet.columns[by])[0]
    if slots.max() + 1 == len(slots):
        return
    columns = find_places(sheet, slots, skipped).columns
    if reading.add:
        require_no_total(sheet, columns, reading)
    elif columns:
        raise several_places(sheet, columns, reading, labels)
    else:
        raise InputError(
            f"{sheet.name} has {len(slots)} rows of counts: keep one, or give add=True"
        )


def with_counts(sheet: Sheet, dates: list[int]) -> Sheet:
    """Without footnotes."""
    kept = [
        index
        for index in range(len(sheet.rows))
        if any(is_number(label_of(sheet.columns[at][index])) for at in reversed(dates))
    ]
    if not kept:
        raise InputError(f"{sheet.name} holds no numbers under its dates")
    return sheet.only(kept)


def lengthened(sheet: Sheet, dates: list[int], reading: Reading) -> Sheet:
    """With the columns of time, count, place and any `by`."""
    rows = len(sheet.rows)
    heading = "date" if is_date(sheet.headings[dates[0]]) else "year"
    columns = {
        heading: [sheet.headings[at] for at in dates for _ in range(rows)],
        COUNT: [cell for at in dates for cell in sheet.columns[at]],
        "": [sheet.row(index) for index in range(rows)] * len(dates),
    }
    if reading.by is not None:
        columns[reading.by] = list(sheet.columns[sheet.require(reading.by, "by")]) * len(dates)
    lines = list(sheet.rows) * len(dates)
    return sheet._replace(headings=list(columns), columns=list(columns.values()), rows=lines)
