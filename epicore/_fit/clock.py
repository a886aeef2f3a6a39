"""From the times or dates of the data to the model's time, and on past the data's end."""

from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import POSITIVE, Array, brief, number, require_size
from epicore._base.errors import InputError
from epicore._base.grid import Calendar
from epicore._base.storage import record
from epicore._casefile.dates import show
from epicore._casefile.table import CaseTable
from epicore._casefile.time_column import heading_unit
from epicore._casefile.times import DAY, SECOND, read_moment
from epicore._model.model import Model, description_of

_DAYS = {"hour": 1 / 24, "day": 1.0, "": 1.0, "week": 7.0, "month": 30.4375, "year": 365.25}
_THURSDAY = 3  # 1 January 1970
_MONTHS = {"month": 1, "year": 12}


@record("clock")
class Clock(NamedTuple):
    t: Array  # of each row, at the end of what it covers
    start: Any  # the time or date of the data at t = 0
    dates: Any  # None if the times are numbers
    unit: str  # of the model's time
    starts: bool = False  # a row's date is the first day that it covers

    @property
    def days(self) -> float | None:
        """In a unit of the model's time."""
        return _DAYS.get(self.unit)

    @property
    def calendar(self) -> Calendar | None:
        """None also for months and years, which differ in length."""
        even = self.dates is not None and self.unit not in _MONTHS
        return Calendar(self.start, _days(self.unit)) if even else None

    @property
    def labels(self) -> Any:
        """Each row's date, or its time on the data's own axis."""
        return self.t + self.start if self.dates is None else self.dates

    @property
    def report_days(self) -> Any:
        """By day of the week, whether it has a row, if only some do; or else None."""
        return None if self.dates is None or self.starts else report_days(self.dates)

    @property
    def spacing(self) -> float:
        if (days := self.report_days) is not None:
            return float(7 / days.sum() / _days(self.unit))
        return float(_usual_spacing(self.t) if len(self.t) > 1 else self.t[0])

    def weeks(self, length: float) -> float:
        """A length of the model's time; 1 if its unit is not known."""
        return 1.0 if self.days is None else length * self.days / 7

    def time_of(self, moment: Any, what: str) -> float:
        """A number is on the data's own axis, or among dates it is the model's time."""
        moment = read_moment(moment, what, None)
        if isinstance(moment, float):
            return moment - (self.start if self.dates is None else 0.0)
        if self.dates is None:
            raise InputError(f"{what} must be a number, since the times of the data are")
        return float(_elapsed(np.append(self.dates, moment), self.start, self.unit)[-1])

    def date_at(self, t: Any) -> Any:
        """The dates of the rows, and in between them or beyond, to the nearest second."""
        if self.dates is None:
            return t + self.start
        known, dates = (np.append(self.t, 0.0), np.append(self._ends(self.dates), self.start))
        known, first = np.unique(known, return_index=True)
        seconds = (dates[first] - self.start) / SECOND
        beyond = (t - np.clip(t, known[0], known[-1])) * 86400 * _days(self.unit)
        return self.start + np.round(np.interp(t, known, seconds) + beyond).astype("m8[s]")

    def until(self, rows: int) -> "Clock":
        dates = None if self.dates is None else self.dates[:rows]
        return self._replace(t=self.t[:rows], dates=dates)

    def extended(self, horizon: float) -> "Clock":
        """With further rows at the usual spacing, for so long."""
        count = int(horizon / self.spacing * 1.15 + 1)
        require_size(10**4 * count, "the forecast", "shorten the horizon")
        if self.dates is None or len(self.dates) < 2:
            t = np.append(self.t, self.t[-1] + self.spacing * np.arange(1, count + 1))
            dates = None if self.dates is None else self.date_at(t)
        elif (days := self.report_days) is not None:
            later = np.busday_offset(
                self.dates[-1].astype("M8[D]"), np.arange(1, count + 8), "backward", days
            )
            dates = np.append(self.dates, later.astype(self.dates.dtype))
            t = _elapsed(dates, self.start, self.unit)
        else:
            dates = np.append(self.dates, _stepped(self.dates, np.arange(1, count + 1)))
            t = _elapsed(self._ends(dates), self.start, self.unit)
        # Months differ in length, so three of them count as 90 days.
        slack = self.spacing * (1e-6 if np.ptp(np.diff(t[len(self.t) - 1 :])) < 1e-9 else 0.1)
        rows = int(t.searchsorted(self.t[-1] + horizon + slack, "right"))
        return self._replace(t=t, dates=dates).until(rows)

    def _ends(self, dates: Any) -> Any:
        return _period_ends(dates) if self.starts else dates


def weekdays_of(dates: Any) -> Any:
    """From 0 for Monday."""
    return (dates.astype("datetime64[D]").astype(np.int64) + _THURSDAY) % 7


def report_days(dates: Any) -> Any:
    """The days of the week that had reports in the last four weeks, if those keep to two to six."""
    recent = dates[dates > dates[-1] - 28 * DAY]
    if dates[-1] - dates[0] < 14 * DAY or (recent != recent.astype("datetime64[D]")).any():
        return None
    counts = np.bincount(weekdays_of(recent), minlength=7)
    regular = counts >= max(2, counts.max() - 1)
    return regular if 1 < regular.sum() < 7 and counts[~regular].sum() <= 1 else None


def unit_of(model: Model) -> str:
    return model.time_unit.lower().removesuffix("s")


def make_clock(
    cases: CaseTable, model: Model, start: Any, interval: Any, kinds: set[str], named: bool
) -> Clock:
    """`kinds` are those of the measured terms. `named` is whether the user named the times."""
    times, unit = cases.times, unit_of(model)
    dated = times.dtype.kind == "M"
    if start is not None and isinstance(start, np.datetime64) != dated:
        raise InputError(
            f"start must be a {'date' if dated else 'number'}, as the times in column "
            f"{brief(cases.time)} are"
        )
    if interval is not None:
        number(interval, "interval", POSITIVE)
        if "new" not in kinds:
            raise InputError(
                'interval applies to counts such as "new infections", and none is read'
            )
    # A state is that of its date, but a count needs its whole period.
    starts = cases.starts and kinds != {"state"} and len(times) > 1
    if dated:
        if start is None:
            early = "new" in kinds and not starts
            start = _first_start(times, unit, interval) if early else times[0]
        t = _elapsed(_period_ends(times) if starts else times, start, unit)
    else:
        times = times / _days(unit) if cases.durations else times
        _require_model_time(cases, times, start, "" if named or cases.durations else unit)
        start = start or 0.0
        t = times - start
    if t[0] < 0:
        first, begin = (show(times[0]), show(start)) if dated else (f"{times[0]:g}", f"{start:g}")
        quote = '"' * dated
        raise cases.error(
            0,
            f"{first} is before the model starts, at {begin}: give an earlier one, as in "
            f"start={quote}{first}{quote}, or leave the row out with since",
        )
    return Clock(t, start, times if dated else None, unit, starts)


def _require_model_time(cases: CaseTable, times: Array, start: Any, unit: str) -> None:
    if unit and (named := heading_unit(cases.time)) and named != unit:
        raise InputError(
            f"{cases.sheet.name} counts time in {named}s but the model in {unit}s: convert the "
            f'times or set the model\'s time_unit, or give time="{cases.time}" to take the '
            "numbers as they are"
        )
    if start is None and times[0] > max(1000, 10 * (times[-1] - times[0])):
        raise cases.error(
            0,
            f"the first time, {times[0]:.12g}, is long after the model starts at 0: give "
            f"start={times[0]:.12g} to start there, or start=0 if that is meant",
        )


def interval_starts(clock: Clock, cases: CaseTable, heading: str, interval: Any) -> Array:
    """Where each row's new count begins."""
    t = clock.t
    if interval is not None:
        return t - float(interval)
    # Rows that begin long after the model does are not taken to hold all the cases until then.
    late = len(t) > 1 and t[0] > np.diff(t).max() * (1 + 1e-9)
    since = np.append(t[0] - _usual_spacing(t) if late else 0.0, t[:-1])
    if clock.starts:
        since = _elapsed(clock.dates, clock.start, clock.unit)
    if (earlier := cases.earlier.get(heading)) is None:
        return since
    # Each difference covers the time since the total from which it was taken.
    if clock.dates is None:
        own = earlier / (_days(clock.unit) if cases.durations else 1) - clock.start
    else:
        own = _elapsed(np.append(clock.dates, earlier), clock.start, clock.unit)[len(t) :]
        own = np.interp(own, since, t, own[0] + t[0] - since[0]) if clock.starts else own
    return np.where(earlier < cases.times, own, since)


def whole_times(cases: CaseTable, model: Model, t: Array, since: Array) -> tuple[Array, Array]:
    if not description_of(model).stepper.exact:
        return t, since
    uneven = np.maximum(np.abs(t - np.round(t)), np.abs(since - np.round(since))) > 1e-9
    if uneven.any():
        raise cases.error(
            int(uneven.argmax()),
            f"a discrete model has values at whole times only, but this row covers "
            f"t = {since[uneven][0]:g} to {t[uneven][0]:g}",
        )
    return np.round(t), np.round(since)


def _usual_spacing(t: Any) -> Any:
    return np.sort(np.diff(t))[(len(t) - 2) // 2]


def _stepped(dates: Any, counts: Any, origins: Any = None) -> Any:
    """So many usual spacings after the last date, in calendar months where the dates keep those."""
    origins = dates[-1] if origins is None else origins
    for shift in (0 * DAY, DAY):  # the second for the last days of months
        if _on_one_day_of_the_month(dates + shift):
            months = (origins + shift).astype("datetime64[M]")
            step = _usual_spacing((dates + shift).astype("datetime64[M]"))
            return months + counts * step + (origins - months)
    return origins + counts * _usual_spacing(dates)


def _period_ends(dates: Any) -> Any:
    """A period lasts the usual spacing, or until the next begins."""
    ends = _stepped(dates, 1, dates)
    return np.append(np.minimum(ends[:-1], dates[1:]), ends[-1])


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
        elapsed = (dates - start) / SECOND / round(86400 * _days(unit))
    return np.asarray(elapsed, dtype=np.float64)
