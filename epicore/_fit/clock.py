"""From the times or dates of the data to the model's time."""

from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import POSITIVE, Array, brief, number
from epicore._base.errors import InputError
from epicore._casefile.cases import Cases, Reading, heading_unit
from epicore._casefile.dates import as_dates, cell_readings, show
from epicore._model.model import Model, description_of

_DAYS = {"hour": 1 / 24, "day": 1.0, "": 1.0, "week": 7.0, "month": 30.4375, "year": 365.25}
_MONTHS = {"month": 1, "year": 12}


class Clock(NamedTuple):
    t: Array
    since: Array  # where each row's reporting interval begins
    start: Any  # the time or date of the data at t = 0
    dates: Any  # None if the times are numbers


def read_start(start: Any, order: str | None) -> Any:
    """None, a number or a date."""
    if start is None:
        return None
    options = cell_readings(start)
    if not options and isinstance(start, str | np.datetime64):
        raise InputError(f"start must be a number or a date such as 2020-04-03, not {brief(start)}")
    if not options:
        return number(start, "start")
    moments = {options[order]} if order in options else set(options.values())
    if len(moments) > 1:
        raise InputError(f"start: the date {brief(start)} is ambiguous; write it as in 2020-04-03")
    return as_dates(list(moments))[0]


def make_clock(
    cases: Cases, model: Model, start: Any, interval: Any, by_interval: bool, reading: Reading
) -> Clock:
    sheet, column, times = cases.sheet, cases.time_column, cases.times
    dated, unit = times.dtype.kind == "M", model.time_unit.lower().removesuffix("s")
    if start is not None and isinstance(start, np.datetime64) != dated:
        raise InputError(
            f"start must be a {'date' if dated else 'number'}, as the times in column "
            f"{brief(sheet.headings[column])} are"
        )
    if interval is not None:
        interval = number(interval, "interval", POSITIVE)
        if not by_interval:
            raise InputError(
                'interval applies to counts such as "new infections", and none is read'
            )
    if dated:
        if start is None:
            start = _first_start(times, unit, interval) if by_interval else times[0]
        t = _elapsed(times, start, unit)
    else:
        named = heading_unit(sheet.headings[column])
        if named and unit and named != unit and reading.time is None:
            raise InputError(
                f"{sheet.name} counts time in {named}s but the model in {unit}s: convert the times "
                f'or set the model\'s time_unit, or give time="{sheet.headings[column]}" to take '
                "the numbers as they are"
            )
        if start is None and times[0] > max(1000, 10 * (times[-1] - times[0])):
            raise sheet.error(
                0,
                column,
                f"the first time, {times[0]:.12g}, is long after the model starts at 0: give "
                f"start={times[0]:.12g} to start there, or start=0 if that is meant",
            )
        start = start or 0.0
        t = times - start
    if t[0] < 0:
        first, begin = (show(times[0]), show(start)) if dated else (f"{times[0]:g}", f"{start:g}")
        quote = '"' * dated
        raise sheet.error(
            0,
            column,
            f"{first} is before the model starts, at {begin}: give an earlier one, as in "
            f"start={quote}{first}{quote}, or delete the row",
        )
    since = t if not by_interval else _interval_starts(t, interval)
    if description_of(model).stepper.exact:
        uneven = np.maximum(np.abs(t - np.round(t)), np.abs(since - np.round(since))) > 1e-9
        if uneven.any():
            raise sheet.error(
                int(uneven.argmax()),
                column,
                f"a discrete model has values at whole times only, but this row covers "
                f"t = {since[uneven][0]:g} to {t[uneven][0]:g}",
            )
        t, since = np.round(t), np.round(since)
    return Clock(t, since, start, times if dated else None)


def _usual_spacing(t: Any) -> Any:
    return np.sort(np.diff(t))[(len(t) - 2) // 2]


def _first_start(dates: Any, unit: str, interval: float | None) -> Any:
    """One reporting interval before the first date, so that the first count can be used."""
    if unit in _MONTHS and len(dates) > 1 and _on_one_day_of_the_month(dates):
        months = dates.astype("datetime64[M]")
        back = round(interval * _MONTHS[unit]) if interval else _usual_spacing(months)
        return months[0] - back + (dates[0] - months[0])
    if interval is not None:
        return dates[0] - np.timedelta64(round(min(interval * _days(unit), 1e6) * 86400), "s")
    return dates[0] - _usual_spacing(dates) if len(dates) > 1 else dates[0]


def _days(unit: str) -> float:
    if unit not in _DAYS:
        raise InputError(
            f"dates need a model whose time_unit is hour, day, week, month or year, not {unit!r}"
        )
    return _DAYS[unit]


def _on_one_day_of_the_month(dates: Any) -> bool:
    return len(set((dates - dates.astype("datetime64[M]")).tolist())) == 1


def _elapsed(dates: Any, start: Any, unit: str) -> Array:
    if unit in _MONTHS and _on_one_day_of_the_month(np.append(dates, start)):
        months = dates.astype("datetime64[M]") - start.astype("datetime64[M]")
        elapsed = months.astype(np.float64) / _MONTHS[unit]
    else:
        elapsed = (dates - start) / np.timedelta64(1, "s") / round(86400 * _days(unit))
    return np.asarray(elapsed, dtype=np.float64)


def _interval_starts(t: Array, interval: float | None) -> Array:
    if interval is not None:
        return t - interval
    # Rows that begin long after the model does are not taken to hold all the cases until then.
    late = len(t) > 1 and t[0] > np.diff(t).max() * (1 + 1e-9)
    first = float(t[0] - _usual_spacing(t)) if late else 0.0
    return np.concatenate([[first], t[:-1]])
