"""A model as the layers above see it: a description, its values, and what computes it."""

import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from epicore._base.checks import Array
from epicore._model.closed_forms import ClosedForms
from epicore._model.description import Description, Slot
from epicore._model.kernels import Kernels, linearise

if TYPE_CHECKING:
    from epicore._kernels.core import InitialValueProblem


def population_size(start: Mapping[str, float], without: Collection[str] = ()) -> float:
    return math.fsum(value for name, value in start.items() if name not in without)


class Dynamics(NamedTuple):
    description: Description
    kernels: Kernels
    closed_forms: ClosedForms | None
    params: Array  # packed as the description's slots say
    start: Array
    dependent: tuple[str, ...]  # parameters that were not given, and follow other values
    no_counts: Array  # of the flows at the start
    for_kernel: "InitialValueProblem"  # these values, to be put on a grid

    def linearise(
        self, x: Array, u: Array, t: Any = 0.0, slopes: bool = True, params: Array | None = None
    ) -> Array:
        """See `kernels.linearise`."""
        params = self.params if params is None else params
        return linearise(self.kernels.counting, t, x, u, params, slopes)

    def flow_rates(self, t: Array, x: Array, u: Array, params: Array) -> Array:
        """By time and flow."""
        return self.linearise(x, u, t, False, params)[:, x.shape[1] :, 0]

    def following_population(
        self, changed: Collection[str], taken: Collection[int]
    ) -> tuple[Slot, float] | None:
        """A constant population follows the `changed` starting states, unless it was given or its
        column is `taken`. If it does: its slot, and the amount to which those states are added."""
        description = self.description
        if not changed or description.population not in self.dependent:
            return None
        slot = description.slots[description.population]
        start = dict(zip(description.meanings, self.start.tolist(), strict=True))
        return None if slot.start in taken else (slot, population_size(start, changed))

    def is_assumed(self, name: str, value: Any) -> bool:
        """Whether a parameter holds a default that no paper gives."""
        usual = name in self.dependent or value == self.description.defaults.params.get(name)
        return self.description.params[name].assumed and usual

    @property
    def state_unit(self) -> str:
        """Compartments that add up to 1 are shares, not people."""
        unit = self.description.state_unit
        in_shares = unit == "people" and math.isclose(self.start.sum(), 1)
        return "share of the population" if in_shares else unit
