"""The fitted course of each series, with its uncertainty."""

from typing import NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._fit.draws import Sampler
from epicore._fit.predictor import Predictor
from epicore._fit.series import Series

_MEMBERS, _REPEATS, _TIMES = 500, 20, 200


class Band(NamedTuple):
    series: Series
    t: Array
    fitted: Array
    mean: Array  # (2, times): the limits of the mean
    observation: Array  # (2, times): those of a new observation


def drawn_values(sampler: Sampler) -> Array:
    """The estimate, and then the draws of every figure."""
    best, random = sampler.best.values, np.random.default_rng(0)
    with np.errstate(all="ignore"):
        return np.vstack([best, sampler.values(random.random((_MEMBERS, len(best))), random)])


def bands(sampler: Sampler, level: float, count: int) -> list[Band]:
    """Of the first `count` series."""
    objective, random = sampler.objective, np.random.default_rng(1)
    design = objective.predictor.design
    design = design._replace(series=design.series[:count])
    dense = [_densely(series, design.ivp.stepper.exact) for series in design.series]
    with np.errstate(all="ignore"):
        means = Predictor(design._replace(series=dense), objective.predictor.h).means(
            drawn_values(sampler)
        )
    means = means[np.isfinite(means).all(axis=1)]
    shares, found = [(1 - level) / 2, (1 + level) / 2], []
    parts = np.split(means, np.cumsum([len(series.t) for series in dense])[:-1], axis=1)
    for index, (series, shown, part) in enumerate(zip(design.series, dense, parts, strict=True)):
        noisy = (
            objective.likelihood.sample(block.repeat(_REPEATS, axis=0), index, random)
            for block in np.split(part, range(_TIMES, len(shown.t), _TIMES), axis=1)
        )
        observation = np.hstack([np.quantile(block, shares, axis=0) for block in noisy])
        found.append(Band(series, shown.t, part[0], np.quantile(part, shares, axis=0), observation))
    return found


def _densely(series: Series, discrete: bool) -> Series:
    """The same measure at times close enough for a smooth line."""
    if series.measure.by_interval:
        stride = -(-len(series.t) // (5 * _TIMES))
        return series._replace(t=series.t[::stride], since=series.since[::stride])
    t = np.linspace(0.0, series.t[-1], _TIMES)
    t = np.unique(np.round(t) if discrete else t)
    return series._replace(t=t, since=t)
