"""The penalty that ties neighbouring values of what changes, and how strong the data want it.

The values are a random walk whose steps have the standard deviation `drift`. That is estimated by
the marginal likelihood, in Laplace's approximation: MacKay (1992), doi 10.1162/neco.1992.4.3.415.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array
from epicore._base.storage import record
from epicore._fit.changes import Change
from epicore._fit.unknowns import Unknown
from epicore._kernels import fitting

_PRIOR_STEPS = 1.0  # the usual drift counts as so many observed steps
_FIRST_DRIFT = 4.0  # times the usual one, so that a first fit can follow a sharp change


@record("penalty")
class Penalty(NamedTuple):
    """Residuals that are linear in the unknowns, or in the logs of those that are `logged`."""

    matrix: Array  # (residuals, unknowns)
    target: Array
    logged: NDArray[np.bool_]
    drifts: tuple[float, ...]  # by change
    freedom: tuple[float, ...] = ()  # how many steps the data show of each

    def for_kernel(self) -> fitting.Penalty:
        matrix = np.ascontiguousarray(self.matrix)
        return fitting.Penalty(matrix, self.target, self.logged.view(np.uint8))

    def residuals(self, values: Array) -> Array:
        """Over any leading axes."""
        rows = np.ascontiguousarray(values).reshape(-1, len(self.logged))
        return self.for_kernel().residuals(rows).reshape(*values.shape[:-1], len(self.target))

    def slopes(self, values: Array) -> Array:
        """Shape (unknowns, residuals)."""
        return self.for_kernel().slopes(np.ascontiguousarray(values))

    def anchored(self, unknowns: Sequence[Unknown], values: Array, spreads: Array) -> "Penalty":
        """With each unknown also drawn to its value, in logs for a positive rate or state."""
        steady = np.array([not each.span and each.low >= 0 for each in unknowns], dtype=np.bool_)
        logged = self.logged | (steady & (values > 0))
        weights = 1 / (spreads * np.where(logged, 1.0, [each.size for each in unknowns]))
        places = np.where(logged, np.log(values), values)
        matrix = np.vstack([self.matrix, np.diag(weights)])
        return self._replace(
            matrix=matrix, target=np.append(self.target, weights * places), logged=logged
        )


def make_penalty(
    changes: Sequence[Change], count: int, drifts: Sequence[float] | None = None
) -> Penalty:
    """For so many unknowns."""
    drifts = drifts or [each.drift or _FIRST_DRIFT * each.usual for each in changes]
    matrix = np.zeros((sum(len(each.times) for each in changes), count))
    target, logged, row = np.zeros(len(matrix)), np.zeros(count, dtype=np.bool_), 0
    for change, drift in zip(changes, drifts, strict=True):
        weight, steps = 1 / (drift * (change.scale or 1.0)), len(change.times)
        logged[change.places] = not change.scale
        differences = np.diff(np.eye(steps + 1), axis=0) * weight
        matrix[row : row + steps, change.places] = differences[:, change.given is not None :]
        if change.given is not None:
            target[row] = change.given * weight
        row += steps
    return Penalty(matrix, target, logged, tuple(drifts))


def reweighted(
    penalty: Penalty,
    changes: Sequence[Change],
    values: Array,
    slopes: Array,
    roots: Array,
    reach: float,
) -> tuple[Penalty, Array]:
    """With the drifts that the linearised fit makes likeliest, and each observation's leverage.

    `slopes` and `roots` are those of the observations' residuals. No drift moves by more than
    `reach`, in logs.
    """
    own, misses = penalty.slopes(values), penalty.residuals(values)
    units = 1 / np.sqrt((slopes * slopes).sum(axis=1) + (own * own).sum(axis=1) + 1e-300)
    slopes, own = slopes * units[:, None], own * units[:, None]
    curvature, pull = slopes @ slopes.T + 1e-12 * np.eye(len(values)), slopes @ roots
    owners = np.repeat(
        np.arange(len(changes)), np.array([len(each.times) for each in changes], dtype=np.intp)
    )
    steps, before = np.bincount(owners, minlength=len(changes)), np.array(penalty.drifts)
    usual = np.array([each.usual for each in changes])
    chosen, drifts = np.array([each.drift or np.nan for each in changes]), before
    for _ in range(8):
        weights = (before / drifts)[owners]
        rows = own * weights
        covariance = np.linalg.inv(curvature + rows @ rows.T)
        move = -covariance @ (pull + rows @ (weights * misses))
        squares = np.bincount(owners, (misses + move @ own) ** 2, len(changes)) * before**2
        unseen = np.bincount(owners, (rows * (covariance @ rows)).sum(axis=0), len(changes))
        freedom = np.maximum(steps - unseen, 0.0)
        found = np.sqrt((squares + _PRIOR_STEPS * usual**2) / (freedom + _PRIOR_STEPS))
        found = np.clip(found, before * np.exp(-reach), before * np.exp(reach))
        found = np.where(np.isnan(chosen), found, chosen)
        settled, drifts = np.abs(found / drifts - 1).max(initial=0) < 3e-3, found
        if settled:
            break
    result = make_penalty(changes, len(values), drifts.tolist())
    leverages = (slopes * (covariance @ slopes)).sum(axis=0)
    return result._replace(freedom=tuple((freedom + _PRIOR_STEPS).tolist())), leverages
