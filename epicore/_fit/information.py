"""The curvature of the likelihood at the estimate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array
from epicore._base.storage import record
from epicore._fit.descent import Objective
from epicore._fit.predictor import Point
from epicore._fit.weekdays import estimated_factors
from epicore._kernels import fitting

_LEAST_FREEDOM = 6.0  # since priors stand behind the drift and the noise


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
    # With a penalty, the noise allows for the fit already.
    noisy = bool(likelihood.noise_name) and objective.penalty is None
    taken = [estimated_factors(each) for each in likelihood.series]
    found = Information(*fitting.information(objective.for_kernel(), point, taken, noisy))
    if objective.penalty is not None and objective.penalty.freedom:
        # The noise is an estimate, and so is the drift, on which part of each error rests.
        changes = zip(objective.predictor.design.changes, objective.penalty.freedom, strict=True)
        shown = min(np.inf if each.drift else 3 * steps for each, steps in changes)
        spare = found.spare.sum() if likelihood.noise_name else np.inf
        found.freedom[:] = max(min(shown, spare), _LEAST_FREEDOM)
    return found
