"""A column that is headed by a flow's name, but may hold its new counts and not its total."""

from collections.abc import Iterator

import numpy as np

from epicore._fit.descent import Objective, descend
from epicore._fit.observations import Observations
from epicore._fit.search import Found

_CLEARLY_BETTER, _CLEARLY_WORSE = 3.0, -10.0  # in log-likelihood


def new_or_cumulative(found: Found, observed: Observations) -> Iterator[str]:
    """A total of whole numbers falls only by noise or a correction. If one does, it is also fitted
    as new counts: that is an error if they fit better, and a warning if the data cannot tell."""
    predictor, likelihood, penalty = found.objective
    model, first = predictor.design.ivp.model, 0
    for at, series in enumerate(likelihood.series):
        y, first = series.y, first + len(series.y)
        if not series.measure.cumulative:
            continue
        falls = np.flatnonzero(np.diff(y) < 0)
        if not (len(falls) and (y == np.round(y)).all()):
            continue
        # A first row at t = 0 covers no time, so the rows move on by one.
        t = series.t + (series.t[1] if series.t[0] == 0 else 0.0)
        t = t if predictor.h else np.minimum(t, predictor.design.ivp.grid.horizon)
        other = list(likelihood.series)
        other[at] = series._replace(
            measure=series.measure.renewed(model), t=t, since=np.append(0.0, t[:-1]), offset=0.0
        )
        objective, gain = Objective(predictor.on(other), type(likelihood)(other), penalty), 0.0
        if (start := objective.predictor.point(found.point.values)) is not None:
            means = descend(objective, start, range(len(start.values)), 1e-6).means
            gain = objective.likelihood.estimated(means).log_likelihood(means)
            gain -= likelihood.log_likelihood(found.point.means)
        advice = (
            f"a flow's name stands for its cumulative count, but {series.name} falls "
            f"{len(falls)} time{'s' * (len(falls) > 1)}, first from {y[falls[0]]:g} to "
            f'{y[falls[0] + 1]:g}. For counts by interval give observe={{"{series.name}": '
            f'"{series.measure.as_new(model)}"}}, or for a total observe={{"{series.name}": '
            f'"{series.measure.written(model)}"}}'
        )
        if len(falls) > len(y) / 20 and gain > _CLEARLY_BETTER:
            raise observed.error(first - len(y) + int(falls[0]) + 1, advice)
        if len(falls) > max(1, len(y) / 20) and gain > _CLEARLY_WORSE:
            yield advice
