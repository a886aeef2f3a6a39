"""Draws for a fit with many values that change.

A draw from the normal approximation fits the data only as far as the model is linear, and over
many waves its small misses multiply. So each is moved until it has the course that the linearised
model gave it, as in randomize-then-optimize: Bardsley and others (2014), doi 10.1137/140964023.
The derivatives stay those of the estimate, so one iteration for all draws is one ensemble.
"""

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array
from epicore._fit.descent import Objective
from epicore._fit.gaussian import Gaussian
from epicore._fit.predictor import Point

_NEAR = 0.3  # in standard errors, over all directions together
_ITERATIONS, _NARROWINGS, _NARROWING = 12, 6, 0.7
_RTOL = 1e-4  # under error control, which is far within the noise
_MEANS_AT_ONCE = 2**21


def corrected(
    objective: Objective, best: Point, gaussian: Gaussian, moves: Array
) -> tuple[Array, float]:
    """The values for the Gaussian's `moves`, and the share that had to be drawn nearer in."""
    correction, rows = (
        _Correction(objective, best, gaussian),
        max(_MEANS_AT_ONCE // len(best.means), 64),
    )
    found, waiting, narrowed = np.zeros(moves.shape), np.arange(len(moves)), 0.0
    for turn in range(_NARROWINGS):
        done = []
        for part in np.split(waiting, range(rows, len(waiting), rows)):
            own, reached = correction.of(moves[part] * _NARROWING**turn)
            found[part[reached]] = own[reached]
            done.append(reached)
        waiting = waiting[~np.concatenate(done)]
        narrowed = narrowed or len(waiting) / len(moves)
        if not len(waiting):
            break
    return gaussian.at(found), narrowed


class _Correction:
    """Moves are from the estimate, in the coordinates of the Gaussian."""

    def __init__(self, objective: Objective, best: Point, gaussian: Gaussian) -> None:
        self.predictor, self.gaussian = objective.predictor.rough(_RTOL), gaussian
        self.deviation = objective.likelihood.deviation(best.means)
        # Counts answer to rates in proportion, so their logs are more nearly linear than they are.
        ratios = best.means / self.deviation
        self.origin, self.stretch = np.arcsinh(ratios), np.hypot(ratios, 1.0)
        units = np.where(gaussian.logged, best.values, 1.0)
        self.slopes = best.slopes * units[:, None] / self.deviation
        self.whitening = np.linalg.inv(gaussian.factor).T
        # An unknown that may meet a bound stays as it was drawn, and the others make up for it.
        room = np.minimum(best.values - gaussian.low, gaussian.high - best.values)
        free = gaussian.logged | (room > 3 * np.linalg.norm(gaussian.factor, axis=1))
        roots = self.whitening[free] * gaussian.widening
        self.gain = np.zeros(self.slopes.T.shape)
        self.gain[:, free] = np.linalg.solve(roots @ roots.T, self.slopes[free]).T

    def _miss(self, moves: Array, wanted: Array) -> tuple[Array, Array]:
        means = self.predictor.means(self.gaussian.at(moves))
        course = (np.arcsinh(means / self.deviation) - self.origin) * self.stretch
        miss = moves - wanted + (course - moves @ self.slopes) @ self.gain
        return miss, np.fmin(np.linalg.norm(miss @ self.whitening, axis=1), np.inf)

    def of(self, wanted: Array) -> tuple[Array, NDArray[np.bool_]]:
        """The moves, and which have reached their course."""
        moves, lengths = wanted.copy(), np.ones(len(wanted))
        miss, size = self._miss(moves, wanted)
        for _ in range(_ITERATIONS):
            if not len(far := np.flatnonzero((size > _NEAR) & (size < np.inf))):
                break
            trial = moves[far] - lengths[far, None] * miss[far]
            trial_miss, trial_size = self._miss(trial, wanted[far])
            better = trial_size < size[far]
            lengths[far] = np.where(better, np.minimum(1.5 * lengths[far], 1.0), lengths[far] / 2)
            taken = far[better]
            moves[taken], miss[taken], size[taken] = (
                trial[better],
                trial_miss[better],
                trial_size[better],
            )
        # A draw is itself the root of its number of unknowns away.
        return moves, size < max(1.0, 0.3 * wanted.shape[1] ** 0.5)
