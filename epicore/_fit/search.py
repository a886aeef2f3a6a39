"""Find the best fit: from several starts on long steps, then from the best on short ones."""

import math
from typing import NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._base.errors import SimulationError
from epicore._fit.candidates import candidates
from epicore._fit.descent import Objective, descend, distinct_ends, minimise
from epicore._fit.design import Design
from epicore._fit.likelihoods import Likelihood
from epicore._fit.penalty import Penalty, make_penalty, reweighted
from epicore._fit.predictor import Point, Predictor
from epicore._fit.resolution import coarsest, controlled, refined, step_error
from epicore._fit.unknowns import limits, with_values
from epicore._fit.weekdays import estimated_factors, reestimated
from epicore._fit.windows import first_fit
from epicore._model.model import dynamics_of
from epicore._simulation.stepping import failure

_SEARCH_STEP_TOL = 2e-2  # enough to tell a good optimum from a poor one
_SEARCH_STEPS = 4000  # past these, a search is quicker under error control
_SEARCH_TOL = 1e-4
# Under error control: enough to rank candidates, many of them wild, and to descend from the best.
_RANKING_RTOL, _SEARCH_RTOL = 1e-2, 1e-5
_ROUNDS = 50
_SETTLED = 0.02  # a change of a drift or a noise, or a move in standard errors, that is none
_FIRST_STARTS, _LOOSE_DRIFT, _FIRST_NOISE_TOL = 4, 3.0, 1e-2
_FEW_UNKNOWNS = 8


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


def usual_starts(design: Design) -> int:
    """In one or two dimensions the candidates lie dense enough to show the best basin."""
    count = len(design.unknowns)
    if design.changes and count > _FEW_UNKNOWNS:
        return _FIRST_STARTS
    return 3 if count <= 2 else max(16, 2 * count)


def search(design: Design, likelihood: Likelihood, starts: int, seed: int) -> Found:
    predictor, penalty, ends = coarsest(design), None, list[_End]()
    if design.changes:
        first = first_fit(design, likelihood.counts, max(starts, _FIRST_STARTS), seed)
        # Points that are scattered in so many dimensions are no match for that one.
        starts = starts if len(first) <= _FEW_UNKNOWNS else 1
        penalty = make_penalty(design.changes, len(first))
        likelihood = _first_noise(Objective(predictor.rough(_SEARCH_RTOL), likelihood), first)
    points = candidates(predictor, starts, seed)
    if design.changes:
        points[0] = first
    while True:
        objective = Objective(predictor.rough(_SEARCH_RTOL), likelihood, penalty)
        ranking = Objective(predictor.rough(_RANKING_RTOL), likelihood, penalty)
        deviances = ranking.deviances(points)
        order = [0, *[1 + index for index in deviances[1:].argsort()[:starts].tolist()]]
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
    point = best.point
    if objective.predictor is not predictor:
        point = predictor.point(point.values) or point
    return Found(
        *_polish(Objective(predictor, best.likelihood, penalty), point, error), local_optima
    )


def _first_noise(objective: Objective, values: Array) -> Likelihood:
    """From a fit that is hardly penalised. One that smooths a sharp change would take it for noise,
    and then see no reason to smooth less."""
    design, likelihood = objective.predictor.design, objective.likelihood
    if not likelihood.noise_name or (point := objective.predictor.point(values)) is None:
        return likelihood
    likelihood = likelihood.estimated(point.means)
    if len(point.means) < len(values) + 2:
        return likelihood
    penalty = make_penalty(design.changes, len(values), [_LOOSE_DRIFT] * len(design.changes))
    loose = Objective(objective.predictor, likelihood, penalty)
    point = descend(loose, point, range(len(values)), _FIRST_NOISE_TOL)
    return likelihood.estimated(point.means, leverages_of(loose, point)[1])


def _runs(design: Design, values: Array) -> bool:
    exact = design.ivp.stepper.exact
    return not exact and bool(np.isfinite(controlled(design).means(values[None])).all())


def _explore(objective: Objective, starts: list[Array]) -> tuple[_Best | None, list[_End]]:
    """Where the descents end, the likeliest first. Only that one is kept whole, to save memory."""
    best: _Best | None = None
    ends: list[_End] = []
    for point in distinct_ends(objective, starts, _SEARCH_TOL):
        likelihood = objective.likelihood.estimated(point.means)
        score = likelihood.log_likelihood(point.means) - objective.penalty_term(point.values) / 2
        ends.append(end := _End(score, point.values))
        ends.sort(key=lambda end: -end.log_likelihood)
        if ends[0] is end:
            best = _Best(likelihood, point)
    return best, ends


def _polish(
    objective: Objective, point: Point, error: float
) -> tuple[Objective, Point, bool, float]:
    """Shorten the steps, re-estimate the noise and descend, until none of them moves the others."""
    moving, converged = range(len(point.values)), False
    finer = _finer(objective.predictor, error)
    for turn in range(_ROUNDS):
        if finer is not None:
            if (restart := finer.point(point.values)) is None:
                break
            objective, point = objective._replace(predictor=finer), restart
        point, converged = minimise(
            objective, point, moving, 1e-9 if objective.penalty is None else 1e-7
        )
        # Far from linear, a drift would swing back and forth unless its moves shrink.
        objective, point, settled = _reestimated(objective, point, 1.2 * 0.7**turn)
        error = step_error(objective.predictor, point.values, point.means)
        if (finer := _finer(objective.predictor, error)) is None and settled:
            break
    else:
        converged = False
    return objective, _on_bounds(objective, point), converged, error


def leverages_of(objective: Objective, point: Point, reach: float = 0.0) -> tuple[Penalty, Array]:
    """How far each mean follows its own observation, and the penalty that the data bear out."""
    likelihood, design = objective.likelihood, objective.predictor.design
    deviation = likelihood.deviation(point.means)
    penalty, leverages = reweighted(
        objective.penalty or make_penalty((), len(point.values)),
        design.changes,
        point.values,
        point.slopes / deviation,
        (point.means - likelihood.y) / deviation,
        reach,
    )
    shares = [estimated_factors(each) / len(each.y) for each in design.series]
    return penalty, leverages + np.repeat(shares, [len(each.y) for each in design.series])


def _reestimated(objective: Objective, point: Point, reach: float) -> tuple[Objective, Point, bool]:
    """With a new noise, drift and pattern of weekdays, and whether those have settled."""
    predictor, earlier, penalty = objective
    if penalty is None:
        likelihood = earlier.estimated(point.means)
        gain = likelihood.log_likelihood(point.means) - earlier.log_likelihood(point.means)
        settled = gain < (1e-9 if likelihood.noise_moves_optimum else 0.1)
    else:
        before, (penalty, leverages) = penalty.drifts, leverages_of(objective, point, reach)
        likelihood = earlier.estimated(point.means, leverages)
        spreads = likelihood.deviation(point.means) / earlier.deviation(point.means)
        moves = np.append(np.divide(penalty.drifts, before), spreads)
        settled = bool(np.abs(moves - 1).max() < _SETTLED)
    if any(each.weekdays for each in likelihood.series):
        series = reestimated(likelihood, point.means)
        patterned = predictor.on(series)
        if (moved := patterned.point(point.values)) is not None:
            misses = (moved.means - point.means) / likelihood.deviation(point.means)
            settled &= bool(misses @ misses < _SETTLED**2)
            predictor, point = patterned, moved
            likelihood = type(likelihood)(series, likelihood.noise)
    return Objective(predictor, likelihood, penalty), point, settled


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
    if moved is None or objective.deviance_at(moved) > objective.deviance_at(point) + 1e-2:
        return point
    return moved


def _no_run(design: Design, guess: Array) -> SimulationError:
    ivp, u = design.ivp, design.u
    if not ivp.stepper.exact and ivp.grid.steps == 1:
        ivp, u = ivp.refined(1000, 1, u)
    model = with_values(ivp.model, design.unknowns, guess)
    context = "the model runs at none of the starts of the fit; at the first guess, "
    return failure(ivp._replace(model=model, x0=dynamics_of(model).start), u, context)
