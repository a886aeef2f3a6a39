"""Find the best fit: from several starts on long steps, then from the best on short ones."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epicore._checks import Array
from epicore._errors import SimulationError
from epicore._fit.descent import Objective, descend, minimise
from epicore._fit.likelihoods import Likelihood
from epicore._fit.predictor import Design, Point, Predictor
from epicore._fit.resolution import coarsest, refined, step_error
from epicore._fit.unknowns import Unknown, limits, with_values
from epicore._stepping import failure

STEP_TOL = 1e-6
_SEARCH_STEP_TOL = 2e-2  # enough to tell a good optimum from a poor one
_SEARCH_STEPS = 20_000  # the most on which the search is repeated
_ROUNDS = 50


class Found(NamedTuple):
    objective: Objective
    point: Point
    converged: bool
    step_error: float
    rivals: list[tuple[float, Array]]  # where other starts ended: lost log-likelihood, and values


class _End(NamedTuple):
    log_likelihood: float
    likelihood: Likelihood
    point: Point


def search(design: Design, likelihood: Likelihood, starts: int, seed: int | None) -> Found:
    candidates = _candidates(design.unknowns, starts, seed)
    predictor = coarsest(design)
    while True:
        ends, guess_runs = _explore(Objective(predictor, likelihood), candidates, starts)
        error = step_error(predictor, ends[0].point.values, ends[0].point.means) if ends else 1.0
        if guess_runs and error <= _SEARCH_STEP_TOL:
            break
        finer = refined(predictor, 1.0, _SEARCH_STEP_TOL)
        if finer is None or finer.steps > _SEARCH_STEPS:
            break
        predictor = finer
    if not ends:
        raise _no_run(design, candidates[0])
    best, *others = ends
    rivals = [(best.log_likelihood - end.log_likelihood, end.point.values) for end in others]
    return Found(*_polish(Objective(predictor, best.likelihood), best.point, error), rivals)


def _candidates(unknowns: Sequence[Unknown], starts: int, seed: int | None) -> Array:
    """The guess, then points scattered around it: some near, some far or anywhere in the bounds."""
    count = 1 if starts == 1 else max(32 * len(unknowns), 8 * starts)
    shares = np.random.default_rng(seed).random((len(unknowns), count))
    # In logs, from a factor of 3 either way to one of 400.
    moves = (2 * shares - 1) * (1 + 5 * (np.arange(count) / count) ** 2)
    moves[:, 0] = 0.0
    columns = []
    for each, move, share in zip(unknowns, moves, shares, strict=True):
        low, high, guess = each.low, each.high, each.guess
        if low == -math.inf and high == math.inf:
            column = guess + each.size * np.sinh(move)
        elif low == -math.inf:
            column = high - (high - guess) * np.exp(move)
        else:
            column = low + (guess - low) * np.exp(move)
        if math.isfinite(high - low):
            anywhere = (column >= high) | (np.arange(count) % 2 == 1)
            column = np.where(anywhere, low + (high - low) * (0.001 + 0.998 * share), column)
        columns.append(column)
    return np.array(columns).T.copy()


def _explore(objective: Objective, candidates: Array, starts: int) -> tuple[list[_End], bool]:
    """Descend from the guess and the most promising candidates.

    Returns the ends, likeliest first, and whether the model runs at the guess on these steps.
    """
    deviances = objective.deviance(objective.predictor.means(candidates))
    order = [0, *(1 + np.argsort(deviances[1:])).tolist()]
    chosen = [index for index in order if np.isfinite(deviances[index])][:starts]
    moving, ends = range(candidates.shape[1]), []
    for index in chosen:
        if (start := objective.predictor.point(candidates[index])) is not None:
            point = descend(objective, start, moving, 1e-3)
            likelihood = objective.likelihood.estimated(point.means)
            ends.append(_End(likelihood.log_likelihood(point.means), likelihood, point))
    return sorted(ends, key=lambda end: -end.log_likelihood), math.isfinite(deviances[0])


def _polish(
    objective: Objective, point: Point, error: float
) -> tuple[Objective, Point, bool, float]:
    """Shorten the steps, re-estimate the noise and descend, until none of them moves the others."""
    predictor, likelihood = objective
    moving, converged = range(len(point.values)), False
    finer = _finer(predictor, error)
    for _ in range(_ROUNDS):
        if finer is not None:
            if (restart := finer.point(point.values)) is None:
                break
            predictor, point = finer, restart
        point, converged = minimise(Objective(predictor, likelihood), point, moving, 1e-9)
        earlier, likelihood = likelihood, likelihood.estimated(point.means)
        error = step_error(predictor, point.values, point.means)
        finer = _finer(predictor, error)
        gain = likelihood.log_likelihood(point.means) - earlier.log_likelihood(point.means)
        if finer is None and gain < (1e-9 if likelihood.noise_moves_optimum else 0.1):
            break
    else:
        converged = False
    objective = Objective(predictor, likelihood)
    return objective, _on_bounds(objective, point), converged, error


def _finer(predictor: Predictor, error: float) -> Predictor | None:
    # Where a kink slows the convergence, the last digits are not worth many thousands of steps.
    tol = STEP_TOL if predictor.steps < _SEARCH_STEPS else 100 * STEP_TOL
    return None if error <= tol else refined(predictor, error, tol)


def _on_bounds(objective: Objective, point: Point) -> Point:
    """With the unknowns that have crept up to a bound put on it, if the model runs there."""
    sides = objective.sides(point)
    if not sides.any():
        return point
    low, high = limits(objective.unknowns)
    moved = objective.predictor.point(np.select([sides < 0, sides > 0], [low, high], point.values))
    if moved is None or objective.deviance(moved.means) > objective.deviance(point.means) + 1e-2:
        return point
    return moved


def _no_run(design: Design, guess: Array) -> SimulationError:
    setup, u = design.setup, design.u
    if not setup.model.discrete and setup.grid.steps == 1:
        setup, u = setup.refined(1000, 1, u)
    model = with_values(setup.model, design.unknowns, guess)
    context = "the model runs at none of the starts of the fit; at the first guess, "
    return failure(setup._replace(model=model, x0=model._start), u, context)
