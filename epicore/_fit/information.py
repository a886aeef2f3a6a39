"""The curvature of the likelihood at the estimate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array
from epicore._base.storage import record
from epicore._fit.descent import Objective
from epicore._fit.predictor import Point
from epicore._fit.weekdays import estimated_factors

_LEAST_FREEDOM = 6.0  # since priors stand behind the drift and the noise
_LEAST_STRENGTH = 1e-12  # of a direction, beside the strongest: below it is rounding


@record("information")
class Information(NamedTuple):
    scaled: Array  # (unknowns, residuals): Fisher's information is scaled @ scaled.T
    errors: Array  # standard errors; infinite for an unknown that has no effect
    correlation: Array
    inflation: Array  # by how much estimating the others multiplies each one's variance
    sizes: Array  # a large change of each
    spare: Array  # by series: the degrees of freedom that the fit leaves for its noise
    correction: Array  # by how much estimating the noise multiplies each one's variance
    freedom: Array  # of each one's Student distribution; infinite if no noise is estimated

    @property
    def collinear(self) -> NDArray[np.bool_]:
        """As with a correlation of 0.995 or more."""
        return self.inflation > 100

    def reach(self, level: float) -> Array:
        """For each unknown, the root of the deviance that is added at the ends of its interval."""
        from scipy.special import stdtrit

        errors: Array = stdtrit(np.minimum(self.freedom, 1e9), (1 + level) / 2)
        return errors * np.sqrt(self.correction)


def information(objective: Objective, point: Point) -> Information:
    likelihood = objective.likelihood
    scaled = objective.slopes(point, 1 / likelihood.deviation(point.means))
    norms = np.sqrt((scaled * scaled).sum(axis=1))
    sizes = objective.sizes(point)
    # An effect too small to show beside rounding would give a direction that is only noise.
    idle = ~(norms * sizes > 1e-9) | np.isinf(norms)
    unit = np.where(idle[:, None], 0.0, scaled / norms[:, None])
    directions, strengths, patterns = np.linalg.svd(unit, full_matrices=False)
    directions[np.abs(directions) < 1e-10] = 0.0  # or a flat direction would tar every unknown
    spread = directions / np.maximum(strengths, _LEAST_STRENGTH)
    covariance = spread @ spread.T
    inflation = np.where(idle, 1.0, covariance.diagonal())
    roots = np.sqrt(covariance.diagonal())
    errors = np.where(idle, np.inf, roots / norms)

    firsts = [part.start for part in likelihood.parts]
    patterns = patterns[:, : len(point.means)]  # without the penalty's
    leverages = (strengths > _LEAST_STRENGTH) @ patterns**2
    # A row from which the model's start was copied says nothing of the noise.
    telling = (point.means != likelihood.y) | point.slopes.any(axis=0)
    spare = np.add.reduceat(telling - leverages, firsts)
    spare -= [estimated_factors(each) for each in likelihood.series]
    if (
        likelihood.noise_name and objective.penalty is None
    ):  # or the noise allows for the fit already
        shares = np.add.reduceat((spread @ patterns / roots[:, None]) ** 2, firsts, axis=1)
        counts = np.array([len(each.y) for each in likelihood.series])
        correction, freedom = _noise_allowance(shares, counts, np.maximum(spare, 1.0))
    else:
        correction, freedom = np.ones(len(errors)), np.full(len(errors), np.inf)
    if objective.penalty is not None and objective.penalty.freedom:
        # The noise is an estimate, and so is the drift, on which part of each error rests.
        changes = zip(objective.predictor.design.changes, objective.penalty.freedom, strict=True)
        shown = min(np.inf if each.drift else 3 * steps for each, steps in changes)
        freedom[:] = max(
            min(shown, spare.sum() if likelihood.noise_name else np.inf), _LEAST_FREEDOM
        )
    correlation = covariance / roots / roots[:, None]
    return Information(scaled, errors, correlation, inflation, sizes, spare, correction, freedom)


def _noise_allowance(shares: Array, counts: Array, spare: Array) -> tuple[Array, Array]:
    """Each unknown's variance factor and degrees of freedom, from the series' `shares` in it.

    Residuals understate the noise, since the fit has used some up, and the series are weighted by
    noises that are themselves estimates: Meier's factor, raised where the series are many,
    and Satterthwaite's degrees of freedom allow for that. For one series they give the usual
    n / (n - p) and n - p.
    """
    sharing = np.maximum(1 / (shares**2).sum(axis=1, keepdims=True), 2.0)  # series, in effect
    reduced = np.maximum(spare - 4 * (sharing - 2) / (sharing - 1), 1.0)
    weighting = 1 + 4 * (shares * (1 - shares) / reduced).sum(axis=1)
    return weighting * (shares @ (counts / spare)), 1 / (shares**2 @ (1 / spare))
