"""How a built-in model's tables become a model. docs/extending.md lists what a new one supplies."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np

from epicore._base.checks import SHARE, Named, array, brief, number, unknown
from epicore._base.errors import InputError
from epicore._formulas.parser import parse
from epicore._kernels import core
from epicore._model.closed_forms import ClosedForms
from epicore._model.description import Description, Flow, Quantity, Slot
from epicore._model.editing import written_out
from epicore._model.kernels import Kernels
from epicore._model.model import Model, changed_start
from epicore._model.own import Compartmental, edited

FlowTable = Mapping[str, tuple[str | None, str | None, str]]


def natural_deaths(states: Iterable[str]) -> FlowTable:
    return {f"natural_deaths_{state}": (state, None, f"mu * {state}") for state in states}


def numbered(count: int) -> tuple[str, ...]:
    return tuple(str(k + 1) for k in range(count))


class BuiltIn(Model):
    """A key of `_states` or `_parameters` may name axes, as in ``"alpha[age, age]"``."""

    _states: ClassVar[Mapping[str, str]]  # with their meanings
    # Each parameter's default and description, in the order of the kernel's `Parameters`.
    _parameters: ClassVar[Mapping[str, tuple[Any, Quantity]]]
    _controls: ClassVar[Mapping[str, Quantity]]
    _derived: ClassVar[Mapping[str, str]] = {}
    _flows: ClassVar[FlowTable]  # all of them; `flows` names those that the kernel counts
    _closed_forms: ClassVar[type[ClosedForms]] = ClosedForms
    _usual: ClassVar[dict[str, Any]]
    _given: dict[str, Any]

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("epicore.models."):
            cls.__module__ = "epicore.models"
        cls.controls = tuple(cls._controls)
        cls.bounds = Named(dict.fromkeys(cls._controls, SHARE), "control")
        cls._usual = {_name(key): default for key, (default, _) in cls._parameters.items()}
        described = {_name(key): quantity for key, (_, quantity) in cls._parameters.items()}
        cls.info = Named(described | dict(cls._controls), "parameter or control")

    def __init__(self, /, *, x0: Any = None, **params: Any) -> None:
        entries = {name: params.pop(name) for name in list(params) if "[" in name}
        for name in params.keys() - self._usual.keys():
            if name in map(_name, self._states):
                raise InputError(f"{name} is a state: set its start with x0={{{name!r}: ...}}")
            raise unknown(name, "parameter", self._usual, type(self).__name__)
        values = self._usual | params
        size = self._size(values)
        description, kernels, closed_forms = self._structure(size)
        usual = description.defaults.x0
        start = changed_start(description, usual, x0)
        unset = [name for name, value in self._usual.items() if value is None is values[name]]
        for name in unset:
            params.pop(name, None)
            values[name] = self._default_by_size(name, size)
        for name, slot in description.slots.items():
            values[name] = _checked(values[name], name, slot)
        for entry, value in entries.items():
            name = _name(entry)
            slot, whole = description.slot(entry, type(self).__name__), description.slots[name]
            changed = np.broadcast_to(values[name], whole.shape).copy()
            changed.flat[slot.start - whole.start] = number(value, entry, slot.range)
            values[name] = params[name] = _checked(changed, name, whole)
        given = {name: values[name] for name in params}
        if moved := {name: value for name, value in start.items() if value != usual[name]}:
            given["x0"] = moved
        vars(self)["_given"] = given
        dependent = tuple(name for name in unset if name not in given)
        self._settle(description, kernels, values, start, dependent, closed_forms)

    def _size(self, values: dict[str, Any]) -> int:
        """The number of groups. Checks the parameters that set it, and tidies them in place."""
        return 1

    def _default_by_size(self, name: str, size: int) -> float:
        """Of a parameter whose default is None. That of the population gives way to x0."""
        return 1.0

    @classmethod
    def _describe(cls, tables: Description, size: int) -> Description:
        """Add the rest to what the class's tables say: its groups, roles, defaults and source."""
        raise NotImplementedError

    @classmethod
    @lru_cache(maxsize=64)
    def _structure(cls, size: int) -> tuple[Description, Kernels, ClosedForms]:
        tables = Description(
            name=cls.name,
            states={_name(key): meaning for key, meaning in cls._states.items()},
            params={name: cls.info[name] for name in cls._usual},
            controls=cls._controls,
            bounds=cls.bounds,
            derived={
                name: parse(text, f"derived[{name!r}]") for name, text in cls._derived.items()
            },
            flows={
                name: Flow(source, target, parse(text, f"flow {name!r}"))
                for name, (source, target, text) in cls._flows.items()
            },
            axes={
                _name(key): tuple(key[key.index("[") + 1 : -1].split(", "))
                for key in (*cls._states, *cls._parameters)
                if "[" in key
            },
            counted=cls.flows,
            plain_entries=True,
            discrete=cls.discrete,
            time_unit=cls.time_unit,
            state_unit="people",
        )
        whole = cls._describe(tables, size)
        whole = replace(whole, defaults=whole.defaults._replace(params=cls._usual))
        kernel = core.Kernel(cls.name.replace("-", "_"), size)
        return whole, Kernels(whole, kernel), cls._closed_forms(whole)

    def replace(self, /, **changes: Any) -> Self:
        changes["x0"] = changes.get("x0")
        moved = self._given.get("x0", {})
        if changes["x0"] is None:
            changes["x0"] = moved
        elif hasattr(changes["x0"], "items"):
            changes["x0"] = moved | dict(changes["x0"].items())
        model = type(self)(**self._given | changes)
        return model.compiled() if self.is_compiled else model

    def edit(self, /, **changes: Any) -> Model:
        return edited(self, Compartmental, written_out(self._dynamics), changes)

    def _arguments(self) -> dict[str, Any]:
        return dict(self._given)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={brief(value)}" for name, value in self._given.items())
        return f"{type(self).__name__}({arguments})" + ".compiled()" * self.is_compiled


def _name(key: str) -> str:
    return key.partition("[")[0]


def _checked(value: Any, name: str, slot: Slot) -> Any:
    """A float, which for a vector means that value in every entry, or tuples of the full shape."""
    if not slot.shape or type(value) is float:
        return number(value, name, slot.range)
    values = array(value, name, slot.range)
    if values.ndim == 0:
        return float(values)
    if values.shape != slot.shape:
        raise InputError(
            f"{name} must be one number or have shape {slot.shape}, one entry for each group, "
            f"strain or severity, not shape {values.shape}: the vectors must be of equal length"
        )
    return tuple(values.tolist()) if values.ndim == 1 else tuple(map(tuple, values.tolist()))
