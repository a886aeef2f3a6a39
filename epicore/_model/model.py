"""What every model offers, built-in or typed as formulas."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from epicore._base.checks import (
    ANY,
    NON_NEGATIVE,
    Array,
    Named,
    Range,
    array,
    brief,
    by_name,
    is_named,
    number,
    unknown,
)
from epicore._base.errors import InputError
from epicore._base.storage import Stored, record

if TYPE_CHECKING:
    from epicore._formulas.parser import Formula
    from epicore._kernels.baseline import Kernel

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


class Defaults(NamedTuple):
    """A model's own problem."""

    horizon: float | None = None
    steps: int | None = None
    running: Mapping[str, float] = {}
    terminal: Mapping[str, float] = {}
    effort: Mapping[str, float] = {}
    assumed: tuple[str, ...] = ()  # which of these, and "x0", no paper gives


class Model(Stored):
    """An immutable model: equations, parameters and a starting state.

    Attributes
    ----------
    name : str
    states, controls, flows : tuple of str
        Names, in the order of every array's columns.
    params, x0 : read-only mappings
        A vector parameter is a tuple.
    bounds : read-only mapping
        Each control's (low, high) in a problem that does not say otherwise.
    info : read-only mapping
        For each parameter and control: ``meaning``, ``unit``, ``range`` and ``assumed``.
    discrete : bool
        A map, with one step a unit of time, rather than differential equations.
    time_unit : str
    """

    __module__ = "epicore"

    name: str
    states: tuple[str, ...]
    controls: tuple[str, ...]
    flows: tuple[str, ...]
    params: Mapping[str, Any]
    x0: Mapping[str, float]
    bounds: Mapping[str, Range]
    info: Mapping[str, Quantity]
    discrete: bool = False
    time_unit: str = "day"

    _state_unit: str = "people"
    _signed: bool = False  # states may be negative
    _defaults: Defaults
    _slots: Mapping[str, Slot]
    _packed: Array
    _start: Array
    _kernel: "Kernel"
    _definitions: "Mapping[str, Formula]" = {}  # typed flows and derived quantities
    _equations: "Mapping[str, Formula]" = {}
    _population: str | None = None  # a parameter that follows the sum of x0
    _infected: tuple[str, ...] = ()
    _burden: tuple[str, ...] = ()  # the states that a strategy is to reduce
    _reach: Mapping[str, tuple[str, ...]] = {}  # by control: the states for whom it is paid

    def replace(self, /, **changes: Any) -> Self:
        """A copy with other parameters, or with ``x0={...}``. ``"rho[1]"`` names one entry."""
        raise NotImplementedError

    def rhs(self, x: Any, u: Any = None, t: float = 0.0) -> Array:
        """The states' rates of change, or for a map the next state. Shape (states,)."""
        return self._linearise(*self._point(x, u), number(t, "t"), False)[: len(self.states), 0]

    def jacobian(self, x: Any, u: Any = None, t: float = 0.0) -> Array:
        """The derivative of `rhs` by state. Shape (states, states)."""
        n = len(self.states)
        return self._linearise(*self._point(x, u), number(t, "t"), True)[:n, 1 : n + 1].copy()

    def _arguments(self) -> dict[str, Any]:
        """What the constructor needs to make this model again."""
        raise NotImplementedError

    def _lean_kernel(self) -> "tuple[Kernel, int]":
        """A kernel for work that reads no flow, and how many flows it still counts."""
        return self._kernel, len(self.flows)

    def _linearise(
        self, x: Array, u: Array, t: Any = 0.0, slopes: bool = True, params: Array | None = None
    ) -> Array:
        """Unchecked, and over any leading axes: a row for each equation and then each flow's rate,
        holding its value and, with `slopes`, its derivatives by state and then by control."""
        parts = (np.asarray(t)[..., None], x, u, self._packed if params is None else params)
        batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        points = np.empty((*batch, sum(part.shape[-1] for part in parts)))
        at = 0
        for part in parts:
            points[..., at : at + part.shape[-1]] = part
            at += part.shape[-1]
        rows = self._kernel.linearise(points.reshape(-1, at), slopes)
        return rows.reshape(batch + rows.shape[1:])

    def _point(self, x: Any, u: Any) -> tuple[Array, Array]:
        return (
            _vector(x, "x", "state", self.x0),
            _vector(u, "u", "control", dict.fromkeys(self.controls, 0.0)),
        )

    def _state_range(self) -> Range:
        return ANY if self._signed else NON_NEGATIVE

    def _changed_start(self, start: Mapping[str, float], x0: Any) -> dict[str, float]:
        result = dict(start)
        if x0 is not None and not is_named(x0):
            values = array(x0, "x0")
            if values.shape != (len(result),):
                raise InputError(
                    f"x0 must map states to values, or hold one value for each of the "
                    f"{len(result)} states, not be {brief(x0)}"
                )
            x0 = dict(zip(result, values.tolist(), strict=True))
        for name, value in by_name(x0, "x0").items():
            if name not in result:
                raise unknown(name, "state", result, "x0")
            result[name] = number(value, f"x0[{name!r}]", self._state_range())
        return result

    def _find_slot(self, name: str) -> Slot | None:
        """Of a parameter, or of one entry such as ``rho[1]`` or ``alpha[0][2]``."""
        if name in self._slots:
            return self._slots[name]
        match = _ENTRY.fullmatch(name)
        if match is None or match[1] not in self._slots:
            return None
        whole = self._slots[match[1]]
        index = tuple(int(i) for i in match.groups()[1:] if i is not None)
        if len(index) != len(whole.shape) or any(map(int.__ge__, index, whole.shape)):
            raise InputError(
                f"there is no entry {name}: {match[1]} has shape {whole.shape}, counted from 0"
            )
        return Slot(whole.start + int(np.ravel_multi_index(index, whole.shape)), (), whole.range)

    def _slot(self, name: str, where: str, others: tuple[str, ...] = ()) -> Slot:
        slot = self._find_slot(name) if isinstance(name, str) else None
        if slot is not None:
            return slot
        if isinstance(name, str) and name in self.params:
            raise InputError(f"{where}: {name} sets the model's size, so it cannot change here")
        kind = "parameter or state" if others else "parameter"
        raise unknown(name, kind, (*self._slots, *others), where)

    def _entries(self) -> Iterator[tuple[str, float]]:
        """Every number among the parameters, by a name that `replace` and `vary` take."""
        for name in self.params:
            if name in self._slots:
                for index, value in np.ndenumerate(self.params[name]):
                    yield name + "".join(f"[{i}]" for i in index), float(value)

    def _settle(self, params: dict[str, Any], x0: dict[str, float], **fields: Any) -> None:
        vars(self).update(fields)
        packed = np.empty(sum(slot.stop - slot.start for slot in self._slots.values()))
        for name, slot in self._slots.items():
            if slot.shape:
                packed[slot.start : slot.stop] = np.ravel(params[name])
            else:
                packed[slot.start] = params[name]
        start = np.array(list(x0.values()), dtype=np.float64)
        packed.flags.writeable = start.flags.writeable = False
        vars(self).update(
            params=Named(params, "parameter"),
            x0=Named(x0, "state"),
            states=tuple(x0),
            _packed=packed,
            _start=start,
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a model is immutable: use model.replace({name}=...)")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("a model is immutable")

    def _stored_fields(self) -> dict[str, Any]:
        return self._arguments()

    def _restore_fields(self, fields: dict[str, Any]) -> None:
        type(self).__init__(self, **fields)

    def _identity(self) -> tuple[Any, ...]:
        return type(self), self.states, self._packed.tobytes(), self._start.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())


def _vector(value: Any, what: str, kind: str, usual: Mapping[str, float]) -> Array:
    if value is None or is_named(value):
        given = by_name(value, what)
        for name in given.keys() - usual.keys():
            raise unknown(name, kind, usual, what)
        value = list((dict(usual) | given).values())
    result = array(value, what)
    if result.shape != (len(usual),):
        raise InputError(
            f"{what} must hold one value for each {kind} ({len(usual)}), "
            f"not have shape {result.shape}"
        )
    return result
