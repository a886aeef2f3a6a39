"""A model under constant controls, as a vector field whose zeros are its equilibria."""

from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array, Range, array, number, unknown
from epicore._base.errors import InputError
from epicore._model.kernels import linearise
from epicore._model.model import Model, description_of, dynamics_of, read_vector, require_model

Mask: TypeAlias = NDArray[np.bool_]

_MAX_AXIS = 100_000
_ROUNDING = 4e-15  # of the largest derivative in an equation


@lru_cache(maxsize=16)
def _spread(n: int) -> Array:
    """Four unrelated states that sum to about 1, 1, 1e-4 and 30, for min and max to switch."""
    irregular = 0.5 + np.arange(1, 4 * n + 1).reshape(4, n) ** 2 * 0.6180339887498949 % 1
    result: Array = irregular * np.array([[1.0], [1.0], [1e-4], [30.0]]) / n
    return result


def reachable(links: Mask, seeds: Mask) -> Mask:
    """The seeds and all that they lead to, where ``links[i, j]`` leads from j to i."""
    found, new = seeds.copy(), seeds
    while new.any():
        new = links[:, new].any(axis=1) & ~found
        found |= new
    return found


class System:
    """For a map, the field is the change over one step.

    The structure (which state acts on which, what is conserved) is read from exact Jacobians at a
    few probe states, so it follows the parameters: a rate of 0 is a flow that is not there.
    """

    def __init__(self, model: Model, u: Array, params: Array | None = None) -> None:
        self.model, self.u = model, u
        self.dynamics, self.description = dynamics_of(model), description_of(model)
        self.carry = self.description.stepper.carry  # 1 for a map, 0 for differential equations
        self.params = self.dynamics.params if params is None else params
        self.n = len(model.states)
        self.size = float(np.abs(self.dynamics.start).sum()) or 1.0
        self._samples: dict[bytes, tuple[Array, Array]] = {}

    def column(self, name: str, where: str) -> tuple[slice, tuple[float, float]]:
        """The place of a parameter or a control in `inputs`, and the values that it may take."""
        model = self.model
        if isinstance(name, str) and name in model.controls:
            at = len(self.params) + model.controls.index(name)
            return slice(at, at + 1), model.info[name].range
        if not isinstance(name, str) or not (
            name in model.params or self.description.find_slot(name)
        ):
            raise unknown(name, "parameter or control", model.info, where)
        slot = self.description.slot(name, where)
        return slice(slot.start, slot.stop), slot.range

    def inputs(self, count: int) -> Array:
        """So many rows of the packed parameters followed by the controls."""
        return np.tile(np.concatenate([self.params, self.u]), (count, 1))

    def under(self, inputs: Array) -> "System":
        return System(self.model, inputs[len(self.params) :], inputs[: len(self.params)])

    @cached_property
    def infected(self) -> Mask:
        names = set(self.description.infected)
        return np.array([name in names for name in self.model.states])

    @cached_property
    def floored(self) -> Mask:
        """The states that cannot be negative."""
        return self.infected if self.description.signed else np.ones(self.n, dtype=bool)

    def field(self, x: Array) -> tuple[Array, Array]:
        """The values and the Jacobians, over any leading axes."""
        rows = linearise(self.dynamics.kernels.lean[0], 0.0, x, self.u, self.params, True)
        return self.field_of(rows, x)

    def field_of(self, rows: Array, x: Array) -> tuple[Array, Array]:
        values, slopes = rows[..., : self.n, 0], rows[..., : self.n, 1 : self.n + 1]
        return (values - x, slopes - np.eye(self.n)) if self.carry else (values, slopes)

    def probes(self, empty: Mask | None = None) -> Array:
        x = self.size * _spread(self.n)
        return x if empty is None else x * ~empty

    def sample(self, empty: Mask | None = None) -> tuple[Array, Array]:
        """The field at the probes, with 0 for what is not finite or is only rounding."""
        key = b"" if empty is None else empty.tobytes()
        if key not in self._samples:
            x = self.probes(empty)
            values, slopes = (np.where(np.isfinite(part), part, 0.0) for part in self.field(x))
            noise = _ROUNDING * (np.abs(slopes).max(axis=2) + self.carry)
            slopes[np.abs(slopes) < noise[..., None]] = 0.0
            # An empty state's equation holds no terms that cancel.
            values[(np.abs(values) < noise * x.sum(axis=1, keepdims=True)) & (x > 0)] = 0.0
            self._samples[key] = values, slopes
        return self._samples[key]

    @cached_property
    def active(self) -> Mask:
        """All but the cumulative states, which act on nothing but other cumulative states."""
        acts = (self.sample()[1] != 0).max(axis=0)
        active = np.ones(self.n, dtype=bool)
        while True:
            needed = acts[active].any(axis=0) | self.infected
            # An equation that never changes its state, or changes it steadily, is no counter
            # if it is all that there is.
            if not needed.any() or (needed == active).all():
                return active
            active = needed

    def require_autonomous(self, what: str) -> None:
        if self.description.reads_time:
            times = np.concatenate([[0.0], np.geomspace(1e-4, 1e6, 2000)])
            rows = self.dynamics.linearise(self.probes()[0], self.u, times, False, self.params)
            values = np.nan_to_num(rows[:, : self.n, 0][:, self.active])
            if (values != values[0]).any():
                raise InputError(
                    f"{self.model.name} has no {what}: its equations change with the time t; put a "
                    "parameter in place of t, or follow a run with effective_r"
                )


def read_system(model: Any, controls: Any) -> System:
    require_model(model)
    if controls is None:
        return System(model, np.zeros(len(model.controls)))
    u = read_vector(controls, "constant controls", "control", dict.fromkeys(model.controls, 0.0))
    for name, value in zip(model.controls, u.tolist(), strict=True):
        number(value, f"controls[{name!r}]", model.info[name].range)
    return System(model, u)


def input_label(model: Model, name: str) -> tuple[str, str]:
    """A parameter or a control with its meaning, and its unit."""
    about = model.info[name.partition("[")[0]]
    return ", ".join(filter(None, (name, about.meaning))), about.unit


def read_axis(values: Any, what: str, allowed: Range) -> Array:
    axis = array(values, what, allowed)
    if axis.ndim != 1 or not 1 <= len(axis) <= _MAX_AXIS:
        raise InputError(
            f"{what} must be a list of 1 to {_MAX_AXIS:,} numbers, not have shape {axis.shape}"
        )
    return axis
