"""The controls and schedules of a fit, which stay in force when it is resumed."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import Array, is_named
from epicore._base.errors import EpicoreWarning, warn
from epicore._base.storage import record
from epicore._formulas.parser import parse
from epicore._model.description import Description
from epicore._model.model import Model, description_of, selected
from epicore._simulation.by_group import unfolded
from epicore._simulation.ivp import (
    History,
    InitialValueProblem,
    control_table,
    every_step,
)
from epicore._simulation.time_functions import Switches, TimeFormula


@record("continued")
class Continued:
    """What one control or scheduled parameter does after the data end: it follows its function,
    or else keeps its last value. Only a function that a file can hold is stored."""

    def __init__(self, name: str, last: Any, given: Any = None, lost: bool = False) -> None:
        self.name, self.last, self.lost = name, last, lost
        self.function = given if callable(given) else None

    def signal(self) -> Any:
        """As `simulate` takes it."""
        if isinstance(self.function, Switches | TimeFormula):
            return self.function
        if self.function is not None:
            return _Guarded(self, self.function)
        if self.lost:
            self.warn("was a Python function, which is not stored with a fit")
        return Switches([0.0], [self.last]) if np.ndim(self.last) else self.last

    def warn(self, cause: str) -> None:
        message = f"{self.name} {cause}, so it keeps its last value: give it again"
        warn(f"{message} in controls or schedule", EpicoreWarning)

    def __getstate__(self) -> dict[str, Any]:
        written = getattr(self.function, "written", None)
        lost = self.lost or (self.function is not None and written is None)
        return {"name": self.name, "last": self.last, "written": written, "lost": lost}

    def __setstate__(self, state: dict[str, Any]) -> None:
        function = written = state["written"]
        if isinstance(written, str):
            function = TimeFormula(parse(written, state["name"]))
        elif written is not None:
            function = Switches(written["from"], written["values"])
        Continued.__init__(self, state["name"], state["last"], function, state["lost"])


class _Guarded:
    """A function that looks its values up may have none for the future."""

    def __init__(self, owner: Continued, function: Callable[[float], Any]) -> None:
        self._owner, self._function, self._warned = owner, function, False

    def __call__(self, t: float) -> Any:
        try:
            return self._function(t)
        except (LookupError, ValueError):
            if not self._warned:
                self._warned = True
                self._owner.warn(f"has no value at t = {t:g}")
            return self._owner.last


@record("carried")
class Carried(NamedTuple):
    controls: Mapping[str, Continued] = {}
    schedule: Mapping[str, Continued] = {}


class Carrier:
    """What can be resumed."""

    _carried: Carried | None = None  # of a fit and of its run

    def _carry(self) -> Carried | None:
        return self._carried

    def _timed(self, given: Any, kind: str) -> Any:
        """Controls or a schedule, with what a fit is given by date turned into its time."""
        return given


class Draws(NamedTuple):
    """A fit's estimate and then its draws, as members that follow its history."""

    history: History
    columns: Any
    values: Array
    t: Array  # of the data's rows
    dates: Any
    level: float


class Fitted(Carrier):
    def _members(self, count: int) -> Draws:
        raise NotImplementedError


def draws_of(fitted: Fitted, count: int) -> Draws:
    return fitted._members(count)


def _carried_of(resume: Any) -> Carried | None:
    return resume._carry() if isinstance(resume, Carrier) else None


def carried_by(
    ivp: InitialValueProblem, u: Array, end: float, given: Any, estimated: list[int]
) -> Carried:
    """`u` is the last controls, and `given` the controls and the schedule as they were passed. An
    `estimated` control keeps its estimate."""
    description = ivp.description
    named = unfolded(description, given[0], "control", "") if is_named(given[0]) else {}
    controls, steady = {}, set(np.flatnonzero(u).tolist())
    for key, value in named.items():
        columns = selected(description, key, "control", "controls").columns
        # A part that was given beside its whole must still win over it.
        controls[key] = Continued(
            key, u[columns].tolist(), None if np.isin(columns, estimated).any() else value
        )
        steady -= set(columns.ravel().tolist())
    controls |= {
        ivp.model.controls[at]: Continued(ivp.model.controls[at], float(u[at]))
        for at in sorted(steady)
    }
    schedule, functions = {}, unfolded(description, given[1], "parameter", "")
    params = ivp.params_at(max(end / ivp.grid.h - 1e-6, 0))
    for columns, course in ivp.followed():
        params[columns] = course.at(np.array(end), np.array(end * (1 - 1e-9)))
    for key in ivp.schedule.given if ivp.schedule else ():
        slot = description.slot(key, "schedule")
        last = params[slot.start : slot.stop].reshape(slot.shape).tolist()
        lost = given[1] is None and key in ivp.schedule.followed  # type: ignore[union-attr]
        schedule[key] = Continued(key, last, functions.get(key), lost)
    return Carried(controls, schedule)


def _columns(description: Description, key: str, kind: str) -> set[int]:
    found = description.select(key, kind)
    return set(found.columns.ravel().tolist()) if found else set()


def _uncovered(
    description: Description, carried: Mapping[str, Continued], given: Any, kind: str
) -> dict[str, Any]:
    """Those that this model has, and that are not given anew."""
    taken = {column for key in given for column in _columns(description, key, kind)}
    return {
        key: each.signal()
        for key, each in carried.items()
        if _columns(description, key, kind) - taken
    }


def resumed_schedule(resume: Any, model: Any, schedule: Any) -> Any:
    """With what a fit carries on."""
    if not (carried := _carried_of(resume)) or not isinstance(model, Model):
        return schedule
    schedule = resume._timed(schedule, "parameter")
    given = unfolded(description_of(model), schedule, "parameter", "schedule")
    kept = _uncovered(description_of(model), carried.schedule, given, "parameter")
    return kept | given or schedule


def resumed_controls(ivp: InitialValueProblem, resume: Any, controls: Any) -> Array:
    """As `control_table`, but a control that is not named goes on as a fit had it."""
    controls = timed(resume, controls, "control")
    table = control_table(ivp, controls)
    if not (carried := _carried_of(resume)) or not (controls is None or is_named(controls)):
        return table
    given = unfolded(ivp.description, controls, "control", "controls")
    if not (kept := _uncovered(ivp.description, carried.controls, given, "control")):
        return table
    earlier = control_table(ivp, kept)
    if len(earlier) != len(table):
        earlier, table = (every_step(each, ivp.grid.steps) for each in (earlier, table))
    named = sorted({at for key in given for at in _columns(ivp.description, key, "control")})
    earlier[:, named] = table[:, named]
    return earlier


def members_controls(
    ivp: InitialValueProblem, u: Array, controls: Any, vary: Mapping[str, Array]
) -> Array:
    """Shape (1 or members, 1 or steps, controls). A control that a fit estimated keeps each draw's
    own last value, unless it is given anew."""
    table, history = u[None], ivp.history
    if history is None or not (controls is None or is_named(controls)):
        return table
    given = unfolded(ivp.description, controls, "control", "controls")
    for name, column, (_, until) in zip(
        history.names, history.columns.tolist(), history.spans, strict=True
    ):
        position = column - history.ivp.description.first_control
        entry = history.ivp.model.controls[position] if position >= 0 else None
        if name not in vary or until < np.inf or entry not in ivp.model.controls:
            continue
        at, since = ivp.model.controls.index(entry), np.inf
        for key in (key for key in given if at in _columns(ivp.description, key, "control")):
            since = getattr(given[key], "since", -np.inf)  # the date of a what-if
        table = table.repeat(len(vary[name]), axis=0) if len(table) == 1 else table
        table[:, ivp.grid.at(np.arange(table.shape[1]) + 0.5) < since, at] = vary[name][:, None]
    return table


def timed(resume: Any, given: Any, kind: str) -> Any:
    return resume._timed(given, kind) if isinstance(resume, Carrier) else given
