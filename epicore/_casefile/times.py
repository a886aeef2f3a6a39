"""Read the time of each row, and the window of `since` and `until`."""

import math
import re
from collections.abc import Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import brief, number
from epicore._base.errors import InputError
from epicore._casefile.dates import as_dates, cell_readings, is_date, numbered_dates, read_dates
from epicore._casefile.numbers import is_number, read_numbers
from epicore._casefile.options import Reading
from epicore._casefile.sheet import SUMMARY, Sheet, factorised, folded, is_gap, label_of, tidy
from epicore._casefile.spellings import is_month
from epicore._casefile.time_column import DATE_HEADINGS, heading_unit, names_a_start, names_weeks
from epicore._casefile.weeks import choose_system, last_day, week_of

DAY, SECOND = np.timedelta64(1, "D"), np.timedelta64(1, "s")
_LAST_NUMBERS = {"day": (28, 29, 30, 31), "week": (52, 53), "month": (12,)}
_WHOLES = {"day": "dates", "week": "calendar years", "month": "calendar years"}
_ALL_DATES = np.datetime64("0001-01-01", "s"), np.datetime64("9999-01-01", "s")


class Times(NamedTuple):
    """By row."""

    values: Any  # numbers, or dates in seconds
    days: Any = None  # the calendar day of each date
    weeks: str | None = None  # their system, if they are numbered weeks
    starts: bool = False  # each date is the first day of what its row covers
    durations: bool = False  # the numbers are days, whatever the heading says
    note: str = ""
    bare: bool = False  # weeks are spelt as 2020-14, which is otherwise a month

    def only(self, rows: Any) -> "Times":
        days = None if self.days is None else self.days[rows]
        return self._replace(values=self.values[rows], days=days)


def without_remarks(sheet: Sheet, time: int, columns: Sequence[int]) -> list[int] | None:
    """The rows but for totals, and those with neither a time nor a number, such as footnotes and
    units. None for all."""
    cells = sheet.columns[time]
    if isinstance(cells, np.ndarray) and not np.isnan(cells).any():
        return None
    codes, firsts = factorised(cells)
    timed = np.array([_is_time(cells[first]) for first in firsts.tolist()])[codes]
    first_timed = timed.argmax() if timed.any() else len(timed)
    for index in np.flatnonzero(~timed).tolist():
        text = tidy(str(cells[index]))
        numbers = any(is_number(tidy(str(sheet.columns[column][index]))) for column in columns)
        if text[:1].isdigit():
            timed[index] = numbers or len(text.split()) < 4  # a footnote may start with its number
        elif numbers and not any(map(SUMMARY.match, (text, tidy(str(sheet.columns[0][index]))))):
            if is_gap(cells[index]):
                test = (
                    f'{{"{sheet.headings[time]}": lambda text: text != "{label_of(cells[index])}"}}'
                )
                raise sheet.error(
                    index,
                    time,
                    f"the row has no time: fill it in, or leave such rows out with where={test}",
                )
            timed[index] = True
        elif index > first_timed and folded(text) == folded(sheet.headings[time]):
            below = [folded(str(sheet.columns[column][index])) for column in columns]
            if below != [folded(sheet.headings[column]) for column in columns]:
                raise sheet.error(index, time, "a second table starts here: keep one in a file")
    if not timed.any():
        raise InputError(f"{sheet.name}: column {brief(sheet.headings[time])} holds no times")
    return None if timed.all() else np.flatnonzero(timed).tolist()


def _is_time(cell: Any) -> bool:
    return not is_gap(cell) and (
        is_number(tidy(str(cell))) or is_date(cell) or isinstance(cell, timedelta)
    )


def read_times(sheet: Sheet, time: int, reading: Reading, numeric: bool = False) -> Times:
    """With `numeric`, 202014 is no week."""
    cells = sheet.columns[time]
    if isinstance(cells, np.ndarray) and not names_weeks(sheet.headings[time]):
        found = _read(sheet, time, reading, numeric)
    else:
        codes, firsts = factorised(cells)
        alone = sheet.narrowed([time]).only(firsts.tolist())
        # Other columns may settle a decimal mark, or name the system of the weeks.
        others = [at for at in range(len(sheet.headings)) if at != time]
        headings = alone.headings + [sheet.headings[at] for at in others]
        columns = alone.columns + [sheet.columns[at] for at in others]
        found = _read(alone._replace(headings=headings, columns=columns), 0, reading, numeric)
        found = found.only(codes)
    heading = sheet.headings[time]
    if found.days is None:
        if reading.dated == "start":
            raise InputError('dated="start" needs dates, and the times are numbers')
        _require_no_wrap(sheet, time, found.values)
        return found
    if reading.count_by:  # a case has one day, and `dated` is for the weeks that are counted
        return found
    if reading.dated is not None:
        days = found.days
        if found.weeks and reading.dated == "start":
            days = days - 6 * DAY
        elif found.starts and reading.dated == "end":
            days = (days.astype("datetime64[M]") + 1).astype("datetime64[D]") - DAY
        values = found.values + (days - found.days)
        note = "" if found.weeks else found.note
        return found._replace(values=values, days=days, starts=reading.dated == "start", note=note)
    if found.weeks or not (found.starts or names_a_start(heading)):
        return found
    note = (
        f"Each date in {brief(heading)} is taken as the first day that its row covers. If it is "
        'the last, give dated="end".'
    )
    return found._replace(starts=True, note=note)


def _require_no_wrap(sheet: Sheet, time: int, values: Any) -> None:
    """Weeks 51, 52, 1, 2 would be sorted with January first."""
    unit = "week" if names_weeks(sheet.headings[time]) else heading_unit(sheet.headings[time])
    steps = np.diff(values) * (-1 if 2 * (np.diff(values) < 0).sum() > len(values) else 1)
    if len(values) < 3 or unit not in _LAST_NUMBERS or (steps < 0).sum() != 1 or not steps.all():
        return
    at = int(steps.argmin())
    low, high = sorted(values[at : at + 2])
    if low == 1 and high in _LAST_NUMBERS[unit] and len(set(values)) == len(values):
        raise sheet.error(
            at + 1,
            time,
            f"the {unit}s start again at 1: add a column of {_WHOLES[unit]}, or number them on",
        )


def _read(sheet: Sheet, time: int, reading: Reading, numeric: bool) -> Times:
    cells, heading = sheet.columns[time], sheet.headings[time]
    if isinstance(cells[0], timedelta | np.timedelta64):
        try:
            return Times(np.array(cells, dtype="timedelta64[us]") / DAY, durations=True)
        except (TypeError, ValueError):
            raise sheet.error(0, time, "this is a duration, and other times are not") from None
    bare = not numeric and (names_weeks(heading) or reading.weeks is not None)
    weeks = [week_of(cell, bare) for cell in cells] if week_of(cells[0], bare) else [None]
    if all(weeks):
        numbered = list(filter(None, weeks))
        system, note = choose_system(sheet, time, numbered, reading.weeks)
        days = np.array([last_day(week, system) for week in numbered], dtype="datetime64[D]")
        return Times(
            days.astype("datetime64[s]"), days, system, note=note, bare=week_of(cells[0]) is None
        )
    if cells.dtype.kind == "M" if isinstance(cells, np.ndarray) else _mostly_dates(cells):
        moments, days = read_dates(sheet, time, reading.date_order)
        return Times(
            moments, days, None, all(map(_is_month, cells)), note=_century(sheet, time, days)
        )
    values = read_numbers(sheet, time, reading.decimal)
    if not numeric and heading_unit(heading) == "month" and values.min() > 160_000:
        dates = numbered_dates(100 * values + 1)
        if dates is not None:
            return Times(dates, dates.astype("datetime64[D]"), starts=True)
    if folded(heading) in DATE_HEADINGS or 1e7 < values[0] < 1e8:
        if (dates := numbered_dates(values, epochs=not numeric)) is not None:
            return Times(dates, dates.astype("datetime64[D]"))
        if reading.time is None and (broken := values != np.round(values)).any():
            at = int(broken.argmax())
            raise sheet.error(
                at,
                time,
                f"{values[at]:.12g} is not a date: write it as in 2020-04-03, or give "
                f'time="{heading}" to take the numbers as times',
            )
    return Times(values)


def _century(sheet: Sheet, time: int, days: Any) -> str:
    """A note if years of two digits were put far into the future."""
    cell = sheet.columns[time][at := int(days.argmax())]
    if not isinstance(cell, str) or re.search(r"\d{4}", cell) or days[at] < np.datetime64("2040"):
        return ""
    problem = f"{brief(cell)} is read as {days[at]}, since two digits stand for 1969 to 2068"
    if days.min() < np.datetime64("1980"):
        raise sheet.error(at, time, f"{problem}: write the years with four digits")
    return f"{problem}. If that is wrong, write the years with four digits."


def _mostly_dates(cells: list[Any]) -> bool:
    return 2 * sum(is_number(tidy(str(cell))) for cell in cells) <= len(cells)


def _is_month(cell: Any) -> bool:
    if hasattr(cell, "to_timestamp"):  # a pandas Period
        return cell.freqstr[0] in "MQYA"
    return isinstance(cell, str) and is_month(cell)


def read_moment(value: Any, what: str, order: str | None) -> Any:
    """A date or a number."""
    options = cell_readings(value)
    if not options and isinstance(value, str | np.datetime64):
        raise InputError(
            f"{what} must be a number or a date such as 2020-04-03, not {brief(value)}"
        )
    if not options:
        return number(value, what)
    moments = {options[order]} if order in options else set(options.values())
    if len(moments) > 1:
        raise InputError(f"{what}: the date {brief(value)} is ambiguous; write it as in 2020-04-03")
    return as_dates(list(moments))[0]


def window(reading: Reading, times: Times | None = None) -> tuple[Any, Any]:
    """The first and the last time to keep, by default among dates. A day, a week or a month is
    kept whole."""
    dated, weeks = times is None or times.days is not None, times and times.weeks
    ends: list[Any] = list(_ALL_DATES if dated else (-math.inf, math.inf))
    for side, (what, value) in enumerate((("since", reading.since), ("until", reading.until))):
        if value is None:
            continue
        if week := week_of(
            value, bool(times and (times.bare or (weeks and "-" not in str(value))))
        ):
            if not (day := last_day(week, weeks or reading.weeks or "iso")):
                raise InputError(f"{what}: {week[0]} has no week {week[1]}")
            value = day if side or (times and weeks and not times.starts) else day - timedelta(6)
        if isinstance(value, timedelta | np.timedelta64) and times and times.durations:
            value = np.timedelta64(value) / DAY
        moment = read_moment(value, what, reading.date_order)
        if isinstance(moment, float) == dated:
            kind = "date such as 2020-04-03" if dated else "number"
            raise InputError(f"{what} must be a {kind}, as the times are, not {brief(value)}")
        if side and dated and moment == moment.astype("datetime64[D]"):
            moment = moment.astype("datetime64[M]" if _is_month(value) else "datetime64[D]")
            moment = moment + 1 - SECOND
        ends[side] = moment
    if ends[0] > ends[1]:
        raise InputError("since must not be later than until")
    return ends[0], ends[1]
