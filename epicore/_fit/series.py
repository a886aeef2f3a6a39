"""One observed column."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array, unknown
from epicore._base.storage import record
from epicore._fit.clock import Clock, report_days, weekdays_of
from epicore._fit.measures import Measure


@record("weekday pattern")
class Weekdays(NamedTuple):
    """By how much a day's report exceeds that of an even week."""

    first: float  # the weekday at t = 0, from 0 for Monday
    days: float  # in a unit of the model's time
    factors: Array = np.ones(7)

    def of(self, t: Array) -> NDArray[np.intp]:
        return np.floor(self.first + t * self.days + 1e-6).astype(np.intp) % 7


@record("series")
class Series(NamedTuple):
    """Without its gaps."""

    name: str
    measure: Measure
    reporting: float
    rows: NDArray[np.intp]
    t: Array
    since: Array
    y: Array
    offset: float = 0.0  # of a cumulative count: what was reported before t = 0
    weekdays: Weekdays | None = None

    @property
    def factors(self) -> Array:
        """Of each observation's weekday."""
        pattern = self.weekdays
        return np.ones(len(self.t)) if pattern is None else pattern.factors[pattern.of(self.t)]

    def until(self, end: float) -> "Series":
        kept = slice(int(self.t.searchsorted(end * (1 + 1e-12), "right")))
        return self._replace(
            rows=self.rows[kept], t=self.t[kept], since=self.since[kept], y=self.y[kept]
        )


def entries_named(key: Any, names: Sequence[str], kind: str, where: str) -> list[str]:
    """The name itself, or else all that are entries of it."""
    if not (found := [key] if key in names else [n for n in names if n.startswith(f"{key}[")]):
        raise unknown(key, kind, names, where)
    return found


def totals(series: Series, clock: Clock, rows: int) -> Array:
    """By row of the clock: the value, or for new counts the total of so many rows up to it. That is
    NaN if a count that was due is missing."""
    values = np.full(len(clock.t), np.nan)
    values[series.rows] = series.y
    if rows == 1 or not series.measure.by_interval:
        return values
    days = None if clock.dates is None else report_days(clock.dates[series.rows])
    if days is not None:
        values[np.isnan(values) & ~days[weekdays_of(clock.dates)]] = 0.0
    return np.append(np.full(rows - 1, np.nan), np.convolve(values, np.ones(rows), "valid"))[
        : len(values)
    ]
