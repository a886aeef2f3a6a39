"""How a built-in model's tables become a model. docs/extending.md lists what a new one supplies."""

import math
from collections.abc import Mapping
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np

from epicore._base.checks import SHARE, Array, Named, array, brief, number, unknown
from epicore._base.errors import InputError
from epicore._kernels import core
from epicore._model.model import Model, Quantity, Slot

_shared_kernel = lru_cache(maxsize=64)(core.Kernel)


class BuiltIn(Model):
    _title: ClassVar[str]
    _source: ClassVar[str]
    _caveat: ClassVar[str] = ""
    _meanings: ClassVar[Mapping[str, str]]  # of the states
    # Each parameter's default and description, in the order of the kernel's `Parameters`.
    _parameters: ClassVar[Mapping[str, tuple[Any, Quantity]]]
    _controls: ClassVar[Mapping[str, Quantity]]
    _ranks: ClassVar[Mapping[str, int]] = {}  # 1 for a vector by part, 2 for a matrix
    _sizing: ClassVar[tuple[str, ...]] = ()  # parameters that the kernel does not read
    _parts: int  # age groups, strains or severities
    _given: dict[str, Any]

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("epicore.models."):
            cls.__module__ = "epicore.models"
        cls.controls = tuple(cls._controls)
        cls.bounds = Named(dict.fromkeys(cls._controls, SHARE), "control")
        described = {name: quantity for name, (_, quantity) in cls._parameters.items()}
        cls.info = Named(described | dict(cls._controls), "parameter or control")

    def __init__(self, /, *, x0: Any = None, **params: Any) -> None:
        entries = {name: params.pop(name) for name in list(params) if "[" in name}
        for name in params.keys() - self._parameters.keys():
            if name in self._meanings:
                raise InputError(f"{name} is a state: set its start with x0={{{name!r}: ...}}")
            raise unknown(name, "parameter", self._parameters, type(self).__name__)
        values = {name: default for name, (default, _) in self._parameters.items()} | params
        parts = self._count_parts(values)
        vars(self).update(_parts=parts, _slots=self._layout(parts))
        usual = self._usual_start()
        start = self._changed_start(usual, x0)
        for name, value in self._dependent_defaults(start).items():
            if params.get(name) is None:
                values[name] = value
                params.pop(name, None)
        for name, slot in self._slots.items():
            values[name] = _checked(values[name], name, slot)
        for entry, value in entries.items():
            name = entry.partition("[")[0]
            slot, whole = self._slot(entry, type(self).__name__), self._slots[name]
            changed = np.broadcast_to(values[name], whole.shape).copy()
            changed.flat[slot.start - whole.start] = number(value, entry, slot.range)
            values[name] = params[name] = _checked(changed, name, whole)
        given = {name: values[name] for name in params}
        if moved := {name: value for name, value in start.items() if value != usual[name]}:
            given["x0"] = moved
        self._settle(
            values,
            start,
            _given=given,
            _kernel=_shared_kernel(self.name.replace("-", "_"), parts),
            _population=None if self._population in given else self._population,
        )

    def _count_parts(self, values: dict[str, Any]) -> int:
        """Check the parameters that set the size, tidying them in place, and return it."""
        return 1

    def _usual_start(self) -> dict[str, float]:
        raise NotImplementedError

    def _dependent_defaults(self, start: Mapping[str, float]) -> dict[str, float]:
        return {self._population: math.fsum(start.values())} if self._population else {}

    @classmethod
    @lru_cache(maxsize=64)
    def _layout(cls, parts: int) -> dict[str, Slot]:
        slots, at = {}, 0
        for name, (_, quantity) in cls._parameters.items():
            if name not in cls._sizing:
                slots[name] = Slot(at, (parts,) * cls._ranks.get(name, 0), quantity.range)
                at = slots[name].stop
        return slots

    def _symbols(self, params: Any, u: Any) -> SimpleNamespace:
        """Packed parameters and controls by name, over any leading axes, for the closed forms."""
        named = {name: u[..., j][()] for j, name in enumerate(self.controls)}
        for name, slot in self._slots.items():
            if slot.shape:
                shape = params.shape[:-1] + slot.shape
                named[name] = params[..., slot.start : slot.stop].reshape(shape)
            else:
                named[name] = params[..., slot.start][()]
        return SimpleNamespace(**named)

    # The closed forms are optional. Where one is missing, or is not finite at some parameters, the
    # analyses fall back on the next-generation matrix and on root-finding. `_offspring` and
    # `_naive_susceptibility` must take complex numbers, by which they are differentiated.

    def _offspring(self, p: SimpleNamespace) -> dict[str, Any] | None:
        """The infections that one case causes while in each state, at a susceptibility of 1."""
        return None

    def _susceptibility(self, p: SimpleNamespace, x: Array) -> Any:
        """The factor on `_offspring` at the states `x`, shape (..., states)."""
        raise NotImplementedError

    def _naive_susceptibility(self, p: SimpleNamespace) -> Any:
        """The same factor at the disease-free state."""
        raise NotImplementedError

    def _require_r0(self, p: SimpleNamespace) -> None:
        """Raise an InputError that says why, if there is no R0."""

    def _equilibria(self, p: SimpleNamespace) -> list[Any] | None:
        """Every non-negative equilibrium, with cumulative states at their start."""
        return None

    def replace(self, /, **changes: Any) -> Self:
        changes["x0"] = changes.get("x0")
        moved = self._given.get("x0", {})
        if changes["x0"] is None:
            changes["x0"] = moved
        elif hasattr(changes["x0"], "items"):
            changes["x0"] = moved | dict(changes["x0"].items())
        return type(self)(**self._given | changes)

    def _arguments(self) -> dict[str, Any]:
        return dict(self._given)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={brief(value)}" for name, value in self._given.items())
        return f"{type(self).__name__}({arguments})"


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
