"""The next-generation matrix of a large model, as an operator."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from epicore._analysis.choices import MATERIAL, SLOW, doubt_of_arrivals, doubt_of_settling
from epicore._analysis.krylov import GIVE_STATE, Undecided, leading, leading_part, solve
from epicore._analysis.large.homes import returned
from epicore._analysis.large.roles import Roles, spread
from epicore._analysis.large.settling import Population
from epicore._analysis.next_generation import NO_SLOPE, Mode, require_disease_free
from epicore._analysis.products import Operator, Products
from epicore._analysis.system import Mask, System, irregular
from epicore._base.checks import Array
from epicore._base.errors import InputError


class Generation:
    """F and V at the disease-free state `x`."""

    def __init__(self, roles: Roles, x: Array) -> None:
        self.roles, self.x, self.entering = roles, x, roles.entering
        self.products, weights = Products(roles.system, roles.carriers), irregular(len(x))
        new = self.new(weights)
        if not np.isfinite(new.sum() + self.transitions(weights).sum()):
            raise InputError(NO_SLOPE)
        self.infectious = self.new_back(weights) != 0
        # A state that nobody leaves is harmless, unless it lies between infection and transmission.
        self.kept = spread(self.transitions, new != 0)
        self.kept &= spread(self.transitions_back, self.infectious)
        self.entered = self.kept & (new != 0)

    def new(self, v: Array) -> Array:
        return self.entering.gains(self.products.forward(self.x, v)[1])

    def new_back(self, w: Array) -> Array:
        return self.products.backward(self.x, np.zeros(len(w)), self.entering.weights(w))

    def transitions(self, v: Array) -> Array:
        field, terms = self.products.forward(self.x, v)
        return self.entering.gains(terms) - field

    def transitions_back(self, w: Array) -> Array:
        return self.products.backward(self.x, -w, self.entering.weights(w))

    def _inverse(self, operator: Operator, side: Array) -> Array:
        whole = np.zeros(len(side))

        def product(part: Array) -> Array:
            whole[self.kept] = part
            return operator(whole)[self.kept]

        if (found := solve(product, side[self.kept])) is None:
            raise Undecided("cases seem never to leave some infected state")
        whole[self.kept] = found
        return whole

    @cached_property
    def stays(self) -> Array:
        """The time that an entrant to each state goes on carrying the infection."""
        return self._inverse(self.transitions_back, self.kept.astype(float))

    @cached_property
    def _leading(self) -> tuple[float, Array]:
        if not self.entered.any():
            return 0.0, np.zeros(len(self.x))
        if not (self.stays[self.kept] > 0).all():
            raise Undecided(
                "cases multiply by a term that is not counted as a new infection; name it in "
                "new_infections"
            )
        value, cases = leading(self._next, self.entered)
        for v in (self._next(irregular(len(cases)) ** power * self.entered) for power in (1, 40)):
            if v.min() < -1e-9 * np.abs(v).max():
                raise Undecided(
                    "a case causes a negative number of infections; check the signs of the rates "
                    "and of new_infections"
                )
        return value, cases

    def _next(self, cases: Array) -> Array:
        return self.new(self._inverse(self.transitions, cases))

    def _last(self, worth: Array) -> Array:
        return self._inverse(self.transitions_back, self.new_back(worth))

    @property
    def r0(self) -> float:
        return self._leading[0]

    def mode(self) -> Mode:
        r0, cases = self._leading
        worth = leading(self._last, self.entered)[1]
        even = leading_part(self._next, self.entered, r0) if r0 > 0 else None
        if even is not None and np.abs(even / np.abs(even).max() - cases).max() > 1e-3:
            # Of groups that tie, each search has found some mixture.
            found = leading_part(self._last, self.entered, r0)
            cases, worth = even, worth if found is None else found
        if r0 > 0 and not worth @ cases > 1e-9 * np.abs(worth) @ np.abs(cases):
            raise Undecided("R0 cannot be split, since several groups tie for the largest")
        present, worth = self._inverse(self.transitions, cases), self._last(worth)
        shares = self.new_back(worth) * present
        roles = self.roles
        return Mode(
            r0, self.x, roles.carriers, roles.acting, worth, present, shares, self.infectious
        )


def generation(system: System) -> tuple[Generation, Iterator[str]]:
    """With its doubts, which are looked for only on request."""
    roles = Roles(system)
    system.require_autonomous("R0", roles.acting)
    if system.at is not None:
        require_disease_free(system, roles.carriers, system.at)
        return Generation(roles, system.at), doubt_of_arrivals(roles.entering.arrivals)
    start, sure = returned(roles)
    population = Population(roles, start)
    x = population.settled()
    if not sure:
        # It does not matter who was once susceptible, if any start leads to the same state.
        weights = irregular(system.n) * roles.susceptible
        other = np.where(roles.susceptible, weights / weights.sum() * system.start.sum(), 0.0)
        if not _same(Population(roles, other).settled(), x, roles.acting):
            raise Undecided(f"its equations do not say who was once susceptible; {GIVE_STATE}")
    known = Generation(roles, x)
    if np.linalg.norm(population.rates(x)) > 1e4 * population.rounding(x):
        _require_scale_free(known, population.moving)
    return known, _doubts(known, population)


def _same(one: Array, other: Array, where: Mask) -> bool:
    return np.allclose(one[where], other[where], 1e-7, 1e-9 * np.abs(one[where]).max(initial=0.0))


def _require_scale_free(known: Generation, moving: Mask) -> None:
    v = irregular(len(moving))
    for factor in (1e-3, 1e6):
        other = Generation(known.roles, np.where(moving, factor, 1.0) * known.x)
        for one, two in ((known.new, other.new), (known.transitions, other.transitions)):
            if not _same(one(v), two(v), known.roles.carriers):
                raise Undecided(
                    f"infection depends on the size of a changing population; {GIVE_STATE}"
                )


def _doubts(known: Generation, population: Population) -> Iterator[str]:
    roles, x, start = known.roles, known.x, population.start
    yield from doubt_of_arrivals(roles.entering.arrivals)
    if x is start:
        return
    drained = (start > 0)[roles.susceptible & (x == 0)].any()
    speed = max(np.abs(population.rates(at)).sum() for at in (start, (start + x) / 2))
    slow = np.abs(x - start).sum() > SLOW * known.stays.max() * speed
    try:
        # Births and deaths alone may set the number susceptible, whatever the start.
        drained = drained and not _same(Population(roles, 2 * start).settled(), x, roles.acting)
        other = Generation(roles, start).r0 if drained or slow else known.r0
    except InputError:
        return
    if abs(other - known.r0) > MATERIAL * max(other, known.r0):
        yield doubt_of_settling(roles.system, roles.susceptible, (known.r0, x), (other, start))
