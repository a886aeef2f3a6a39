"""The curvature of the likelihood at the estimate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epicore._checks import Array
from epicore._fit.descent import Objective
from epicore._fit.predictor import Point

_LEAST_STRENGTH = 1e-12  # of a direction, beside the strongest: below it is rounding


class Information(NamedTuple):
    scaled: Array  # (unknowns, observations): Fisher's information is scaled @ scaled.T
    errors: Array  # standard errors; infinite for an unknown that has no effect
    correlation: Array
    inflation: Array  # by how much estimating the others multiplies each one's variance
    sizes: Array  # a large change of each

    @property
    def entangled(self) -> NDArray[np.bool_]:
        """As with a correlation of 0.995 or more."""
        return self.inflation > 100


def degrees_of_freedom(objective: Objective) -> int:
    return len(objective.likelihood.y) - len(objective.unknowns)


def noise_correction(objective: Objective) -> float:
    """Residuals understate the noise by this factor in variance, since the fit has used some up."""
    if not objective.likelihood.noise_name:
        return 1.0
    return len(objective.likelihood.y) / degrees_of_freedom(objective)


def quantile(objective: Objective, share: float | Array) -> Array:
    """Of an estimate's error in standard errors: Student's where the noise is estimated too."""
    from scipy.special import ndtri, stdtrit

    if objective.likelihood.noise_name:
        return np.asarray(stdtrit(degrees_of_freedom(objective), share))
    return np.asarray(ndtri(share))


def information(objective: Objective, point: Point) -> Information:
    deviation = objective.likelihood.deviation(point.means) * noise_correction(objective) ** 0.5
    scaled = point.slopes / deviation
    norms = np.sqrt((scaled * scaled).sum(axis=1))
    sizes = objective.sizes(point)
    # An effect too small to show beside rounding would give a direction that is only noise.
    idle = ~(norms * sizes > 1e-9) | np.isinf(norms)
    unit = np.where(idle[:, None], 0.0, scaled / norms[:, None])
    directions, strengths, _ = np.linalg.svd(unit, full_matrices=False)
    directions[np.abs(directions) < 1e-10] = 0.0  # or a flat direction would tar every unknown
    spread = directions / np.maximum(strengths, _LEAST_STRENGTH)
    covariance = spread @ spread.T
    inflation = np.where(idle, 1.0, covariance.diagonal())
    roots = np.sqrt(covariance.diagonal())
    errors = np.where(idle, np.inf, roots / norms)
    return Information(scaled, errors, covariance / roots / roots[:, None], inflation, sizes)
