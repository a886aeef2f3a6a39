"""Run the draws of a fit past the end of its data, and sample what would be reported."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._base.failures import report_failures
from epicore._fit.changes import Change
from epicore._fit.clock import Clock
from epicore._fit.draws import Sampler
from epicore._fit.readout import Readout
from epicore._fit.search import leverages_of
from epicore._fit.series import Series
from epicore._fit.weekdays import factor_errors
from epicore._simulation.history import course
from epicore._simulation.ivp import InitialValueProblem
from epicore._uncertainty.cube import unit_cube

_LEAST_FREEDOM = 4.0  # of an estimated spread, so that its draws have a finite variance


class Future(NamedTuple):
    """The inputs from the end of the data on."""

    ivp: InitialValueProblem
    u: Array
    given: Collection[int]  # the columns that are set anew, and so do not drift


class Projection(NamedTuple):
    """By draw and row."""

    reported: dict[str, Array]
    expected: dict[str, Array]  # without the noise
    x: Array
    counts: Array
    changing: dict[str, Array]


class _Walks(NamedTuple):
    """The inputs of `core.Members`, with the changes that are still to come."""

    columns: Any
    values: Array
    spans: Array

    def without(self, given: Collection[int]) -> "_Walks":
        steady = len(self.columns) - len(self.spans)
        kept = ~np.isin(self.columns, list(given)) | (np.arange(len(self.columns)) < steady)
        return _Walks(self.columns[kept], self.values[:, kept], self.spans[kept[steady:]])

    def starting_from(self, first: int, x: Array) -> "_Walks":
        steady = len(self.columns) - len(self.spans)
        columns = np.insert(self.columns, steady, first + np.arange(x.shape[1]))
        values = np.hstack([self.values[:, :steady], x, self.values[:, steady:]])
        return _Walks(columns, values, self.spans)

    def during(self, column: int, t: Array) -> Array | None:
        """The values of one column that hold just before each time."""
        steady = len(self.columns) - len(self.spans)
        own = np.flatnonzero(self.columns[steady:] == column)
        places = own[self.spans[own, 0].searchsorted(t) - 1] if len(own) else None
        return None if places is None else self.values[:, steady + places]


def project(
    sampler: Sampler,
    clock: Clock,
    rows: int,
    future: Future | None,
    drifts: Mapping[str, float],
    count: int,
    random: "np.random.Generator",
) -> Projection:
    """The first `rows` of the clock are the data's. Without a `future`, the design's own inputs go
    on. `drifts` take the place of the fit's."""
    design = sampler.objective.predictor.design
    values = sampler.values(unit_cube(count, len(design.unknowns), "lhs", random), random)
    end, t = clock.t[rows - 1], clock.t[rows:]
    series = [_ahead(each, clock, rows) for each in design.series]
    knots = np.unique(np.concatenate([[end], t, *(each.since for each in series)]))
    walks = _walks(sampler, values, clock, rows, drifts, random)
    past = knots if future is None else knots[knots <= end]
    x, counts, ok = course(design.running(), design.u, past, *walks)
    if future is not None:
        # A run that failed must still start from a number.
        now = np.where(ok[:, None], x[:, -1], future.ivp.x0)
        now = now if design.ivp.description.signed else np.maximum(now, 0.0)
        walks = walks.without(future.given).starting_from(len(design.ivp.dynamics.params), now)
        ivp = future.ivp._replace(counts0=np.zeros(counts.shape[2]))
        later = course(ivp, future.u, knots[knots > end], *walks)
        x, counts = np.hstack([x, later[0]]), np.hstack([counts, later[1] + counts[:, -1:]])
        ok &= later[2]
    readout = Readout(design._replace(series=series), knots, np.arange(len(knots)))
    means = readout.reported(readout.measured(x, counts, design.inputs(values)), values)
    ok &= np.isfinite(means).all(axis=1)
    report_failures(ok, "draws turned negative or non-finite")
    expected = dict(
        zip((each.name for each in series), np.split(means[ok], len(series), axis=1), strict=True)
    )
    saved = knots.searchsorted(t)
    changing = {
        each.name: held[ok]
        for each in design.changes
        if (held := walks.during(design.unknowns[each.first].columns.start, t)) is not None
    }
    reported = _reports(sampler, series, expected, random)
    return Projection(reported, expected, x[ok][:, saved], counts[ok][:, saved], changing)


def _ahead(series: Series, clock: Clock, rows: int) -> Series:
    """A new count covers the time since the row before, unless those of the data do not."""
    t = since = clock.t[rows:]
    if series.measure.by_interval:
        earlier = np.append(0.0, clock.t)[series.rows]
        adjoining = np.median(np.abs(series.since - earlier)) < 1e-6 * clock.spacing
        length = np.median(series.t - series.since)
        since = clock.t[rows - 1 : -1] if adjoining else np.maximum(t - length, 0.0)
    return series._replace(t=t, since=since)


def _spreads(freedom: float, count: int, random: "np.random.Generator") -> Array:
    """The factors by which a variance may be off, if it was estimated from so many values."""
    freedom = max(freedom, _LEAST_FREEDOM)
    return freedom / random.chisquare(freedom, (count, 1))


def _walks(
    sampler: Sampler,
    values: Array,
    clock: Clock,
    rows: int,
    drifts: Mapping[str, float],
    random: "np.random.Generator",
) -> _Walks:
    design, penalty = sampler.objective.predictor.design, sampler.objective.penalty
    spans = np.empty((0, 2)) if design.spans is None else design.spans.copy()
    parts = [_Walks(design.columns, design.inputs(values), spans)]
    for at, change in enumerate(design.changes):
        assert penalty is not None
        times, share = _coming(change, clock, rows)
        drift = np.full((len(values), 1), drifts.get(change.name, penalty.drifts[at]))
        if not (len(times) and drift.any()):
            continue
        if change.drift is None and change.name not in drifts:
            drift *= np.sqrt(_spreads(penalty.freedom[at], len(values), random))
        steps = random.standard_normal((len(values), len(times))) * drift * np.sqrt(share)
        last = design.unknowns[change.places[-1]]
        walk = change.walk(values[:, change.places[-1]], steps, last.low, last.high)
        switches = design.columns[len(design.columns) - len(spans) :]
        spans[np.isin(switches, last.columns) & (spans[:, 1] == np.inf), 1] = times[0]
        own = np.column_stack([times, np.append(times[1:], np.inf)])
        parts += [_Walks(np.full(len(times), column), walk, own) for column in last.columns]
    columns, table, spans = zip(*parts, strict=True)  # type: ignore[assignment]
    return _Walks(np.concatenate(columns).astype(np.intp), np.hstack(table), np.vstack(spans))


def _coming(change: Change, clock: Clock, rows: int) -> tuple[Array, float]:
    """The times of the steps to come, and the share of the drift's variance that each has."""
    if change.regular:
        first = change.times[-1] if change.times else 0.0
        return np.arange(first + change.spacing, clock.t[-1] * (1 - 1e-12), change.spacing), 1.0
    # Changes on dates may come at any time, so their variance is spread over short steps.
    step = min(change.spacing, max(clock.spacing, (clock.t[-1] - clock.t[rows - 1]) // 100))
    return np.arange(clock.t[rows - 1], clock.t[-1] * (1 - 1e-12), step), step / change.spacing


def _reports(
    sampler: Sampler, ahead: list[Series], expected: dict[str, Array], random: "np.random.Generator"
) -> dict[str, Array]:
    """With noise, whose size is itself uncertain, as any pattern of weekdays is."""
    objective, best = sampler.objective, sampler.best
    leverages = leverages_of(objective, best)[1]
    likelihood = objective.likelihood.estimated(best.means, leverages)
    deviation, found = likelihood.deviation(best.means), {}
    for index, (series, part) in enumerate(zip(ahead, likelihood.parts, strict=True)):
        means = expected[series.name]
        if series.weekdays is not None:
            errors = factor_errors(likelihood.series[index], best.means[part], deviation[part])
            # The week's total is known from the fit, so only its shape varies.
            moves = random.standard_normal((len(means), 7)) * errors
            moves -= (moves @ series.weekdays.factors / series.weekdays.factors.sum())[:, None]
            means = means * np.exp(moves[:, series.weekdays.of(series.t)])
        widening = _spreads((1 - leverages[part]).sum(), len(means), random)
        noisy = likelihood.sample(means - series.offset, index, random, widening) + series.offset
        if likelihood.series[index].y.min() >= 0:
            noisy = np.maximum(noisy, 0.0)
        found[series.name] = np.where(series.factors > 0, noisy, 0.0)
    return found
