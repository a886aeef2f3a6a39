"""Who carries a model's infection, which terms are new infections, and who is susceptible."""

from collections.abc import Mapping
from functools import cached_property
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np

from epicore._analysis.entering import Entering
from epicore._analysis.movements import (
    Movements,
    from_equations,
    from_flows,
    jittered,
    stated_sizes,
    without_contact,
)
from epicore._analysis.system import Mask, System, distances, reachable, sent
from epicore._analysis.terms import terms_of
from epicore._base.checks import Array
from epicore._base.errors import InputError
from epicore._formulas.parser import Formula, sum_of_names
from epicore._formulas.subscripts import split_key
from epicore._model.expansion import expanded
from epicore._model.kernels import linearise

MOST_STATES = 3000
_FEW = 0.02  # a share of the population so small that the rest is more likely a counter


class Splitting(NamedTuple):
    """The carriers' equations as new infections less transitions, each with its Jacobian."""

    new: Array
    F: Array
    transitions: Array
    V: Array


def require_infectious(system: System) -> None:
    description, name = system.description, system.model.name
    if not description.infected:
        raise InputError(
            f"{name} has no R0: nothing in it is infectious; a model of your own names its "
            "infected states with infected=[...]"
        )
    if description.equations and not description.new_infections:
        first = description.infected[0]
        raise InputError(
            f"the R0 of {name} depends on which terms are new infections: give them, as "
            f"new_infections={{{split_key(first)[0]!r}: formula}}"
        )


def imports(system: System, arising: Mask) -> InputError:
    return InputError(
        f"{system.model.name} has no R0: {system.model.states[arising.argmax()]} gains cases even "
        "when nobody is infected, so there is no disease-free state; set imports to 0"
    )


def no_entry(system: System) -> InputError:
    return InputError(
        f"{system.model.name} has no R0: no flow leads into an infected state from another; "
        "check infected, or name the flows in new_infections"
    )


class Infection:
    """The roles of a model's states.

    Attributes
    ----------
    carriers : mask
        The infected states, and any other through which infection comes back without a new
        contact: one that relapses, or a latent stage or reservoir that `infected` leaves out.
    susceptible : mask
    imported : bool
        Infection arises even when nobody carries it.
    """

    def __init__(self, system: System) -> None:
        system.require_at_most(MOST_STATES, "a reproduction number")
        self.system, self.model = system, system.model
        self.carriers, self.imported = system.infected, False
        while True:
            values, slopes = system.sample(self.carriers)
            if not values[:, self.carriers].any():
                break
            # In a contact term, the factor that the other one depletes is the susceptible one.
            feeding = slopes[:, self.carriers].any(axis=(0, 1)) & ~self.carriers
            depleted = ((slopes < 0).any(axis=0) & ~np.eye(system.n, dtype=bool))[:, feeding]
            hidden = feeding & ~depleted.any(axis=1)
            hidden &= reachable((slopes > 0).max(axis=0), self.carriers)
            self.carriers = self.carriers | hidden
            if not hidden.any() or not self._measure_susceptibility().any():
                self.carriers, self.imported = system.infected, True
                break
        self._susceptibility = self._measure_susceptibility()
        self.susceptible = self._susceptibility > 0

    def require_reproduction(self) -> None:
        system = self.system
        require_infectious(system)
        if self.imported:
            raise imports(system, system.sample(self.carriers)[0].any(axis=0) & self.carriers)
        if not self.entering.entered.any():
            raise no_entry(system)

    @cached_property
    def entering(self) -> Entering:
        return Entering(self.system, self.carriers)

    @cached_property
    def new_infections(self) -> Mapping[str, Formula]:
        """By the state that they enter. With groups, `entering` says which entries count."""
        description = self.system.description
        known = description if description.is_grouped else expanded(description)
        if known.new_infections is not None:
            return known.new_infections
        if description.has_arrays and not description.is_grouped:
            entries = chain.from_iterable(map(description.entries, description.flows))
            names = list(compress(entries, self.entering.weights(np.ones(self.system.n))))
        else:
            names = self.entering.names()
        entering: dict[str, list[str]] = {}
        for name in names:
            entering.setdefault(str(known.flows[name].target), []).append(name)
        return {state: sum_of_names(flows, "new infections") for state, flows in entering.items()}

    @property
    def shedding(self) -> list[str]:
        """The flows taken for new infections that fill a state which no person enters."""
        if self.system.description.new_infections is not None:
            return []
        _, sources, targets = terms_of(self.system.description)
        entered = np.isin(np.arange(self.system.n), targets[(sources >= 0) & (sources != targets)])
        return self.entering.names(~entered) if self.entering.names(entered) else []

    def split(self, x: Array, u: Array, params: Array, t: Any = 0.0) -> Splitting:
        """Over any leading axes."""
        system, own = self.system, np.flatnonzero(self.carriers)
        kernels = system.dynamics.kernels
        if system.description.is_grouped and not system.description.equations:
            rows = linearise(kernels.counting, t, x, u, params, True)
            new = self.entering.gains_by_row(rows[..., system.n :, :])
        else:
            rows = linearise(kernels.lean[0], t, x, u, params, True)
            new = linearise(kernels.of_terms(self.new_infections), t, x, u, params, True)
        values, slopes = self.system.field_of(rows, x)
        gain, F = new[..., own, 0], new[..., own[:, None], own + 1]
        return Splitting(gain, F, gain - values[..., own], F - slopes[..., own[:, None], own])

    def _without_and_amid(self) -> Array:
        """The Jacobians in a population that is spread evenly, without infection and amid it."""
        system = self.system
        x = np.full((2, system.n), system.size / system.n)
        # Carriers outnumber the rest, lest a state's share of N hide its part in a term S (I/N)^p.
        x[:, self.carriers] *= [[0.0], [7.0]]
        # A level of awareness A, in a term (1 - A) S I, must not be raised to a count of people.
        start = system.start
        if (small := ~self.carriers & (np.abs(start) <= 1) & (x[1] > 1)).any():
            small &= system.field(x[1])[1][self.carriers].sum(axis=0) < 0
            x[:, small] = start[small]
        return np.nan_to_num(system.field(x)[1])

    def _measure_susceptibility(self) -> Array:
        """How much faster people leave each state when there is infection about."""
        without, amid = self._without_and_amid().diagonal(axis1=1, axis2=2)
        raised = without - amid
        return np.where(~self.carriers & (raised > 1e-13 * np.abs(without)), raised, 0.0)

    @cached_property
    def _movements(self) -> Movements:
        system, carriers = self.system, self.carriers
        if not system.description.equations:
            return from_flows(system, self.susceptible)
        x = system.probes(carriers)
        slopes = self._transitions(system, x, system.sample(carriers)[1])
        moved = jittered(system)
        other = self._transitions(moved, x[0], moved.field(x[0])[1])
        links, doubtful = from_equations(system, slopes, other, carriers, self.susceptible)
        without, amid = self._without_and_amid()
        feeds = ((system.sample()[1] > 0).any(axis=0) | (amid > 0)) & ~np.eye(system.n, dtype=bool)
        infects = feeds & np.outer(carriers, self.susceptible)
        # Where the carriers do not gain what the susceptible lose, their units may differ.
        contact = (amid - without)[infects.any(axis=1) | self.susceptible]
        unequal = np.abs(contact.sum(axis=0)) > 1e-6 * np.abs(contact).sum(axis=0)
        # A carrier that nothing feeds while infection is rare is reached by a second infection.
        unfed = carriers & ~((without > 0) & feeds).any(axis=1) & ~infects.any(axis=1)
        second = feeds & np.outer(unfed, carriers & ((amid - without).diagonal() < 0))
        return Movements(links | infects | second, doubtful | (infects & unequal))

    def _transitions(self, system: System, x: Array, slopes: Array) -> Array:
        """The Jacobians at `x` without the new infections."""
        slopes, own = slopes.copy(), np.flatnonzero(self.carriers)
        if system.description.new_infections:
            F = np.nan_to_num(self.split(x, system.u, system.params).F)
            rest = slopes[..., own[:, None], own] - F
            slopes[..., own[:, None], own] = rest * (np.abs(rest) > 1e-13 * np.abs(F))
        block = (..., np.flatnonzero(self.susceptible)[:, None], own)
        recoveries = system.field(without_contact(x, self.carriers, self.susceptible))[1][block]
        slopes[block] = np.nan_to_num(recoveries)
        return slopes

    def _homes_by(self, links: Mask) -> Mask:
        """``homes[i, j]``: i is among the nearest susceptible states from which people reach j by
        infection, recovery or vaccination."""
        level, homes = self._susceptibility, np.zeros_like(links)
        sources = np.flatnonzero(self.susceptible)
        if not len(sources):
            return homes
        apart = np.array([distances(links, np.arange(len(level)) == state) for state in sources])
        allowed = level[sources, None] > level * (1 + 1e-9)
        for ahead, state in zip(np.isfinite(apart), sources, strict=True):
            # An infection that people have only once may leave them more susceptible (dengue).
            allowed[:, state] |= (self.carriers & ~ahead)[links[state]].all()
            allowed[:, state] &= ~ahead[sources]
        apart[~allowed] = np.inf
        homes[sources] = np.isfinite(apart) & (apart == apart.min(axis=0))
        return homes

    @cached_property
    def _readings(self) -> list[Mask]:
        """The homes that are taken, and then any others that the equations allow as well."""
        system, (links, doubtful) = self.system, self._movements
        readings = [self._homes_by(links)]
        if not system.description.equations:
            return readings
        # Also each kind of doubt alone, since the loss of one link may hide the gain of another.
        kinds = (doubtful, doubtful & ~links, doubtful & links)
        readings += [self._homes_by(links ^ kind) for kind in kinds if kind.any()]
        # The recovered cannot be told from a count of recoveries, if they act on nothing.
        readings.append(readings[0] & system.influential(self.carriers))
        totals = np.array(
            [self._sent(system.start, homes) @ self.susceptible for homes in readings]
        )
        stated = np.isclose(totals[:, None], stated_sizes(system), 1e-9, 0).any(axis=1)
        if stated.any() and np.ptp(totals[stated]) <= 1e-9 * totals[stated][0]:
            return [readings[stated.argmax()]]
        return readings if stated[-1] or totals[-1] < _FEW * totals[0] else readings[:-1]

    def returned(self, x: Array, leaving: Mask | None = None) -> Array:
        """`x` with no carriers, and the people of `leaving` (or all) susceptible once more."""
        homes = self._readings[0]
        return self._sent(x, homes if leaving is None else homes & leaving)

    def returned_otherwise(self) -> Array | None:
        """The start by the reading that differs most from the one taken, if any does."""
        usual, *others = (self._sent(self.system.start, homes) for homes in self._readings)
        other = max(others, key=lambda x: np.abs(x - usual) @ self.susceptible, default=usual)
        if (other == usual).all():
            # Where S is written as N - I - R, the recovered have no state to go back to.
            past = reachable(self._movements.links, self.carriers) & ~self.susceptible
            other = np.where(past & self.system.influential(self.carriers), 0.0, usual)
        return other if (other != usual).any() else None

    def _sent(self, x: Array, homes: Mask) -> Array:
        x = sent(x, homes)
        x[..., self.carriers] = 0.0
        return x
