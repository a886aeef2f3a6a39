"""Which entries of a model's terms are new infections."""

from typing import NamedTuple

import numpy as np

from epicore._analysis.products import Products
from epicore._analysis.system import Mask, System
from epicore._analysis.terms import terms_of
from epicore._base.checks import Array
from epicore._formulas.parser import Formula
from epicore._model.description import Description


class Arrivals(NamedTuple):
    """Flows from outside into an infected state, that read other groups of that state."""

    travel: tuple[str, ...] = ()  # as many leave by another flow, so nobody is newly infected
    doubtful: tuple[str, ...] = ()


def _mixes(description: Description, rate: Formula, state: str) -> bool:
    names = description.names_behind(rate)
    formulas = [rate, *(description.definitions[n] for n in names if n in description.definitions)]
    return state in names and any(
        step.kind in ("contract", "total") or (step.subscript and step.argument == state)
        for formula in formulas
        for step in formula.steps
    )


def arrivals(system: System) -> Arrivals:
    description = system.description
    if not description.is_grouped or description.new_infections is not None:
        return Arrivals()
    spans, _, targets = terms_of(description)
    ends = description.ends
    ill = system.infected[targets] & (targets >= 0)
    entering = [name for name in ends if ill[spans[name]].any()]
    suspects = {
        name: target.state
        for name in entering
        for source, target in [ends[name]]
        if not source and target and target.axes == description.axes_of(target.state)
        if _mixes(description, description.flows[name].rate, target.state)
    }
    if not suspects:
        return Arrivals()
    rates = np.nan_to_num(Products(system).terms(system.probes()))
    totals = {name: rates[:, span].sum(axis=1) for name, span in spans.items()}
    travel = []
    for name, state in suspects.items():
        leaving = [totals[n] for n, (a, b) in ends.items() if a and a.state == state and not b]
        room = 1e-10 * np.abs(rates[:, spans[name]]).sum(axis=1)
        # One flow may also hold both the arrivals and the departures.
        if any((np.abs(totals[name] - total) <= room).all() for total in (0.0, *leaving)):
            travel.append(name)
    # With no other way to be infected, a flow from outside is the infection.
    if not any(
        name not in suspects and not (source and source.state in _infected_names(system))
        for name in entering
        for source in ends[name][:1]
    ):
        return Arrivals(tuple(travel) if len(travel) < len(suspects) else ())
    return Arrivals(tuple(travel), tuple(name for name in suspects if name not in travel))


def _infected_names(system: System) -> list[str]:
    slots = system.description.layouts["state"].items()
    return [name for name, slot in slots if system.infected[slot.start : slot.stop].all()]


class Entering:
    """The new infections as a sum of terms. Unless the model names them, they are the flows into a
    carrier from a state that is none, and into an infected state from outside, but for travel."""

    def __init__(self, system: System, carriers: Mask) -> None:
        description, self._n = system.description, system.n
        self._spans = terms_of(description).spans
        spans, sources, targets = terms_of(description)
        self.arrivals, named = arrivals(system), description.new_infections
        if named is None:
            new = np.where(sources < 0, system.infected[targets], ~carriers[sources])
            for name in self.arrivals.travel:
                new[spans[name]] = False
        else:
            new = np.full(len(targets), bool(description.equations))
            for formula in () if description.equations else named.values():
                for name in formula.names():
                    new[spans[name]] = True
        self._new = new & (targets >= 0) & carriers[targets]
        self._targets = targets[self._new]
        self.entered = np.bincount(self._targets, minlength=system.n) > 0

    def names(self, entered: Mask | None = None) -> list[str]:
        """Of the flows that bring new infections, or of those that bring them to these states."""
        new = self._new.copy()
        if entered is not None:
            new[self._new] = entered[self._targets]
        return [name for name, span in self._spans.items() if new[span].any()]

    def gains_by_row(self, rows: Array) -> Array:
        """As `gains`, where the terms are the rows of matrices."""
        result = np.zeros((*rows.shape[:-2], self._n, rows.shape[-1]))
        for target, row in zip(self._targets, np.flatnonzero(self._new), strict=True):
            result[..., target, :] += rows[..., row, :]
        return result

    def gains(self, terms: Array) -> Array:
        return np.bincount(self._targets, terms[self._new], self._n).astype(np.float64)

    def weights(self, by_state: Array) -> Array:
        """The transpose of `gains`."""
        result = np.zeros(len(self._new))
        result[self._new] = by_state[self._targets]
        return result
