"""From a sheet to observations in order of time."""

import os
import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import Array, brief, choice, instance, unknown
from epicore._base.errors import InputError
from epicore._casefile.dates import cell_readings, numbered_dates, read_dates, show
from epicore._casefile.memory import sheet_of
from epicore._casefile.numbers import is_number, read_numbers
from epicore._casefile.sheet import Recogniser, Sheet, folded, is_gap, tidy
from epicore._casefile.spellings import ORDERS

_DATE_HEADINGS = ("date", "dates", "datum", "fecha", "data", "datetime", "timestamp")
_UNITS = ("day", "week", "month", "year", "hour")
_UNIT_HEADINGS = tuple(unit + ending for unit in _UNITS for ending in ("", "s"))
_TIME_HEADINGS = ("t", *_DATE_HEADINGS, "time", "times", *_UNIT_HEADINGS)
_PARTS_OF = {"day": "month", "week": "year", "month": "year"}
_WITH_UNIT = re.compile(r"(\w+) ?[(\[](?:in )?(\w+)[)\]]")
SUMMARY = re.compile(r"(grand )?(totals?|sum|average|mean)\b", re.IGNORECASE)


class Reading(NamedTuple):
    """The options that settle what a file leaves open."""

    time: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def check(self) -> None:
        for name, value in zip(self._fields, self, strict=True):
            if value is not None:
                instance(value, str, name)
        if self.date_order is not None:
            choice(self.date_order, "date_order", ORDERS)
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", not {brief(self.decimal)}')


class Cases(NamedTuple):
    sheet: Sheet  # with its rows in the order of the times
    time_column: int
    times: Any  # numbers or dates, rising
    values: list[Array]  # NaN for a gap


def load(data: Any, recognise: Recogniser, wanted: int, reading: Reading) -> Sheet:
    """`recognise` knows the headings of observations, of which at least `wanted` are expected."""
    reading.check()
    if not isinstance(data, str | os.PathLike):
        return sheet_of(data)
    from epicore._casefile.layout import read_sheet

    def is_known(heading: str) -> bool:
        if reading.time:
            return folded(heading) == folded(reading.time) or recognise(heading)
        return _split(heading)[0] in _TIME_HEADINGS or recognise(heading)

    return read_sheet(data, is_known, wanted + 1, reading.encoding)


def _split(heading: str) -> tuple[str, str]:
    """The name and the unit in "Time (days)". A heading without brackets is both."""
    match = _WITH_UNIT.fullmatch(folded(heading))
    if match and match[2].removesuffix("s") in _UNITS:
        return match[1], match[2]
    return folded(heading), folded(heading)


def find_time(sheet: Sheet, name: str | None, taken: Collection[int], dated: bool) -> int:
    """The named column, or one with a usual heading, or else the only one that holds dates."""
    if name is not None:
        if (found := sheet.find(name)) is None:
            raise unknown(name, "column", sheet.headings, f"time, in {sheet.name}")
        return found
    others = [column for column in range(len(sheet.headings)) if column not in taken]
    names = [_split(sheet.headings[column])[0] for column in others]
    usual = [name for name in (_DATE_HEADINGS if dated else ()) + _TIME_HEADINGS if name in names]
    # Beside a month, a day is likely to be only part of a date.
    whole = usual and _PARTS_OF.get(usual[0])
    if usual and whole not in names:
        column = others[names.index(usual[0])]
        sheet.find(sheet.headings[column])  # refuses a repeated heading
        return column
    dates = [column for column in others if _is_date(sheet.columns[column][0])]
    if len(dates) == 1:
        return dates[0]
    if usual:
        raise InputError(
            f"{sheet.name} has columns for both {usual[0]} and {whole}: join them into dates, "
            f'or give time="{usual[0]}" if that column alone counts the time'
        )
    raise InputError(
        f"{sheet.name} has no column headed t, time, day or date, only {brief(sheet.headings)}: "
        'name the column of times with time="HEADING"'
    )


def heading_unit(heading: str) -> str | None:
    """The unit of time that a heading such as "Weeks" names."""
    unit = _split(heading)[1].removesuffix("s")
    return unit if unit in _UNITS else None


def read_cases(
    sheet: Sheet, time: int, columns: Sequence[int], reading: Reading, counts: bool
) -> Cases:
    sheet = _without_remarks(sheet, time, columns)
    times = _read_times(sheet, time, reading)
    values = [read_numbers(sheet, column, reading.decimal, counts) for column in columns]
    if not (times[1:] > times[:-1]).all():
        order = np.argsort(times, kind="stable")
        sheet, times = sheet.only(order.tolist()), times[order]
        values = [column[order] for column in values]
        for index in np.flatnonzero(times[1:] == times[:-1]).tolist():
            dated = times.dtype.kind == "M"
            when = f"date {show(times[index])}" if dated else f"time {times[index]:g}"
            raise sheet.error(
                index + 1,
                time,
                f"the {when} is repeated from {sheet.row(index)}: delete one row or add the two "
                'up, or name another column with time="HEADING"',
            )
    return Cases(sheet, time, times, values)


def _is_date(cell: Any) -> bool:
    return not (isinstance(cell, str) and is_number(tidy(cell))) and bool(cell_readings(cell))


def _without_remarks(sheet: Sheet, time: int, columns: Sequence[int]) -> Sheet:
    """Drop totals, and rows with neither a time nor a number, such as footnotes and units."""
    cells = sheet.columns[time]
    if isinstance(cells, np.ndarray) and not np.isnan(cells).any():
        return sheet
    kept = []
    for index, cell in enumerate(cells):
        text = tidy(str(cell))
        numbers = any(is_number(tidy(str(sheet.columns[column][index]))) for column in columns)
        labels = (text, tidy(str(sheet.columns[0][index])))
        if text[:1].isdigit() or is_number(text) or (not is_gap(cell) and cell_readings(cell)):
            # A footnote may start with its number.
            if numbers or is_number(text) or cell_readings(cell) or len(text.split()) < 4:
                kept.append(index)
        elif numbers and not any(map(SUMMARY.match, labels)):
            if is_gap(cell):
                raise sheet.error(index, time, "the row has no time: fill it in, or delete the row")
            kept.append(index)
        elif kept and folded(text) == folded(sheet.headings[time]):
            below = [folded(str(sheet.columns[column][index])) for column in columns]
            if below != [folded(sheet.headings[column]) for column in columns]:
                raise sheet.error(index, time, "a second table starts here: keep one in a file")
    if not kept:
        raise InputError(f"{sheet.name}: column {brief(sheet.headings[time])} holds no times")
    return sheet.only(kept)


def _read_times(sheet: Sheet, time: int, reading: Reading) -> Any:
    cells = sheet.columns[time]
    if cells.dtype.kind == "M" if isinstance(cells, np.ndarray) else _mostly_dates(cells):
        return read_dates(sheet, time, reading.date_order)
    values = read_numbers(sheet, time, reading.decimal)
    if folded(sheet.headings[time]) in _DATE_HEADINGS or 1e7 < values[0] < 1e8:
        dates = numbered_dates(values)
        if dates is not None:
            return dates
        if reading.time is None and (broken := values != np.round(values)).any():
            at = int(broken.argmax())
            raise sheet.error(
                at,
                time,
                f"{values[at]:.12g} is not a date: write it as in 2020-04-03, or give "
                f'time="{sheet.headings[time]}" to take the numbers as times',
            )
    return values


def _mostly_dates(cells: list[Any]) -> bool:
    return 2 * sum(is_number(tidy(str(cell))) for cell in cells) <= len(cells)
