"""The logarithmic barriers of Newton's method, with their dual estimates.

Both kinds act on a flat vector of values. For a barrier parameter `mu` they give their value, their
gradient, and the primal-dual curvature that stands for their second derivative (Wächter and
Biegler, 2006, doi 10.1007/s10107-004-0559-y).
"""

import numpy as np

from epicore._base.checks import Array

FRACTION_TO_BOUNDARY = 0.995  # of its way to zero that a slack or a dual may go in one step
_PENALTY_GROWTH = 10.0


class Barrier:
    """Bounds that are never crossed: a row for each finite low and each finite high."""

    def __init__(self, low: Array, high: Array) -> None:
        lower, upper = np.flatnonzero(np.isfinite(low)), np.flatnonzero(np.isfinite(high))
        self.size = len(low)
        self.index = np.concatenate([lower, upper])
        self.sign = np.repeat([-1.0, 1.0], [len(lower), len(upper)])
        self.bound = np.concatenate([low[lower], high[upper]])
        self.dual = np.zeros(len(self.index))

    def margin(self, values: Array) -> Array:
        margin: Array = self.sign * (self.bound - values[self.index])
        return margin

    def slack(self, values: Array, mu: float) -> Array:
        return self.margin(values)

    def gather(self, by_row: Array) -> Array:
        return np.bincount(self.index, by_row, self.size).astype(np.float64)

    def value(self, values: Array, mu: float) -> float:
        return -mu * float(np.log(self.margin(values)).sum())

    def gradient(self, values: Array, mu: float) -> Array:
        return self.gather(self.sign * mu / self.slack(values, mu))

    def multipliers(self) -> Array:
        return self.gather(self.sign * self.dual)

    def curvature(self, values: Array, mu: float) -> Array:
        return self.dual / self.slack(values, mu)

    def centre(self, values: Array, mu: float) -> None:
        self.dual = mu / self.slack(values, mu)

    def longest_step(self, values: Array, change: Array) -> float:
        closing = self.sign * change[self.index] / self.margin(values)
        return FRACTION_TO_BOUNDARY / max(float(closing.max(initial=0.0)), FRACTION_TO_BOUNDARY)

    def update_duals(self, values: Array, change: Array, mu: float) -> None:
        """Move the duals to what Newton's step predicts, keeping them positive."""
        pushed = self.curvature(values, mu) * self.sign * change[self.index]
        self.dual = self.kept_inside(mu / self.slack(values, mu) + pushed)

    def kept_inside(self, dual: Array) -> Array:
        return np.maximum(dual, (1 - FRACTION_TO_BOUNDARY) * self.dual)


class ElasticBarrier(Barrier):
    """Constraints that may be violated, under an l1 penalty term, so that any start will do.

    The margin is slack less excess. Both are positive, and take the values that make the barrier
    least (Nocedal and Wright, 2006, section 17.2, doi 10.1007/978-0-387-40065-5).
    """

    def __init__(self, low: Array, high: Array, weight: Array) -> None:
        super().__init__(low, high)
        self.weight = weight[self.index]

    def parts(self, values: Array, mu: float) -> tuple[Array, Array]:
        margin, width = self.margin(values), mu / self.weight
        lesser = width + width**2 / (np.hypot(width, margin / 2) + np.abs(margin) / 2)
        return lesser + np.maximum(margin, 0.0), lesser + np.maximum(-margin, 0.0)

    def slack(self, values: Array, mu: float) -> Array:
        return self.parts(values, mu)[0]

    def value(self, values: Array, mu: float) -> float:
        slack, excess = self.parts(values, mu)
        return float((self.weight * excess - mu * np.log(slack * excess)).sum())

    def curvature(self, values: Array, mu: float) -> Array:
        slack, excess = self.parts(values, mu)
        headroom = np.maximum(self.weight - self.dual, 1e-14 * self.weight)
        sigma: Array = 1 / (slack / self.dual + excess / headroom)
        return sigma

    def kept_inside(self, dual: Array) -> Array:
        ceiling = self.weight - (1 - FRACTION_TO_BOUNDARY) * (self.weight - self.dual)
        kept: Array = np.minimum(super().kept_inside(dual), ceiling)
        return kept

    def penalty(self, values: Array) -> float:
        return float(self.weight @ np.maximum(-self.margin(values), 0.0))

    def raise_weights(self, values: Array) -> bool:
        """If a violation costs too little to prevent it, and say whether that was so."""
        # The two sides of an equality offset each other, so only their net multiplier counts.
        pushing = self.sign * self.multipliers()[self.index] > 0.5 * self.weight
        broken = bool((pushing & (self.margin(values) < 0)).any())
        if broken:
            self.weight = _PENALTY_GROWTH * self.weight
        return broken
