"""A problem's constraints as the interior-point method reads them: one for each finite bound."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array
from epicore._control.levels import Levels
from epicore._control.solver import Draws
from epicore._control.transcription import Transcription
from epicore._kernels import core

INEQUALITY, EQUALITY, PEAK = range(3)  # as in `src_pyx/interior/barrier.pxi`
# A bound gives way by this share of its scale, so that one which always just holds has an inside.
_EASING = 1e-9


class Inequalities(NamedTuple):
    values: NDArray[np.intp]  # which value each one bounds
    kinds: NDArray[np.intp]
    table: Array  # factor, bound, weight and allowed violation

    def for_draws(self, draws: Draws, transcription: Transcription) -> "Inequalities":
        """Each draw has those of its peaks, and of the other constraints that count in it."""
        peak, floor = self.kinds == PEAK, transcription.of_kind("floors")[self.values]
        some = np.flatnonzero(draws.limited | draws.floored | peak.any())
        places, rows = np.nonzero(
            draws.limited[some, None] | draws.floored[some, None] & floor | peak
        )
        which, table = some[places], np.ascontiguousarray(self.table[:, rows])
        table[2] *= np.where(peak[rows], draws.shares[which], 1 / max(draws.limited.sum(), 1))
        values = self.values[rows] + len(transcription.low) * which
        return Inequalities(values, self.kinds[rows], table)

    def joined(self, other: "Inequalities") -> "Inequalities":
        return Inequalities(*(np.hstack(pair) for pair in zip(self, other, strict=True)))


def _from_bounds(low: Array, high: Array, scales: Array, weights: Array) -> Inequalities:
    equal = low == high
    values, sides = np.nonzero(np.column_stack([np.isfinite(low) & ~equal, np.isfinite(high)]))
    signed, equal = (2.0 * sides - 1) * scales[sides, values], equal[values]
    bounds = np.where(sides, high[values], low[values]) + ~equal * _EASING * signed
    allowed = np.full(len(values), core.CONSTRAINT_TOLERANCE - _EASING)
    table = np.array([1 / signed, bounds, weights[values], allowed])
    return Inequalities(np.ascontiguousarray(values), equal.astype(np.intp), table)


def of_one_run(
    transcription: Transcription, scales: Array, steps: int, rounding: float, margin: float
) -> Inequalities:
    """`scales` are by side and value. A population may be below 0 by `rounding`, and aims above it
    by this share of its scale."""
    low, high, groups = transcription.low, transcription.high.copy(), transcription.group_of()
    peaks = transcription.of_kind("peak")
    high[peaks] = 0.0
    # However few steps a constraint binds, it weighs as much in the barrier as any other.
    counts = np.bincount(groups, np.isfinite(low) | np.isfinite(high))
    found = _from_bounds(low, high, scales, steps / np.maximum(counts, 1)[groups])
    found.kinds[peaks[found.values]] = PEAK
    factor, bound, _, allowed = found.table
    bound[found.kinds == PEAK] = 0.0
    floors = (transcription.floors[groups[found.values]] >= 0) & (factor < 0)
    bound[floors] = -margin / factor[floors]
    allowed[floors] = margin + (not margin) * np.minimum(allowed, -rounding * factor)[floors]
    return found


def of_changes(levels: Levels, units: Array, first: int) -> Inequalities:
    scales = np.where(levels.caps > 0, levels.caps, units[levels.later])
    weights = levels.spans[levels.earlier].astype(np.float64)
    found = _from_bounds(-levels.caps, levels.caps, np.array([scales, scales]), weights)
    return found._replace(values=found.values + first)
