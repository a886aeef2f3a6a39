"""A first fit of values that change, made on ever more of the data.

A run over many waves is too sensitive to descend from a guess. Each window adds a few values to
those that fit so far, so every descent starts near its end.
"""

import numpy as np

from epicore._base.checks import Array
from epicore._fit.candidates import candidates
from epicore._fit.descent import Objective, descend
from epicore._fit.design import Design
from epicore._fit.likelihoods import NegativeBinomial, Relative
from epicore._fit.penalty import make_penalty
from epicore._fit.predictor import Point, Predictor
from epicore._fit.resolution import coarsest, refined, step_error
from epicore._fit.unknowns import state_of

_MOST_WINDOWS, _LEAST_ROWS = 13, 8
_WINDOW_TOL, _STEP_TOL = 3e-3, 1e-2
# How far, in logs, a short window may take each kind of unknown from its guess.
_CONSTANT_SPREAD, _STATE_SPREAD, _CHANGING_SPREAD = 0.5, 3.0, 3.0


def first_fit(design: Design, counts: bool, starts: int, seed: int) -> Array:
    """The values of the unknowns. `starts` descents are made in the first window."""
    guesses = np.array([each.guess for each in design.unknowns])
    states = [state_of(each, design.ivp.model) for each in design.unknowns]
    spreads = np.where(list(map(bool, states)), _STATE_SPREAD, _CONSTANT_SPREAD)
    spreads[design.steady :] = _CHANGING_SPREAD
    values, fitted = guesses.copy(), set[int]()
    times = np.unique(np.concatenate([each.t for each in design.series]))
    # Before the first cases, a window would only learn that there is no epidemic.
    signal = np.sort(np.concatenate([each.t[each.y != 0] for each in design.series]))
    earliest = signal[min(_LEAST_ROWS, len(signal)) - 1] if len(signal) else 0.0
    counts = counts or all((each.y == np.round(np.abs(each.y))).all() for each in design.series)
    windows = min(_MOST_WINDOWS, max(len(times) // _LEAST_ROWS, 1))
    h = coarsest(design).h
    h = h if design.ivp.stepper.exact else 4 * h
    for end in times[np.arange(1, windows + 1) * len(times) // windows - 1].tolist():
        part, kept = design.until(end)
        if not kept or not end or end < earliest:
            continue
        for at in (at for each in design.changes for at in each.places[1:]):
            if at not in fitted:
                values[at] = values[at - 1]
        likelihood = NegativeBinomial(part.series) if counts else Relative(part.series)
        penalty = make_penalty(part.changes, len(kept))
        penalty = penalty.anchored(part.unknowns, guesses[kept], spreads[kept])
        predictor: Predictor | None = Predictor(part, h)
        while predictor is not None:
            objective, h = Objective(predictor.rough(1e-5), likelihood, penalty), predictor.h
            best = _best_descent(objective, values[kept], 1 if fitted else starts, seed)
            error = step_error(predictor, best.values, best.means) if best else 1.0
            coarse = error > _STEP_TOL
            predictor = refined(predictor, min(error, 1.0), _STEP_TOL, 4000) if coarse else None
        if best is None:
            break
        values[kept] = best.values
        fitted.update(kept)
    return values


def _best_descent(objective: Objective, values: Array, starts: int, seed: int) -> Point | None:
    """From these values, and from the best of others in which nothing changes yet."""
    points, design = [values], objective.predictor.design
    if starts > 1:
        others = candidates(objective.predictor, starts, seed)[1:]
        for change in design.changes:
            others[:, change.places] = others[:, change.first, None]
        points += list(others[objective.deviances(others).argsort()[: starts - 1]])
    ends = [
        descend(objective, start, range(len(values)), _WINDOW_TOL)
        for start in filter(None, map(objective.predictor.point, points))
    ]
    return min(ends, key=objective.deviance_at, default=None)
