"""Fit again at past dates, and score those forecasts against what was then reported."""

import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epicore._base.checks import POSITIVE, Array, Named, as_list, brief, number, whole
from epicore._base.errors import EpicoreWarning, FitWarning, InputError, SimulationError, warn
from epicore._base.progress import Progress, reporter
from epicore._base.tables import Path, Table, render
from epicore._casefile.dates import plainest
from epicore._casefile.remarks import when
from epicore._fit.clock import Clock
from epicore._fit.design import Design
from epicore._fit.draws import make_sampler
from epicore._fit.forecast import gathered, require_no_overlap, rows_in
from epicore._fit.information import information
from epicore._fit.likelihoods import Likelihood
from epicore._fit.projection import project
from epicore._fit.scores import LEVELS, interval_score, no_change
from epicore._fit.search import search, usual_starts
from epicore._fit.series import totals
from epicore._fit.weekdays import LEAST_ROWS, first_pattern

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ORIGINS, _USUAL_ORIGINS = 500, 10


class _Score(NamedTuple):
    origin: int  # rows of the data
    row: int
    column: str
    horizon: float
    observed: float
    low: float
    median: float
    high: float
    score: float
    baseline_low: float
    baseline_median: float
    baseline_high: float
    baseline_score: float


class Backtest(Table):
    """The result of `Fit.backtest`. The table has a row an origin, column and horizon.

    Attributes
    ----------
    origins : ndarray
        The last date of the data of each fit.
    horizons : ndarray
    coverage, baseline_coverage : mappings of str to ndarray, shape (horizons,)
        By column: the share of the observations that lay in the band of the fit's `level`.
    score, baseline_score : mappings of str to ndarray, shape (horizons,)
        By column: the mean weighted interval score, in the unit of the data. Lower is better.
    """

    __module__ = "epicore"

    def __init__(
        self,
        scores: list[_Score],
        horizons: Array,
        clock: Clock,
        data: dict[str, Array],
        level: float,
    ) -> None:
        self._scores = dict(
            zip(_Score._fields, map(np.array, zip(*scores, strict=True)), strict=True)
        )
        self._clock, self._data, self._level, self.horizons = clock, data, level, horizons
        self.origins: Any = plainest(clock.labels[np.unique(self._scores["origin"])])

    def _mean(self, values: Any) -> Mapping[str, Array]:
        scores = self._scores
        found = {}
        for name in self._data:
            own = (scores["column"] == name) & (scores["horizon"] == self.horizons[:, None])
            with np.errstate(invalid="ignore"):
                found[name] = own @ np.asarray(values, dtype=np.float64) / own.sum(axis=1)
        return Named(found, "column")

    def _covered(self, prefix: str) -> Any:
        low, high = (self._scores[prefix + end] for end in ("low", "high"))
        return (low <= self._scores["observed"]) & (self._scores["observed"] <= high)

    @property
    def coverage(self) -> Mapping[str, Array]:
        return self._mean(self._covered(""))

    @property
    def baseline_coverage(self) -> Mapping[str, Array]:
        return self._mean(self._covered("baseline_"))

    @property
    def score(self) -> Mapping[str, Array]:
        return self._mean(self._scores["score"])

    @property
    def baseline_score(self) -> Mapping[str, Array]:
        return self._mean(self._scores["baseline_score"])

    def _columns(self) -> dict[str, Any]:
        scores, labels = dict(self._scores), plainest(self._clock.labels)
        first = {"origin": labels[scores.pop("origin")], "column": scores.pop("column").tolist()}
        return (
            first | {"horizon": scores.pop("horizon"), "date": labels[scores.pop("row")]} | scores
        )

    def plot(self, path: Path | None = None) -> "Figure":
        """Draw each forecast's band over the data; save to `path` if given."""
        from epicore._plots.forecast import plot_backtest

        axis, scores = self._clock.labels, self._scores
        panels = {
            name: (
                (axis, values),
                [
                    (
                        axis[scores["row"][own]],
                        *(scores[key][own] for key in ("low", "median", "high")),
                    )
                    for origin in np.unique(scores["origin"])
                    if (own := (scores["column"] == name) & (scores["origin"] == origin)).any()
                ],
            )
            for name, values in list(self._data.items())[:12]
        }
        return plot_backtest(panels, self._level, self._clock.unit, path)

    def __repr__(self) -> str:
        names = list(self._data)
        parts = self.coverage, self.score, self.baseline_coverage, self.baseline_score
        coverage, score, plain_coverage, plain = (np.hstack(list(each.values())) for each in parts)
        with np.errstate(all="ignore"):
            columns = {
                "column": np.repeat(names, len(self.horizons)).tolist(),
                "horizon": np.tile(self.horizons, len(names)),
                "coverage": coverage,
                "score": score,
                "baseline's coverage": plain_coverage,
                "baseline's score": plain,
                "ratio of scores": score / plain,
            }
        title = (
            f"Backtest of {self._level:.0%} bands from {len(self.origins)} origins, "
            f"{when(self.origins[0])} to {when(self.origins[-1])}"
        )
        note = "The score is the weighted interval score. A ratio below 1 beats no change."
        return render(title, columns, note, digits=4)


def _horizons(given: Any, clock: Clock, rows: int) -> Array:
    """In rows of the data."""
    if given is None:
        week = 7 / clock.days / clock.spacing if clock.days else 0.0
        first = round(week) if week >= 0.99 and round(week) % rows == 0 else rows
        return np.array([first, 2 * first])
    if not (listed := as_list(given)):
        raise InputError("horizons needs at least one length of time")
    found = np.unique(
        [rows_in(number(each, "horizons", POSITIVE), clock, "a horizon") for each in listed]
    )
    if found[0] < rows:
        raise InputError("a horizon must be at least as long as interval")
    return found


def _origins(given: Any, clock: Clock, design: Design, ahead: Array, rows: int) -> list[int]:
    """The last row of each fit's data."""
    weekdays = any(each.weekdays for each in design.series)
    least = max(design.steady + len(design.changes) + 3, LEAST_ROWS * weekdays)
    last = len(clock.t) - 1 - int(ahead[-1])
    if given is None or isinstance(given, int | np.integer):
        count = _USUAL_ORIGINS if given is None else whole(given, "origins", 1, _MOST_ORIGINS)
        first = max(least, len(clock.t) // 4 if given is None else 0, int(ahead[-1]))
        # One row less than a week, so that the days of the week take turns.
        stride = int(ahead[0]) - (
            clock.weeks(ahead[0] * clock.spacing) == 1 and ahead[0] > 2 and rows == 1
        )
        stride = max(1, min(stride, (last - first) // max(count - 1, 1)) if given else stride)
        found = list(range(last, first - 1, -stride))[:count][::-1]
        if not found:
            raise InputError(
                f"the data have {len(clock.t)} rows, and a backtest needs {first + 1} to fit and "
                f"{ahead[-1]} more to score: give shorter horizons"
            )
        return found
    listed = as_list(given)
    if not 1 <= len(listed) <= _MOST_ORIGINS:
        raise InputError(f"origins must be a count, or from 1 to {_MOST_ORIGINS} dates")
    found = []
    for each in listed:
        found.append(int(clock.t.searchsorted(clock.time_of(each, "origins") + 1e-9, "right")) - 1)
        if not least <= found[-1] < len(clock.t) - ahead[0]:
            raise InputError(
                f"origins: {brief(each)} needs {least + 1} rows up to it and {ahead[0]} after it"
            )
    return sorted(set(found))


def _totals(design: Design, clock: Clock, rows: int) -> dict[str, Array]:
    """What is scored, by column and row."""
    found = {}
    for series in design.series:
        require_no_overlap(series, clock, rows)
        found[series.name] = totals(series, clock, rows)
        if rows == 1:  # a day that never has reports would be a forecast that cannot miss
            found[series.name][series.rows[series.factors == 0]] = np.nan
    return found


def backtest(
    design: Design,
    kind: type[Likelihood],
    clock: Clock,
    level: float,
    *,
    origins: Any,
    horizons: Any,
    interval: Any,
    draws: int,
    random: "np.random.Generator",
    progress: Progress | None,
) -> Backtest:
    """Every fit starts from the first guess, so that nothing leaks from later data."""
    rows = rows_in(interval, clock)
    ahead = _horizons(horizons, clock, rows)
    origins, data = _origins(origins, clock, design, ahead, rows), _totals(design, clock, rows)
    callback = reporter(progress, len(origins))
    scores, failed = list[_Score](), []
    for done, origin in enumerate(origins, 1):
        try:
            with (
                np.errstate(all="ignore"),
                warnings.catch_warnings(action="ignore", category=EpicoreWarning),
            ):
                made = _forecasts(design, kind, clock, origin, ahead[-1], draws, random)
        except SimulationError:
            failed.append(origin)
        else:
            scores += _scored(made, design, data, clock, origin, ahead, rows, level)
        if callback is not None:
            callback(done)
    if not scores:
        raise InputError(
            "no forecast could be scored: the data have gaps at all horizons; give other origins"
        )
    if failed:
        warn(
            f"the fit failed at {len(failed)} origins, which are left out of the scores", FitWarning
        )
    return Backtest(scores, ahead * clock.spacing, clock, data, level)


def _forecasts(
    design: Design,
    kind: type[Likelihood],
    clock: Clock,
    origin: int,
    ahead: int,
    draws: int,
    random: "np.random.Generator",
) -> dict[str, Array]:
    """By column, draw and row, from the data up to the origin."""
    part = design.until(float(clock.t[origin]))[0]
    if not (part.series and part.unknowns):
        return {}
    part = part._replace(series=list(map(first_pattern, part.series)))
    found = search(part, kind(part.series), usual_starts(part), 0)
    sampler = make_sampler(found.objective, found.point, information(found.objective, found.point))
    shorter = clock.until(origin + 1 + ahead)
    return project(sampler, shorter, origin + 1, None, {}, draws, random).reported


def _scored(
    made: dict[str, Array],
    design: Design,
    data: dict[str, Array],
    clock: Clock,
    origin: int,
    ahead: Array,
    rows: int,
    level: float,
) -> Iterator[_Score]:
    levels = np.append([(1 - level) / 2, 0.5, (1 + level) / 2], LEVELS)
    for series in (each for each in design.series if each.name in made):
        values = data[series.name]
        for step in ahead[origin + ahead < len(values)].tolist():
            plain = no_change(values[: origin + 1], step, levels)
            if plain is None or np.isnan(observed := values[origin + step]):
                continue
            draws = gathered(
                made[series.name][:, step - rows : step], rows, series.measure.by_interval
            )
            ours = np.quantile(draws[:, 0], levels)
            where = origin, origin + step, series.name, step * clock.spacing, observed
            scores = (
                number
                for each in (ours, plain)
                for number in (*each[:3], interval_score(each[3:], observed))
            )
            fields: list[Any] = [*where, *scores]
            yield _Score(*fields)
