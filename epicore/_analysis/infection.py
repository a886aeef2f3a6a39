"""Who carries a model's infection, which terms are new infections, and who is susceptible."""

from collections.abc import Mapping
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from epicore._analysis.balance import conservation_laws
from epicore._analysis.system import Mask, System, reachable
from epicore._base.checks import Array
from epicore._base.errors import InputError
from epicore._formulas.parser import Formula, sum_of_names
from epicore._model.kernels import linearise


class Splitting(NamedTuple):
    """The carriers' equations as new infections less transitions, each with its Jacobian."""

    new: Array
    F: Array
    transitions: Array
    V: Array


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
        description, name = self.system.description, self.model.name
        if not description.infected:
            raise InputError(
                f"{name} has no R0: nothing in it is infectious; a model of your own names its "
                "infected states with infected=[...]"
            )
        if description.equations and not description.new_infections:
            raise InputError(
                f"the R0 of {name} depends on which terms are new infections: give them, as "
                f"new_infections={{{description.infected[0]!r}: formula}}"
            )
        if self.imported:
            arising = self.system.sample(self.carriers)[0].any(axis=0) & self.carriers
            raise InputError(
                f"{name} has no R0: {self.model.states[arising.argmax()]} gains cases even when "
                "nobody is infected, so there is no disease-free state; set imports to 0"
            )
        if not self._new_infections:
            raise InputError(
                f"{name} has no R0: no flow leads into an infected state from another; "
                "check infected, or name the flows in new_infections"
            )

    @cached_property
    def _new_infections(self) -> Mapping[str, Formula]:
        """By the state that they enter. Unless the model names them, they are the flows into a
        carrier from a state that is none, and into an infected state from the outside."""
        if (named := self.system.description.new_infections) is not None:
            return named
        description = self.system.description.expanded
        carriers, infected = (
            set(compress(description.states, self.carriers)),
            set(description.infected),
        )
        entering: dict[str, list[str]] = {}
        for name, (source, target, _) in description.flows.items():
            if target in carriers and (source not in carriers if source else target in infected):
                entering.setdefault(target, []).append(name)
        return {state: sum_of_names(flows, "new infections") for state, flows in entering.items()}

    def split(self, x: Array, u: Array, params: Array, t: Any = 0.0) -> Splitting:
        """Over any leading axes."""
        kernels, own = self.system.dynamics.kernels, np.flatnonzero(self.carriers)
        rows = linearise(kernels.lean[0], t, x, u, params, True)
        new = linearise(kernels.of_terms(self._new_infections), t, x, u, params, True)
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
        start = system.dynamics.start
        if (small := ~self.carriers & (np.abs(start) <= 1) & (x[1] > 1)).any():
            small &= system.field(x[1])[1][self.carriers].sum(axis=0) < 0
            x[:, small] = start[small]
        return np.nan_to_num(system.field(x)[1])

    def _measure_susceptibility(self) -> Array:
        """How much faster people leave each state when there is infection about."""
        without, amid = self._without_and_amid().diagonal(axis1=1, axis2=2)
        raised = without - amid
        return np.where(~self.carriers & (raised > 1e-13 * np.abs(without)), raised, 0.0)

    def _links(self) -> Mask:
        """``links[i, j]``: people move from j to i."""
        system, description = self.system, self.system.description
        links = np.zeros((system.n, system.n), dtype=bool)
        if not description.equations:
            place = {name: i for i, name in enumerate(self.model.states)}
            for source, target, _ in description.expanded.flows.values():
                if source is not None and target is not None:
                    links[place[target], place[source]] = True
            return links
        # Equations do not say who moves. A gain is a move if the source's loss can pay for it,
        # taking the states in order; shedding into a reservoir, or a counter, is not paid for.
        samples, own = system.sample(self.carriers)[1].copy(), np.flatnonzero(self.carriers)
        if description.new_infections:
            F = self.split(system.probes(self.carriers), system.u, system.params).F
            samples[:, own[:, None], own] -= np.nan_to_num(F)
        rates = samples[0]
        # Nor can a constant loss pay for a gain that varies, such as a count of infections.
        varies = np.ptp(samples, axis=0) > 1e-9 * np.abs(rates)
        left = -rates.diagonal() * (1 + 1e-9)
        for target, source in np.argwhere((rates > 0) & (varies <= varies.diagonal())):
            if rates[target, source] <= left[source]:
                links[target, source] = True
                left[source] -= rates[target, source]
        feeds = (system.sample()[1] > 0).any(axis=0) | (self._without_and_amid()[1] > 0)
        infects = feeds & np.outer(self.carriers, self.susceptible)
        # Nobody enters or leaves a total that is conserved.
        conserved = (conservation_laws(*system.sample())[0] != 0).any(axis=0)
        return np.asarray(links & np.equal.outer(conserved, conserved) | infects)

    @cached_property
    def _homes(self) -> list[tuple[int, Any]]:
        """Each state that people enter by infection, recovery or vaccination, with the nearest
        more susceptible states that they come from. The least susceptible come first."""
        level = self._susceptibility
        links, homes = self._links(), []
        for state in np.argsort(level, kind="stable").tolist():
            seen = layer = np.arange(len(level)) == state
            better = level > level[state]
            if level[state] > 0 and better.any():
                better &= ~reachable(links, seen)
            while layer.any() and not (layer & better).any():
                layer = links[layer].any(axis=0) & ~seen
                seen = seen | layer
            if layer.any():
                homes.append((state, np.flatnonzero(layer & better)))
        return homes

    def returned(self, x: Array, leaving: Mask | None = None) -> Array:
        """`x` with no carriers, and the people of `leaving` (or all) susceptible once more."""
        x = x.copy()
        for state, homes in self._homes:
            if leaving is None or leaving[state]:
                shares = np.abs(x[..., homes]) + 1e-100
                x[..., homes] += x[..., [state]] * (shares / shares.sum(axis=-1, keepdims=True))
                x[..., state] = 0.0
        x[..., self.carriers] = 0.0
        return x
