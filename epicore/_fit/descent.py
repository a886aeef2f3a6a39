"""From one start to the nearest maximum of the likelihood, by SciPy's least squares."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._base.storage import record
from epicore._fit.likelihoods import Likelihood
from epicore._fit.penalty import Penalty
from epicore._fit.predictor import Point, Predictor
from epicore._fit.unknowns import Unknown, limits
from epicore._kernels import core

_REJECTED = 1e100  # the residuals of a run that fails
_LEAST_GAIN = 1e-4  # in deviance, where 1 is a move of one standard error
_MEANS_AT_ONCE = 2**18  # the residuals take about ten arrays of this size


@record("fit objective")
class Objective(NamedTuple):
    predictor: Predictor
    likelihood: Likelihood
    penalty: Penalty | None = None

    @property
    def unknowns(self) -> Sequence[Unknown]:
        return self.predictor.design.unknowns

    def deviance(self, means: Array, values: Any = None) -> Array:
        """With the penalty, over any leading axes; infinite for a run that failed."""
        roots = self.likelihood.residuals(means)[0]
        total: Array = np.fmin((roots * roots).sum(axis=-1) + self.penalty_term(values), np.inf)
        return total

    def deviance_at(self, point: Point) -> float:
        return float(self.deviance(point.means, point.values))

    def penalty_term(self, values: Array) -> Any:
        """The penalty's part of the deviance."""
        return 0.0 if self.penalty is None else (self.penalty.residuals(values) ** 2).sum(axis=-1)

    def residuals(self, point: Point) -> tuple[Array, Array]:
        """With those of the penalty last, and the derivatives of the others by the means."""
        roots, weights = self.likelihood.residuals(point.means)
        if self.penalty is not None:
            roots = np.append(roots, self.penalty.residuals(point.values))
        return roots, weights

    def slopes(self, point: Point, weights: Array) -> Array:
        """Of the residuals, by unknown."""
        slopes = point.slopes * weights
        if self.penalty is None:
            return slopes
        return np.hstack([slopes, self.penalty.slopes(point.values)])

    def deviances(self, values: Array) -> Array:
        """For each row of values, in memory that does not grow with their number."""
        rows = max(_MEANS_AT_ONCE // len(self.likelihood.y), 1)
        # A run costs the same however few of its lanes are filled.
        members = -(-rows // core.LANES) * core.LANES
        found: list[Array] = []
        for batch in _blocks(values, members):
            blocks = _blocks(self.predictor.means(batch), rows), _blocks(batch, rows)
            found += map(self.deviance, *blocks)
        return np.concatenate(found)

    def sizes(self, point: Point) -> Array:
        return np.maximum(np.abs(point.values), [each.size for each in self.unknowns])

    def sides(self, point: Point) -> list[int]:
        """-1 or 1 for an unknown that is, as far as the data can tell, on its low or high bound."""
        sides = []
        for j, (each, value) in enumerate(zip(self.unknowns, point.values.tolist(), strict=True)):
            gap, side = min((value - each.low, -1), (each.high - value, 1))
            near = gap <= 1e-4 * max(abs(value), each.size)
            if near and gap:
                effect = point.slopes[j] / self.likelihood.deviation(point.means)
                near = gap * math.sqrt(effect @ effect) <= 1e-3
            sides.append(side if near else 0)
        return sides

    def is_optimum(self, point: Point, moving: Sequence[int], slack: float = 1.0) -> bool:
        """Whether a Gauss-Newton step, of about the unknowns' own size at most, gains nothing."""
        roots, weights = self.residuals(point)
        slopes = self.slopes(point, weights) * self.sizes(point)[:, None]
        sides, pulls = self.sides(point), (slopes @ roots).tolist()
        loose = [j for j in moving if not sides[j] * pulls[j] < 0]
        enough = slack * max(_LEAST_GAIN, 1e-9 * float(roots @ roots))
        if not self.predictor.h:
            # Under error control, a change far within its tolerance cannot be told from none.
            blur = 0.1 * self.predictor.design.rtol * point.means * weights
            enough = max(enough, float(blur @ blur))
        # The gain is at most the squared gradient, which mostly settles it.
        steepest = sum(pulls[j] * pulls[j] for j in loose)
        if steepest <= enough or not math.isfinite(steepest):
            return bool(steepest <= enough)
        _, strengths, directions = np.linalg.svd(slopes[loose], full_matrices=False)
        return bool((directions @ roots) ** 2 @ (1 - 1 / (1 + strengths**2)) <= enough)


def _blocks(table: Array, rows: int) -> Iterator[Array]:
    return (table[first : first + rows] for first in range(0, len(table), rows))


class _Trials:
    """Residuals and their Jacobian from one run, as the two functions that SciPy calls.

    `place` gives, for SciPy's x, the moving unknowns and their derivatives by it. x starts at 0.
    """

    def __init__(
        self,
        objective: Objective,
        start: Point,
        moving: Sequence[int],
        place: Callable[[list[float]], Iterable[tuple[float, float]]],
    ) -> None:
        self.objective, self.place, self.moving = objective, place, list(moving)
        self.best, self.least, self.runs = start, math.inf, 0
        self.x = [0.0] * len(moving)
        self._keep(start, [slope for _, slope in place(self.x)])

    def residuals(self, x: Array) -> Array:
        if (asked := x.tolist()) != self.x:
            self.x, self.runs = asked, self.runs + 1
            values, stretch = self.best.values.tolist(), []
            for j, (value, slope) in zip(self.moving, self.place(asked), strict=True):
                values[j] = value
                stretch.append(slope)
            self._keep(self.objective.predictor.point(np.array(values)), stretch)
        return self.roots

    def jacobian(self, x: Array) -> Array:
        self.residuals(x)
        if self.point is None:
            return np.zeros((len(self.roots), len(x)))
        slopes = self.objective.slopes(self.point, self.weights)
        slopes = slopes if len(slopes) == len(x) else slopes[self.moving]
        jacobian: Array = slopes.T * self.stretch
        return jacobian

    def _keep(self, point: Point | None, stretch: list[float]) -> None:
        self.point, self.stretch, deviance = point, np.array(stretch), math.inf
        if point is not None:
            self.roots, self.weights = self.objective.residuals(point)
            deviance = self.roots.dot(self.roots)
            if deviance <= self.least:
                self.least, self.best = deviance, point
        if not deviance < _REJECTED**2:
            self.point, self.roots = None, np.full(len(self.roots), _REJECTED)


def descend(
    objective: Objective,
    start: Point,
    moving: Sequence[int],
    tol: float,
    arrived: Callable[[Point], bool] | None = None,
) -> Point:
    """Levenberg-Marquardt in coordinates that have no bounds: quick, but it may stall near one."""
    from scipy.optimize import leastsq

    values, most_runs = start.values.tolist(), 60 + 10 * len(moving)
    origins = [(objective.unknowns[j], objective.unknowns[j].coordinate(values[j])) for j in moving]
    trials = _Trials(
        objective,
        start,
        moving,
        lambda x: [each.at(z + dz) for (each, z), dz in zip(origins, x, strict=True)],
    )

    def residuals(x: Array) -> Array:
        roots = trials.residuals(x)
        # A perfect fit is the one way to end MINPACK's loop with no warning or exception.
        done = trials.runs >= most_runs or (arrived is not None and arrived(trials.best))
        return np.zeros(len(roots)) if done else roots

    # From x = 0, `factor` is the first trust radius: a factor of e in a positive unknown.
    leastsq(
        residuals,
        np.zeros(len(moving)),
        Dfun=trials.jacobian,
        ftol=tol,
        xtol=tol,
        gtol=1e-15,
        maxfev=10 * most_runs,
        factor=1.0,
        diag=np.ones(len(moving)),
    )
    return trials.best


def _descend_in_box(objective: Objective, start: Point, moving: Sequence[int], tol: float) -> Point:
    """A trust region on the unknowns themselves: slower, but it can leave a bound or rest on it."""
    from scipy.optimize import least_squares

    chosen = list(moving)
    origin, sizes = start.values[chosen], objective.sizes(start)[chosen]
    low, high = (ends[chosen] for ends in limits(objective.unknowns))
    trials = _Trials(
        objective,
        start,
        moving,
        lambda x: zip(np.clip(origin + sizes * x, low, high), sizes, strict=True),
    )
    # SciPy's first trust radius is the size of its x, so that starts at 1.
    least_squares(
        lambda x: trials.residuals(x - 1),
        np.ones(len(chosen)),
        lambda x: np.nan_to_num(trials.jacobian(x - 1), posinf=0.0, neginf=0.0),
        (1 + (low - origin) / sizes, 1 + (high - origin) / sizes),
        ftol=tol * 1e-3,
        xtol=1e-14,
        gtol=1e-12,
        max_nfev=200 + 20 * len(chosen),
    )
    return trials.best


def minimise(
    objective: Objective, start: Point, moving: Sequence[int], tol: float, slack: float = 1.0
) -> tuple[Point, bool]:
    """The best point that was found by moving those unknowns, and whether it is an optimum."""
    if not moving:
        return start, True
    point = descend(objective, start, moving, tol)
    if objective.is_optimum(point, moving, slack):
        return point, True
    point = descend(objective, _descend_in_box(objective, point, moving, tol), moving, tol)
    return point, objective.is_optimum(point, moving, slack)
