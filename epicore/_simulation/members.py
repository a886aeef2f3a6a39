"""Read `vary`: what differs between the members of an ensemble."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import (
    Array,
    Named,
    array,
    by_name,
    free_heading,
    require_size,
    require_within,
)
from epicore._base.errors import InputError
from epicore._base.progress import Callback
from epicore._base.storage import record
from epicore._kernels import core
from epicore._model.description import Slot
from epicore._model.model import Model, description_of, dynamics_of
from epicore._simulation.ivp import InitialValueProblem

if TYPE_CHECKING:
    from epicore._kernels.core import Members

MAX_MEMBERS = 10**8
Outputs: TypeAlias = Sequence[NDArray[Any]]


class Work(Protocol):
    """A picklable job, whose members do not depend on one another."""

    def allocate(self, count: int) -> Outputs: ...

    def fill(self, values: Array, outputs: Outputs, callback: Callback | None) -> None: ...


@record("variation")
class Variation(NamedTuple):
    places: dict[str, tuple[int, tuple[int, ...]]]  # by name: its first column and a row's shape
    columns: NDArray[np.intp]  # of the packed parameters followed by the starting state
    values: Array  # (members, columns)

    def named(self) -> Named[Array]:
        views = {}
        for name, (at, shape) in self.places.items():
            views[name] = self.values[:, at : at + math.prod(shape)].reshape(-1, *shape)
            views[name].flags.writeable = False
        return Named(views)

    def table(
        self, model: Model, repeats: int, ours: dict[str, Any], results: dict[str, Any]
    ) -> dict[str, Any]:
        """Columns for a table with `repeats` rows a member. A starting state is headed ``S(0)``,
        and a heading of `ours` gives way to a name of the model's."""
        varied = {}
        for name, values in self.named().items():
            for index in np.ndindex(values.shape[1:]):
                suffix = "(0)" if name in model.x0 else "".join(f"[{i}]" for i in index)
                varied[name + suffix] = values[(slice(None), *index)].repeat(repeats)
        ours = {"member": np.arange(len(self.values)).repeat(repeats)} | ours
        ours = {free_heading(name, varied | results): values for name, values in ours.items()}
        first = next(iter(ours))
        return {first: ours.pop(first)} | varied | ours | results


def members(columns: NDArray[np.intp], values: Array) -> "Members":
    return core.Members(columns, np.ascontiguousarray(values))


def read_vary(ivp: InitialValueProblem, vary: Any) -> Variation:
    model, given = ivp.model, by_name(vary, "vary")
    if not given:
        raise InputError("vary must name at least one parameter or starting state")
    first_state, count = len(dynamics_of(model).params), None
    slots = {}
    for name, value in given.items():
        if name in model.x0:
            slots[name] = Slot(
                first_state + model.states.index(name), (), description_of(model).state_range
            )
        else:
            slots[name] = description_of(model).slot(name, "vary", model.states)
        sized = hasattr(value, "__len__") and getattr(value, "ndim", 1) != 0
        if not sized or not 1 <= len(value) <= MAX_MEMBERS:
            raise InputError(
                f"vary[{name!r}] must have one row for each member, "
                f"from 1 to the limit of {MAX_MEMBERS:,}"
            )
        count = count or len(value)
        if len(value) != count:
            raise InputError(
                f"vary: every name needs one row a member, but the lengths are unequal: "
                f"{next(iter(given))} has {count} and {name} has {len(value)}"
            )
    assert count is not None
    columns = [column for slot in slots.values() for column in range(slot.start, slot.stop)]
    taken = columns + (ivp.schedule.columns.tolist() if ivp.schedule else [])
    if len(set(taken)) < len(taken):
        raise InputError("vary: a parameter is given twice, whole and by entry or also in schedule")
    starts = [name for name in given if name in model.x0]
    if starts and (now := ivp.grid.at(0)):
        # A fit's draws hold states at t = 0, and would be taken for today's in silence.
        raise InputError(
            f"vary: {starts[0]} is a starting state, but the problem resumes a run at t = {now:g}. "
            "To vary it at t = 0, start the problem there, with bounds that hold the controls at 0 "
            "until now; to vary it now, give the problem x0 in place of resume"
        )
    following = ivp.dynamics.following_population(starts, taken)
    columns += [following[0].start] if following else []
    require_size(count * len(columns), "vary", "use fewer members")

    values, places, at = np.empty((count, len(columns))), {}, 0
    for name, slot in slots.items():
        rows, size = array(given[name], f"vary[{name!r}]", slot.range), slot.stop - slot.start
        if rows.shape[1:] not in ((), slot.shape):
            raise InputError(
                f"vary[{name!r}] must have shape {(count, *slot.shape)}, not {rows.shape}"
            )
        values[:, at : at + size] = rows.reshape(count, -1)
        places[name] = at, rows.shape[1:]
        at += size
    if following:
        population, values[:, -1] = following
        for name in starts:
            values[:, -1] += values[:, places[name][0]]
        require_within(values[:, -1], "vary: the sum of x0", population.range)
    return Variation(places, np.array(columns, dtype=np.intp), values)
