"""From one start to the nearest maximum of the likelihood, by SciPy's least squares."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epicore._checks import Array
from epicore._fit.likelihoods import Likelihood
from epicore._fit.predictor import Point, Predictor
from epicore._fit.unknowns import Unknown, limits

_REJECTED = 1e100  # the residuals of a run that fails
_LEAST_GAIN = 1e-4  # in deviance, where 1 is a move of one standard error


class Objective(NamedTuple):
    predictor: Predictor
    likelihood: Likelihood

    @property
    def unknowns(self) -> Sequence[Unknown]:
        return self.predictor.design.unknowns

    def deviance(self, means: Array) -> Array:
        """Over any leading axes; infinite for a run that failed."""
        roots = self.likelihood.residuals(means)[0]
        return np.fmin((roots * roots).sum(axis=-1), np.inf)

    def sizes(self, point: Point) -> Array:
        return np.maximum(np.abs(point.values), [each.size for each in self.unknowns])

    def sides(self, point: Point) -> NDArray[np.int_]:
        """-1 or 1 for an unknown that is, as far as the data can tell, on its low or high bound."""
        low, high = limits(self.unknowns)
        scaled = point.slopes / self.likelihood.deviation(point.means)
        near = np.minimum(1e-4 * self.sizes(point), 1e-3 / np.sqrt((scaled * scaled).sum(axis=1)))
        return (high - point.values <= near).astype(int) - (point.values - low <= near)

    def is_optimum(self, point: Point, moving: Sequence[int], slack: float = 1.0) -> bool:
        """Whether a Gauss-Newton step, of about the unknowns' own size at most, gains nothing."""
        roots, weights = self.likelihood.residuals(point.means)
        slopes = point.slopes * weights * self.sizes(point)[:, None]
        pressed = self.sides(point) * (slopes @ roots) < 0
        slopes = slopes[[j for j in moving if not pressed[j]]]
        if not len(slopes):
            return True
        if not np.isfinite(slopes).all():
            return False
        _, strengths, directions = np.linalg.svd(slopes, full_matrices=False)
        gain = (directions @ roots) ** 2 @ (1 - 1 / (1 + strengths**2))
        return bool(gain <= slack * max(_LEAST_GAIN, 1e-9 * (roots @ roots)))


class _Trials:
    """Residuals and their Jacobian from one run, as the two functions that SciPy calls."""

    def __init__(
        self,
        objective: Objective,
        start: Point,
        moving: Sequence[int],
        place: Callable[[Array], tuple[Array, Array]],
    ) -> None:
        self.objective, self.place, self.best = objective, place, start
        self.moving = slice(None) if len(moving) == len(start.values) else list(moving)
        self.least, self.key = np.inf, b""

    def residuals(self, x: Array) -> Array:
        if x.tobytes() != self.key:
            self.key, values = x.tobytes(), self.best.values.copy()
            values[self.moving], self.stretch = self.place(x)
            self.point = point = self.objective.predictor.point(values)
            if point is not None:
                self.roots, self.weights = self.objective.likelihood.residuals(point.means)
                deviance = self.roots.dot(self.roots)
                if deviance <= self.least:
                    self.least, self.best = deviance, point
            if point is None or not deviance < _REJECTED**2:
                self.point, self.roots = None, np.full(len(self.best.means), _REJECTED)
        return self.roots

    def jacobian(self, x: Array) -> Array:
        self.residuals(x)
        if self.point is None:
            return np.zeros((len(self.roots), len(x)))
        return (self.point.slopes[self.moving] * self.weights).T * self.stretch


def descend(objective: Objective, start: Point, moving: Sequence[int], tol: float) -> Point:
    """Levenberg-Marquardt in coordinates that have no bounds: quick, but it may stall near one."""
    from scipy.optimize import leastsq

    unknowns = [objective.unknowns[j] for j in moving]
    origin = [each.coordinate(float(start.values[j])) for each, j in zip(unknowns, moving)]

    def place(x: Array) -> tuple[Array, Array]:
        both = np.array([each.at(z + dz) for each, z, dz in zip(unknowns, origin, x.tolist())])
        return both[:, 0], both[:, 1]

    trials = _Trials(objective, start, moving, place)
    # From x = 0, `factor` is the first trust radius: a factor of e in a positive unknown.
    leastsq(
        trials.residuals,
        np.zeros(len(moving)),
        Dfun=trials.jacobian,
        full_output=True,
        ftol=tol,
        xtol=tol,
        maxfev=60 + 10 * len(moving),
        factor=1.0,
        diag=np.ones(len(moving)),
    )
    return trials.best


def _descend_in_box(objective: Objective, start: Point, moving: Sequence[int], tol: float) -> Point:
    """A trust region on the unknowns themselves: slower, but it can leave a bound or rest on it."""
    from scipy.optimize import least_squares

    chosen = list(moving)
    sizes = objective.sizes(start)[chosen]
    low, high = (ends[chosen] for ends in limits(objective.unknowns))
    # The first trust radius is the size of x, which this shift keeps near 1.
    shift = start.values[chosen] - sizes
    trials = _Trials(
        objective, start, moving, lambda x: (np.clip(shift + x * sizes, low, high), sizes)
    )
    trials.least = float(objective.deviance(start.means))
    least_squares(
        trials.residuals,
        np.ones(len(chosen)),
        trials.jacobian,
        (np.minimum((low - shift) / sizes, 1.0), np.maximum((high - shift) / sizes, 1.0)),
        ftol=tol * 1e-3,
        xtol=1e-14,
        gtol=None,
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
