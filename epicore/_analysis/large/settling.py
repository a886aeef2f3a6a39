"""Where the population of a large model settles without infection, by Krylov's methods."""

from functools import partial

import numpy as np

from epicore._analysis.krylov import GIVE_STATE, Undecided, reach, solve
from epicore._analysis.large.roles import Roles, spread
from epicore._analysis.products import Products
from epicore._analysis.system import irregular
from epicore._base.checks import Array

_STEPS = 400
_UNSETTLED = f"it is unclear where its population settles without infection; {GIVE_STATE}"


class Population:
    """The states that act on the infection, and that hold people or come to."""

    def __init__(self, roles: Roles, start: Array) -> None:
        self.roles, self.start = roles, start
        free, weights = roles.acting & ~roles.carriers, irregular(len(start))
        products, filled = Products(roles.system, free), free & (start != 0)
        while True:
            values = products.values(np.where(filled, weights * roles.even[0], start))
            if not (new := (np.nan_to_num(values) != 0) & ~filled).any():
                break
            filled = filled | new
        self.moving, self.products = filled, Products(roles.system, filled)
        # Births and deaths may cancel even in the slopes, so the other states set a scale of rates.
        self._rate = reach(partial(roles.slopes, roles.even[0]), weights) / np.sqrt(len(start))

    def rates(self, x: Array) -> Array:
        return self.products.values(x)

    def slopes(self, x: Array, v: Array) -> Array:
        return self.products.forward(x, v)[0]

    def rounding(self, x: Array) -> float:
        terms = reach(lambda v: self.slopes(x, v), x)
        return 1e-13 * terms + 1e-15 * float(
            (self._rate + self.roles.system.carry) * np.linalg.norm(x[self.moving])
        )

    def _solved(self, x: Array, shift: float, side: Array, rtol: float, atol: float) -> Array:
        """With `shift` less the Jacobian."""

        def whole(part: Array) -> Array:
            v = np.zeros(len(x))
            v[self.moving] = part
            return v

        found = solve(
            lambda v: shift * v - self.slopes(x, whole(v))[self.moving],
            side[self.moving],
            rtol,
            atol,
        )
        if found is None:
            raise Undecided(_UNSETTLED)
        return whole(found)

    def settled(self) -> Array:
        """An equilibrium, or the lasting shares of a population that grows or shrinks."""
        start, system = self.start, self.roles.system
        if not self.moving.any() or np.linalg.norm(self.rates(start)) <= self.rounding(start):
            return start
        v = irregular(len(start))
        usual, *others = (self.slopes(np.where(self.moving, x, start), v) for x in system.probes())
        if np.allclose(others, usual, 1e-9, 1e-12 * np.abs(usual).max()):
            x = start + self._solved(start, 0.0, self.rates(start), 1e-13, self.rounding(start))
            if np.abs(x[self.moving]).max() < 1e-7 * np.abs(start[self.moving]).max():
                return self._shares()
        else:
            x = self._followed()
        x[self.moving & (np.abs(x) < 1e-11 * np.abs(x[self.moving]).max())] = 0.0
        susceptible = self.roles.susceptible
        if (x[self.moving] < 0).any() or (susceptible.any() and not x[susceptible].any()):
            raise Undecided(_UNSETTLED)
        return x

    def _followed(self) -> Array:
        """By implicit Euler steps that keep growing."""
        x, floor = self.start, 1e-6 * self.roles.even[0].max()
        shift = 10 * self.rounding(x) / 1e-13 / float(np.linalg.norm(x[self.moving]) or 1.0) or 1.0
        for _ in range(_STEPS):
            values, rounding = self.rates(x), self.rounding(x)
            if np.linalg.norm(values) <= rounding:
                return x
            step = self._solved(x, shift, values, 1e-4, 0.5 * rounding)
            change = (np.abs(step) / (np.abs(x) + floor)).max()
            x = x + step if change <= 0.5 else x
            shift *= 3 if change > 0.5 else 0.25 if change < 0.1 else 0.6 if change < 0.3 else 1
        raise Undecided(_UNSETTLED)

    def _shares(self) -> Array:
        """By Noda's inverse iteration, whose shift stays above the rate of growth."""
        start, moving = self.start, self.moving
        x, total = start.copy(), start[moving].sum()
        x[moving] += 1e-3 * total / moving.sum()
        for _ in range(60):
            x[moving] *= total / x[moving].sum()
            if not (x[moving] > 0).all():
                break
            growth = self.rates(x)[moving] / x[moving]
            if np.linalg.norm((growth - growth.mean()) * x[moving]) <= 100 * self.rounding(x):
                # Where groups never meet, the shares between them depend on the way there.
                first = np.arange(len(x)) == x.argmax()
                if spread(partial(self.slopes, x), first)[moving].all():
                    return x
                break
            shift = growth.max() + 1e-3 * np.ptp(growth)
            step = self._solved(x, shift, self.rates(x) - growth.mean() * x, 1e-8, 0.0)
            x = x + step
        raise Undecided(_UNSETTLED)
