"""Find the best fit: from several starts on long steps, then from the best on short ones."""

import math
from typing import NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._base.errors import SimulationError
from epicore._fit.candidates import candidates
from epicore._fit.descent import Objective, descend, minimise
from epicore._fit.likelihoods import Likelihood
from epicore._fit.predictor import Design, Point, Predictor
from epicore._fit.resolution import coarsest, controlled, refined, step_error
from epicore._fit.unknowns import limits, with_values
from epicore._model.model import dynamics_of
from epicore._simulation.stepping import failure

_SEARCH_STEP_TOL = 2e-2  # enough to tell a good optimum from a poor one
_SEARCH_STEPS = 4000  # past these, a search is quicker under error control
_SEARCH_TOL = 1e-4
# Under error control: enough to rank candidates, many of them wild, and to descend from the best.
_RANKING_RTOL, _SEARCH_RTOL = 1e-2, 1e-5
_ROUNDS = 50


class Found(NamedTuple):
    objective: Objective
    point: Point
    converged: bool
    step_error: float
    local_optima: list[Array]  # where the other starts ended


class _End(NamedTuple):
    log_likelihood: float
    values: Array


class _Best(NamedTuple):
    likelihood: Likelihood
    point: Point


def search(design: Design, likelihood: Likelihood, starts: int, seed: int) -> Found:
    points, predictor = candidates(design, starts, seed), coarsest(design)
    ends: list[_End] = []
    while True:
        objective = Objective(predictor.rough(_SEARCH_RTOL), likelihood)
        deviances = Objective(predictor.rough(_RANKING_RTOL), likelihood).deviances(points)
        order = [0, *(1 + deviances[1:].argsort()).tolist()]
        chosen = [points[index] for index in order if deviances[index] < math.inf][:starts]
        best, ends = _explore(objective, [end.values for end in ends[:1]] + chosen)
        error = step_error(predictor, best.point.values, best.point.means) if best else 1.0
        # A guess that fails may only be too fast for these steps.
        guess_tried = deviances[0] < math.inf or not _runs(design, points[0])
        if guess_tried and error <= _SEARCH_STEP_TOL:
            break
        finer = refined(predictor, 1.0, _SEARCH_STEP_TOL, _SEARCH_STEPS)
        if finer is None:
            break
        predictor = finer
    if best is None:
        raise _no_run(design, points[0])
    local_optima = [end.values for end in ends[1:]]
    point = best.point if predictor.h else (predictor.point(best.point.values) or best.point)
    return Found(*_polish(Objective(predictor, best.likelihood), point, error), local_optima)


def _runs(design: Design, values: Array) -> bool:
    exact = design.ivp.stepper.exact
    return not exact and bool(np.isfinite(controlled(design).means(values[None])).all())


def _explore(objective: Objective, starts: list[Array]) -> tuple[_Best | None, list[_End]]:
    """Where the descents end, the likeliest first. Only that one is kept whole, to save memory."""
    best: _Best | None = None
    ends: list[_End] = []
    reached: list[list[float]] = []

    def arrived(point: Point) -> bool:
        """So near an earlier end that the rest of the way is known."""
        return any(all(map(_alike, point.values.tolist(), end)) for end in reached)

    for start in filter(None, map(objective.predictor.point, starts)):
        point = descend(objective, start, range(len(start.values)), _SEARCH_TOL, arrived)
        if not arrived(point):
            reached.append(point.values.tolist())
            likelihood = objective.likelihood.estimated(point.means)
            ends.append(end := _End(likelihood.log_likelihood(point.means), point.values))
            ends.sort(key=lambda end: -end.log_likelihood)
            if ends[0] is end:
                best = _Best(likelihood, point)
    return best, ends


def _alike(one: float, other: float) -> bool:
    return abs(one - other) <= 0.02 * abs(other)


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
    tol = predictor.design.rtol
    return None if error <= tol else refined(predictor, error, tol)


def _on_bounds(objective: Objective, point: Point) -> Point:
    """With the unknowns that have crept up to a bound put on it, if the model runs there."""
    sides = objective.sides(point)
    if not any(sides):
        return point
    low, high = limits(objective.unknowns)
    moved = objective.predictor.point(np.choose(np.add(sides, 1), [low, point.values, high]))
    if moved is None or objective.deviance(moved.means) > objective.deviance(point.means) + 1e-2:
        return point
    return moved


def _no_run(design: Design, guess: Array) -> SimulationError:
    ivp, u = design.ivp, design.u
    if not ivp.stepper.exact and ivp.grid.steps == 1:
        ivp, u = ivp.refined(1000, 1, u)
    model = with_values(ivp.model, design.unknowns, guess)
    context = "the model runs at none of the starts of the fit; at the first guess, "
    return failure(ivp._replace(model=model, x0=dynamics_of(model).start), u, context)
