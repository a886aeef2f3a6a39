"""The logarithmic barriers of Newton's method, with their dual estimates.

Both kinds act on a flat vector of values. For a barrier weight `mu` they give a penalty, its force
(first derivative) and a primal-dual stiffness (in place of the second).
"""

import numpy as np

from epicore._base.checks import Array

TO_BOUNDARY = 0.995  # the share of its way to zero that a slack or a dual may go in one step


class Walls:
    """Bounds that are never crossed: a row for each finite low and each finite high."""

    def __init__(self, low: Array, high: Array) -> None:
        lower, upper = np.flatnonzero(np.isfinite(low)), np.flatnonzero(np.isfinite(high))
        self.size = len(low)
        self.index = np.concatenate([lower, upper])
        self.sign = np.repeat([-1.0, 1.0], [len(lower), len(upper)])
        self.bound = np.concatenate([low[lower], high[upper]])
        self.dual = np.zeros(len(self.index))

    def room(self, values: Array) -> Array:
        room: Array = self.sign * (self.bound - values[self.index])
        return room

    def slack(self, values: Array, mu: float) -> Array:
        return self.room(values)

    def gather(self, by_row: Array) -> Array:
        return np.bincount(self.index, by_row, self.size).astype(np.float64)

    def penalty(self, values: Array, mu: float) -> float:
        return -mu * float(np.log(self.room(values)).sum())

    def force(self, values: Array, mu: float) -> Array:
        return self.gather(self.sign * mu / self.slack(values, mu))

    def dual_force(self) -> Array:
        return self.gather(self.sign * self.dual)

    def stiffness(self, values: Array, mu: float) -> Array:
        return self.dual / self.slack(values, mu)

    def centre(self, values: Array, mu: float) -> None:
        self.dual = mu / self.slack(values, mu)

    def longest_step(self, values: Array, change: Array) -> float:
        closing = self.sign * change[self.index] / self.room(values)
        return TO_BOUNDARY / max(float(closing.max(initial=0.0)), TO_BOUNDARY)

    def follow(self, values: Array, change: Array, mu: float) -> None:
        """Move the duals to what Newton's step predicts, keeping them positive."""
        pushed = self.stiffness(values, mu) * self.sign * change[self.index]
        self.dual = self.kept_inside(mu / self.slack(values, mu) + pushed)

    def kept_inside(self, dual: Array) -> Array:
        return np.maximum(dual, (1 - TO_BOUNDARY) * self.dual)


class ElasticWalls(Walls):
    """Constraints that may be broken, at a price for each unit, so that any start will do.

    Room is slack less excess. Both are positive, and take the values that make the penalty least.
    """

    def __init__(self, low: Array, high: Array, price: Array) -> None:
        super().__init__(low, high)
        self.price = price[self.index]

    def parts(self, values: Array, mu: float) -> tuple[Array, Array]:
        room, width = self.room(values), mu / self.price
        lesser = width + width**2 / (np.hypot(width, room / 2) + np.abs(room) / 2)
        return lesser + np.maximum(room, 0.0), lesser + np.maximum(-room, 0.0)

    def slack(self, values: Array, mu: float) -> Array:
        return self.parts(values, mu)[0]

    def penalty(self, values: Array, mu: float) -> float:
        slack, excess = self.parts(values, mu)
        return float((self.price * excess - mu * np.log(slack * excess)).sum())

    def stiffness(self, values: Array, mu: float) -> Array:
        slack, excess = self.parts(values, mu)
        headroom = np.maximum(self.price - self.dual, 1e-14 * self.price)
        stiffness: Array = 1 / (slack / self.dual + excess / headroom)
        return stiffness

    def kept_inside(self, dual: Array) -> Array:
        ceiling = self.price - (1 - TO_BOUNDARY) * (self.price - self.dual)
        kept: Array = np.minimum(super().kept_inside(dual), ceiling)
        return kept

    def fine(self, values: Array) -> float:
        return float(self.price @ np.maximum(-self.room(values), 0.0))

    def raise_prices(self, values: Array) -> bool:
        """If breaking a constraint pays, and say whether it did."""
        # The two sides of an equality push against each other, so only their net force counts.
        pushing = self.sign * self.dual_force()[self.index] > 0.5 * self.price
        broken = bool((pushing & (self.room(values) < 0)).any())
        if broken:
            self.price = 10 * self.price
        return broken
