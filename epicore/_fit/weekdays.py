"""The pattern by which reports differ from one day of the week to another."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array, brief
from epicore._base.errors import InputError
from epicore._fit.clock import Clock, weekdays_of
from epicore._fit.likelihoods import Likelihood
from epicore._fit.series import Series, Weekdays, entries_named

NAMES = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
LEAST_ROWS = 14


def calendar_of(series: Series, clock: Clock) -> Weekdays | None:
    """An even week, if the series has a new count for each of most days."""
    if not series.measure.by_interval or clock.days is None or len(series.t) < LEAST_ROWS:
        return None
    lengths = (series.t - series.since) * clock.days
    if abs(np.median(lengths) - 1) > 0.2 or np.abs(lengths - np.round(lengths)).max() > 0.2:
        return None
    if clock.dates is None:
        return Weekdays(0.5 - series.t[0] * clock.days % 1, clock.days)
    first = int(weekdays_of(clock.dates[series.rows[0]]))
    return Weekdays((first + 0.5 - series.t[0] * clock.days) % 7, clock.days)


def with_weekdays(series: list[Series], clock: Clock, weekday: Any) -> list[Series]:
    if weekday is None or weekday is False:
        return series
    names = [each.name for each in series]
    calendars = {each.name: calendar_of(each, clock) for each in series}
    if weekday is True:
        chosen = [name for name in names if calendars[name]] or names
    elif isinstance(weekday, str | list | tuple):
        keys = [weekday] if isinstance(weekday, str) else weekday
        chosen = [
            n for key in keys for n in entries_named(key, names, "observed column", "weekday")
        ]
    else:
        raise InputError(f"weekday must be True, False or a list of columns, not {brief(weekday)}")
    for name in (name for name in chosen if not calendars[name]):
        raise InputError(
            f"weekday needs new counts by day for at least {LEAST_ROWS} days, which {brief(name)} "
            "does not hold. Read a cumulative column with difference"
        )
    return [
        first_pattern(each._replace(weekdays=calendars[each.name])) if each.name in chosen else each
        for each in series
    ]


def first_pattern(series: Series) -> Series:
    """From the data alone, against their moving average."""
    if series.weekdays is None:
        return series
    y, lengths = np.maximum(series.y, 0.0), series.t - series.since
    reach = 3.5 / series.weekdays.days
    low, high = (series.t.searchsorted(series.t + side * reach) for side in (-1, 1))
    totals, spans = np.append(0, y.cumsum()), np.append(0, lengths.cumsum())
    even = lengths * (totals[high] - totals[low]) / (spans[high] - spans[low])
    return _with_pattern(series, even, 1 / (even + even * even / 10 + 1e-300))


def _with_pattern(series: Series, even: Array, weights: Array) -> Series:
    """Weighted least squares, scaled so that a week's total is that of an even week."""
    assert series.weekdays is not None
    days, pull = series.weekdays.of(series.t), np.where(even > 0, weights * even, 0.0)
    found, expected = (np.bincount(days, pull * each, 7) for each in (series.y, even))
    seen = expected > 0
    factors = np.where(seen, np.maximum(found, 0.0) / np.where(seen, expected, 1.0), 1.0)
    rows = np.maximum(np.bincount(days, minlength=7), 1)
    lengths = np.bincount(days, series.t - series.since, 7) / rows * seen
    if not (total := factors @ lengths):
        return series
    factors[seen] *= lengths.sum() / total
    return series._replace(weekdays=series.weekdays._replace(factors=factors))


def reestimated(likelihood: Likelihood, means: Array) -> list[Series]:
    """The series, with the patterns that these means leave."""
    weights, found = likelihood.deviation(means) ** -2, []
    for series, part in zip(likelihood.series, likelihood.parts, strict=True):
        if series.weekdays is not None:
            factors = series.factors
            # A day that has no reports keeps none.
            even = means[part] / np.where(factors > 0, factors, 1.0)
            none = series.weekdays.factors == 0
            series = _with_pattern(series, np.where(factors > 0, even, 1.0), weights[part])
            assert series.weekdays is not None
            series.weekdays.factors[none] = 0.0
        found.append(series)
    return found


def estimated_factors(series: Series) -> int:
    """How many of its pattern's factors are free."""
    return 0 if series.weekdays is None else len(set(series.weekdays.of(series.t).tolist())) - 1


def factor_errors(series: Series, means: Array, deviation: Array) -> Array:
    """The standard error of each factor, as a share of it."""
    assert series.weekdays is not None
    information = np.bincount(series.weekdays.of(series.t), (means / deviation) ** 2, 7)
    return np.where(information > 0, np.maximum(information, 4.0) ** -0.5, 0.0)


def unallowed(likelihood: Likelihood, means: Array, clock: Clock) -> Iterator[str]:
    """A note on the series whose residuals differ by weekday, by an analysis of variance."""
    found: list[tuple[Series, Array]] = []
    for series, part in zip(likelihood.series, likelihood.parts, strict=True):
        if series.weekdays is None and (calendar := calendar_of(series, clock)):
            pattern = first_pattern(series._replace(weekdays=calendar)).weekdays
            assert pattern is not None
            if np.ptp(pattern.factors) > 0.1 and _differ(
                series.y, means[part], calendar.of(series.t)
            ):
                found.append((series, pattern.factors))
    if found:
        names, factors = [series.name for series, _ in found], found[0][1]
        low, high = (_day(int(at), clock) for at in (factors.argmin(), factors.argmax()))
        yield (
            f"The counts of {names[0]}{f' and {len(names) - 1} more' * (len(names) > 1)} follow "
            f"the day of the week, from {factors.min():.0%} of the mean {low} to "
            f"{factors.max():.0%} {high}. That widens the intervals, and misleads a forecast: give "
            "weekday=True."
        )


def _day(day: int, clock: Clock) -> str:
    return f"on day {day} of 7" if clock.dates is None else f"on {NAMES[day]}s"


def _differ(y: Array, means: Array, days: NDArray[np.intp]) -> bool:
    from scipy.special import fdtrc

    scale, week = max(1e-3 * np.abs(y).max(), 1e-300), np.ones(7)
    misses = np.arcsinh(y / scale) - np.arcsinh(means / scale)
    # What the model misses for weeks on end would hide the pattern.
    misses -= np.convolve(misses, week, "same") / np.convolve(np.ones(len(y)), week, "same")
    rows = np.bincount(days, minlength=7)
    centres = np.bincount(days, misses, 7) / np.maximum(rows, 1)
    between, within = rows @ (centres - misses.mean()) ** 2, ((misses - centres[days]) ** 2).sum()
    shown = int(np.count_nonzero(rows)) - 1
    spare = (len(y) - shown - 1) * 6 / 7
    ratio = between * spare / (max(shown, 1) * within + 1e-300)
    return bool(shown and fdtrc(shown, spare, ratio) < 1e-3)
