"""Who carries a model's infection, which terms are new infections, and who is susceptible."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epicore._analysis.balance import conservation_laws
from epicore._analysis.system import Mask, System, reachable, shared
from epicore._base.checks import Array
from epicore._base.errors import InputError
from epicore._model.model import Model
from epicore._model.own import Compartmental, Equations


class Terms(NamedTuple):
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
        model = self.model
        if not model._infected:
            advice = "; name its infected states with infected=[...]"
            raise InputError(
                f"{model.name} has no R0: nothing in it is infectious"
                + (advice if isinstance(model, Compartmental | Equations) else "")
            )
        if isinstance(model, Equations) and not model._new_infections:
            raise InputError(
                f"the R0 of {model.name} depends on which terms are new infections: give them, as "
                f"new_infections={{{model._infected[0]!r}: formula}}"
            )
        if self.imported:
            arising = self.system.sample(self.carriers)[0].any(axis=0) & self.carriers
            raise InputError(
                f"{model.name} has no R0: {model.states[arising.argmax()]} gains cases even when "
                "nobody is infected, so there is no disease-free state; set imports to 0"
            )
        if isinstance(model, Compartmental) and not self._entries:
            raise InputError(
                f"{model.name} has no R0: no flow leads into an infected state from another; "
                "check infected, or name the flows in new_infections"
            )

    @cached_property
    def _entries(self) -> list[tuple[int, int]]:
        """The state that each flow of new infections enters, and that flow's row."""
        model, n = self.model, self.system.n
        if not isinstance(model, Compartmental):
            return [(int(self.carriers.argmax()), n + model.flows.index("infections"))]
        place = {name: i for i, name in enumerate(model.states)}
        named = model._layout.get("new_infections")
        entries = []
        for row, (flow, (source, target)) in enumerate(model._transfers.items(), n):
            if target is None or not self.carriers[place[target]]:
                continue
            usual = (
                target in model._infected if source is None else not self.carriers[place[source]]
            )
            if usual if named is None else flow in named:
                entries.append((place[target], row))
        return entries

    def terms(self, x: Array, u: Array, params: Array, t: Any = 0.0) -> Terms:
        """Over any leading axes."""
        model, n, own = self.model, self.system.n, np.flatnonzero(self.carriers)
        rows = model._linearise(x, u, t, True, params)
        if isinstance(model, Equations):
            new = _new_infections_alone(model)._linearise(x, u, t, True, params)
        else:
            new = np.zeros((*rows.shape[:-2], n, rows.shape[-1]))
            for state, row in self._entries:
                new[..., state, :] += rows[..., row, :]
        values, slopes = self.system.field_of(rows, x)
        gain, F = new[..., own, 0], new[..., own[:, None], own + 1]
        return Terms(gain, F, gain - values[..., own], F - slopes[..., own[:, None], own])

    def _without_and_amid(self) -> Array:
        """The Jacobians in a population that is spread evenly, without infection and amid it."""
        system = self.system
        x = np.full((2, system.n), system.size / system.n)
        # Carriers outnumber the rest, lest a state's share of N hide its part in a term S (I/N)^p.
        x[:, self.carriers] *= [[0.0], [7.0]]
        # A level of awareness A, in a term (1 - A) S I, must not be raised to a count of people.
        start = self.model._start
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
        model, system = self.model, self.system
        links = np.zeros((system.n, system.n), dtype=bool)
        if isinstance(model, Compartmental):
            place = {name: i for i, name in enumerate(model.states)}
            for source, target in model._transfers.values():
                if source is not None and target is not None:
                    links[place[target], place[source]] = True
            return links
        # Equations do not say who moves. A gain is a move if the source's loss can pay for it,
        # taking the states in order; shedding into a reservoir, or a counter, is not paid for.
        samples, own = system.sample(self.carriers)[1].copy(), np.flatnonzero(self.carriers)
        if getattr(model, "_new_infections", True):
            F = self.terms(system.probes(self.carriers), system.u, system.params).F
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


def _new_infections_alone(model: Equations) -> Model:
    memory = shared(model._kernel)
    if "new" not in memory:
        layout = model._layout
        equations = dict.fromkeys(model.states, "0") | layout["new_infections"]
        memory["new"] = Equations(
            model.x0, model.params, layout["controls"], equations, derived=layout["derived"]
        )
    result: Model = memory["new"]
    return result
