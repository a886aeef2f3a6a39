"""What a model is made of, apart from its values: the same for built-in and own models."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import ANY, NON_NEGATIVE, Range, unknown
from epicore._base.errors import InputError
from epicore._base.storage import record
from epicore._formulas.arrays import ArrayTerm, Axes, Index, broadcast, indices, joined
from epicore._formulas.parser import Formula, sum_of_names
from epicore._model.stepper import MAP, RK4, Stepper

MAX_STEPS = 500_000  # numbers, names and operations, in a model whose groups are written out
_ENTRY = re.compile(r"(\w+)\[(\d{1,9})(?:(?:\]\[|, ?)(\d{1,9}))?\]")


@record("quantity")
class Quantity(NamedTuple):
    """What a parameter or a control means, and the values that it may take."""

    meaning: str
    unit: str
    range: Range = NON_NEGATIVE
    assumed: bool = False  # the default is ours, since the paper gives none


class Slot(NamedTuple):
    """Where a parameter, or one entry of it, lies in the vector that the kernels read."""

    start: int
    shape: tuple[int, ...]
    range: Range

    @property
    def stop(self) -> int:
        return self.start + math.prod(self.shape)


class Flow(NamedTuple):
    """None is the outside. A flow with neither end moves nobody: it is a total of other flows."""

    source: str | None
    target: str | None
    rate: Formula


class Defaults(NamedTuple):
    """A model's own problem, and the values of its paper."""

    horizon: float | None = None
    steps: int | None = None
    running: Mapping[str, float] = {}
    terminal: Mapping[str, float] = {}
    effort: Mapping[str, float] = {}
    assumed: tuple[str, ...] = ()  # which of these, and "x0", no paper gives
    x0: Mapping[str, float] = {}
    params: Mapping[str, Any] = {}  # None for one that follows other values
    steps_chosen: bool = True  # by somebody, and not merely usual for the horizon

    def is_assumed(self, part: str, value: Any) -> bool:
        """Whether x0 or a part of a problem holds a default that no paper gives."""
        if part not in self.assumed:
            return False
        if isinstance(value, Mapping) and any(map(np.ndim, value.values())):
            return False
        return bool(value == getattr(self, part))


def _empty() -> Any:
    return field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Description:
    """States, parameters, controls, and either flows or equations.

    A state or a parameter may have axes, which are keys of `groups`. Flows and derived quantities
    then take theirs from what they read. The entry of state ``I`` in the group labelled 2 is
    ``I2``, that of a flow ``onsets_2``, and that of a parameter ``phi[1]``. From `infected` on, the
    fields name entries.
    """

    name: str = ""
    states: Mapping[str, str] = _empty()  # with their meanings
    params: Mapping[str, Quantity] = _empty()
    controls: Mapping[str, Quantity] = _empty()
    bounds: Mapping[str, Range] = _empty()
    derived: Mapping[str, Formula] = _empty()
    flows: Mapping[str, Flow] = _empty()
    equations: Mapping[str, Formula] = _empty()
    groups: Mapping[str, tuple[str, ...]] = _empty()  # each axis and its labels
    axes: Mapping[str, Axes] = _empty()
    counted: tuple[str, ...] = ()  # the flows that a run adds up, each over all its entries
    sizing: tuple[str, ...] = ()  # parameters that give a number of groups, and enter no formula
    discrete: bool = False
    signed: bool = False  # states may be negative

    infected: tuple[str, ...] = ()
    new_infections: Mapping[str, Formula] | None = None  # by state; None leaves it to the flows
    entry_meanings: Mapping[str, str] = _empty()  # where one differs from its state's
    burden: tuple[str, ...] = ()  # the states that a strategy is to reduce
    reach: Mapping[str, tuple[str, ...]] = _empty()  # by control: the states for whom it is paid
    population: str | None = None  # a parameter that, unless it is given, is the sum of x0
    defaults: Defaults = Defaults()  # noqa: RUF009

    time_unit: str = ""
    state_unit: str = ""
    title: str = ""
    source: str = ""
    caveat: str = ""

    @property
    def state_range(self) -> Range:
        return ANY if self.signed else NON_NEGATIVE

    @property
    def has_floors(self) -> bool:
        """A map can overshoot 0, so x >= 0 is a constraint of every problem on it."""
        return self.discrete and not self.signed

    @cached_property
    def stepper(self) -> Stepper:
        return MAP if self.discrete else RK4

    @cached_property
    def meanings(self) -> dict[str, str]:
        """Of every entry of the states, in the order of a run's columns."""
        if not self.groups:
            return dict(self.states)
        shared = {entry: text for name, text in self.states.items() for entry in self.entries(name)}
        return shared | dict(self.entry_meanings)

    @cached_property
    def definitions(self) -> dict[str, Formula]:
        return {**self.derived, **{name: flow.rate for name, flow in self.flows.items()}}

    @cached_property
    def balances(self) -> dict[str, list[tuple[int, str]]]:
        """For each state, the flows that leave it (-1) and that enter it (1)."""
        terms: dict[str, list[tuple[int, str]]] = {name: [] for name in self.states}
        for name, flow in self.flows.items():
            for sign, state in ((-1, flow.source), (1, flow.target)):
                if state is not None:
                    terms[state].append((sign, name))
        return terms

    @cached_property
    def readable(self) -> dict[str, None]:
        """The definitions that a user's formula may name, in order."""
        scalars = (name for name in self.derived if not self.axes_of(name))
        return dict.fromkeys((*scalars, *self.counted))

    @cached_property
    def reads_time(self) -> bool:
        formulas = (*self.definitions.values(), *self.equations.values())
        return any("t" in formula.names() for formula in formulas)

    @cached_property
    def slots(self) -> dict[str, Slot]:
        slots, at = {}, 0
        for name, quantity in self.params.items():
            if name not in self.sizing:
                shape = tuple(self._sizes[axis] for axis in self.axes.get(name, ()))
                slots[name] = Slot(at, shape, quantity.range)
                at += math.prod(shape)
        return slots

    @cached_property
    def param_count(self) -> int:
        return max((slot.stop for slot in self.slots.values()), default=0)

    def find_slot(self, name: str) -> Slot | None:
        """Of a parameter, or of one entry such as ``rho[1]`` or ``alpha[0][2]``."""
        if name in self.slots:
            return self.slots[name]
        match = _ENTRY.fullmatch(name)
        if match is None or match[1] not in self.slots:
            return None
        whole = self.slots[match[1]]
        index = tuple(int(i) for i in match.groups()[1:] if i is not None)
        if len(index) != len(whole.shape) or any(map(int.__ge__, index, whole.shape)):
            raise InputError(
                f"there is no entry {name}: {match[1]} has shape {whole.shape}, counted from 0"
            )
        return Slot(whole.start + int(np.ravel_multi_index(index, whole.shape)), (), whole.range)

    def slot(self, name: str, where: str, others: tuple[str, ...] = ()) -> Slot:
        slot = self.find_slot(name) if isinstance(name, str) else None
        if slot is not None:
            return slot
        if isinstance(name, str) and name in self.sizing:
            raise InputError(f"{where}: {name} sets the model's size, so it cannot change here")
        kind = "parameter or state" if others else "parameter"
        raise unknown(name, kind, (*self.slots, *others), where)

    def axes_of(self, name: str) -> Axes:
        if not self.groups or name not in self.definitions:
            return self.axes.get(name, ())
        flow = self.flows.get(name)
        ends = [self.axes.get(end, ()) for end in flow[:2] if end] if flow else []
        return joined(*ends, self._term(name).axes)

    def entries(self, name: str) -> tuple[str, ...]:
        axes = self.axes_of(name)
        return tuple(self._entry(name, index) for index in indices(axes, self._sizes))

    def plain_name(self, name: str) -> str:
        """``phi[1]`` by its group's label, as ``phi_2``. Any other name stays."""
        if match := _ENTRY.fullmatch(name):
            return self._labelled(match[1], tuple(int(i) for i in match.groups()[1:] if i))
        return name

    def names_behind(self, *formulas: Formula) -> dict[str, None]:
        """All that formulas read, themselves or through definitions."""
        found: dict[str, None] = {}
        waiting = list(formulas)
        while waiting:
            for name in waiting.pop().names():
                if name not in found and name in self.definitions:
                    waiting.append(self.definitions[name])
                found[name] = None
        return found

    def _labelled(self, name: str, index: Index) -> str:
        labels = (self.groups[axis][i] for axis, i in zip(self._axes[name], index, strict=True))
        label = "_".join(filter(None, labels))
        return name + "_" * (bool(label) and name not in self.states) + label

    def _entry(self, name: str, index: Index) -> str:
        if name in self.params:
            return name + "".join(f"[{i}]" for i in index)
        return self._labelled(name, index) if index else name

    @cached_property
    def _axes(self) -> dict[str, Axes]:
        return {
            name: self.axes_of(name) for name in (*self.states, *self.params, *self.definitions)
        }

    @cached_property
    def _sizes(self) -> dict[str, int]:
        return {axis: len(labels) for axis, labels in self.groups.items()}

    def _term(self, name: str) -> ArrayTerm:
        return broadcast(self.definitions[name], self._sizes, self.axes_of, self._entry)

    def _length(self, name: str) -> int:
        return self._term(name).length * math.prod(self._sizes[axis] for axis in self._axes[name])

    @cached_property
    def can_expand(self) -> bool:
        return not self.groups or sum(map(self._length, self.definitions)) <= MAX_STEPS

    @cached_property
    def expanded(self) -> "Description":
        """The same model with each entry of a state, a flow or a derived quantity on its own."""
        if not any(self.axes.get(name) for name in self.states):
            return self
        if not self.can_expand:
            raise InputError(
                f"{self.name} has too many groups to write out: its formulas would pass the limit "
                f"of {MAX_STEPS:,} terms"
            )
        flows = {
            entry: Flow(self._end(flow.source, place), self._end(flow.target, place), rate)
            for name, flow in self.flows.items()
            for entry, place, rate in self._written_out(name)
        }
        for name in self.counted:
            if name not in flows:
                flows[name] = Flow(None, None, sum_of_names(self.entries(name), f"flow {name!r}"))
        return replace(
            self,
            states=self.meanings,
            derived={e: rate for name in self.derived for e, _, rate in self._written_out(name)},
            flows=flows,
            axes={name: axes for name, axes in self.axes.items() if name in self.params},
        )

    def _written_out(self, name: str) -> Iterator[tuple[str, dict[str, int], Formula]]:
        formula, term, axes = self.definitions[name], self._term(name), self._axes[name]
        for index in indices(axes, self._sizes):
            entry, place = self._entry(name, index), dict(zip(axes, index, strict=True))
            where = formula.where.replace(repr(name), repr(entry))
            yield entry, place, Formula(formula.text, where, tuple(term.at(place)))

    def _end(self, state: str | None, place: Mapping[str, int]) -> str | None:
        return state and self._entry(state, tuple(place[axis] for axis in self._axes[state]))
