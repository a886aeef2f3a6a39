"""A normal approximation to the likelihood."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array
from epicore._base.storage import record
from epicore._fit.descent import Objective
from epicore._fit.information import Information
from epicore._fit.predictor import Point
from epicore._fit.unknowns import limits

_PROBES = 256
_UNCUT = 12.0  # standard deviations, beyond which a bound takes nothing away
# Standard deviations along a direction that the data leave free: in logs, and in sizes.
_WIDEST_LOG, _WIDEST = 2.0, 3.0


@record("gaussian")
class Gaussian(NamedTuple):
    """A normal distribution of the unknowns or of their logs, cut off at the bounds."""

    logged: NDArray[np.bool_]
    centre: Array
    factor: Array  # lower triangular
    widest: Array  # the standard deviations without any data
    widening: float  # of the standard deviations, since the noise is only estimated
    low: Array
    high: Array

    def values(self, cube: Array) -> Array:
        """Each unknown in turn is drawn given those before it, so the cube's strata are kept."""
        from scipy.special import ndtri
        from scipy.stats import truncnorm

        with np.errstate(all="ignore"):
            low, high = (np.where(self.logged, np.log(x), x) for x in (self.low, self.high))
            low = np.where(np.isnan(low), -np.inf, low)
            normals = np.zeros_like(cube)
            for j, row in enumerate(self.factor):
                mean = self.centre[j] + normals @ row
                ends = (low[j] - mean) / row[j], (high[j] - mean) / row[j]
                shares = np.clip(cube[:, j], 1e-12, 1 - 1e-12)
                cut = ends[0].max() > -_UNCUT or ends[1].min() < _UNCUT
                normals[:, j] = truncnorm.ppf(shares, *ends) if cut else ndtri(shares)
            return self.at(normals @ self.factor.T)

    def at(self, moves: Array) -> Array:
        """The values that lie so far from the centre, in logs where those are taken."""
        places = self.centre + moves
        return np.clip(np.where(self.logged, np.exp(places), places), self.low, self.high)

    def moves(self, cube: Array) -> Array:
        """The same draws from the centre, in logs where those are taken."""
        drawn = self.values(cube)
        return np.where(self.logged, np.log(np.maximum(drawn, 1e-300)), drawn) - self.centre


def added_deviance(objective: Objective, best: Point, values: Array, widening: float) -> Array:
    """By row, over that of the estimate. It is about chi-squared for values that the data allow."""
    added = objective.deviances(values) - objective.deviance_at(best)
    return added / widening**2


def best_gaussian(
    objective: Objective, best: Point, curvature: Information
) -> tuple[Gaussian, float]:
    """In logs or not, whichever the data bear out; and the share of its draws that they reject.

    A valley along which a product is constant is straight in logs, and one along which a difference
    is constant is straight without.
    """
    from scipy.special import chdtri

    count = len(best.values)
    rare = chdtri(count, 1e-3)
    positive = (limits(objective.unknowns)[0] >= 0) & np.equal(objective.sides(best), 0)
    cube = np.random.default_rng(0).random((_PROBES, count))
    options = []
    for logged in (positive & (best.values > 0), np.zeros(count, dtype=np.bool_)):
        gaussian = _gaussian(objective, best, curvature, logged)
        added = added_deviance(objective, best, gaussian.values(cube), gaussian.widening)
        options.append((float(np.minimum(added, rare).mean()), gaussian, np.mean(added > rare)))
    _, gaussian, rejected = min(options, key=lambda option: option[0])
    return gaussian, float(rejected)


def penalised_gaussian(objective: Objective, best: Point, curvature: Information) -> Gaussian:
    """In logs where the penalty is, and for any constant that is well above 0."""
    assert objective.penalty is not None
    steady = objective.predictor.design.steady
    logged = objective.penalty.logged & (best.values > 0)
    known = (limits(objective.unknowns)[0] >= 0) & (best.values > 0.5 * curvature.errors)
    logged[:steady] = (known & [not each.span for each in objective.unknowns])[:steady]
    return _gaussian(objective, best, curvature, logged)


def _gaussian(
    objective: Objective, best: Point, curvature: Information, logged: NDArray[np.bool_]
) -> Gaussian:
    from scipy.special import ndtri

    units = np.where(logged, _WIDEST_LOG, _WIDEST * objective.sizes(best))
    # So that the middle 95% span the intervals. One factor for all keeps a valley's direction.
    widening = float(curvature.reach(0.95)[curvature.errors < np.inf].max(initial=0) / ndtri(0.975))
    widening = max(widening, 1.0)
    stretch = units * np.where(logged, best.values, 1.0) / widening
    rows = np.vstack([curvature.scaled.T * stretch, np.eye(len(units))])
    # By QR, since squaring the matrix would lose the flat directions beside the steep ones.
    root = np.linalg.inv(np.linalg.qr(rows, mode="r"))
    factor = np.asarray(np.linalg.qr(root.T, mode="r")).T
    factor = units[:, None] * factor * np.sign(factor.diagonal())
    centre = np.where(logged, np.log(best.values), best.values)
    return Gaussian(logged, centre, factor, units, widening, *limits(objective.unknowns))
