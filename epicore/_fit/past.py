"""A fit as a run, and as the start of what comes after it."""

import math
from typing import Any

import numpy as np

from epicore._base.checks import Array, by_name, is_named
from epicore._base.errors import InputError, SimulationError
from epicore._fit.dated import Deferred
from epicore._fit.design import Design
from epicore._fit.projection import Future
from epicore._model.model import Model, dynamics_of, selected
from epicore._model.values import aligned
from epicore._simulation.by_group import unfolded
from epicore._simulation.carried import Carrier, resumed_controls, resumed_schedule, timed
from epicore._simulation.history import course, held_at
from epicore._simulation.ivp import History, InitialValueProblem, Schedule, make_ivp
from epicore._simulation.piecewise import POWERS, Piecewise
from epicore._simulation.run import Run
from epicore._simulation.time_functions import Switches


def history_of(design: Design, model: Model, values: Array, end: float) -> History:
    """`model` has the estimates in place. The state at the end is still that of the start."""
    ivp = design.running()._replace(model=model, x0=dynamics_of(model).start)
    switches = [
        (each.timed_name, column, each.span, value)
        for each, value in zip(design.unknowns, values.tolist(), strict=True)
        if each.span
        for column in each.columns
    ]
    names, columns, spans, estimates = zip(*switches, strict=True) if switches else [()] * 4
    table = np.array(columns, dtype=np.intp), np.array(spans).reshape(-1, 2), np.array(estimates)
    return History(ivp, design.u, end, names, *table, ivp.x0)


def fitted_run(design: Design, history: History) -> tuple[InitialValueProblem, Array, Array, Array]:
    """The parts of a `Run` from t = 0 to the end of the data."""
    model, held = history.ivp.model, design.ivp.grid
    own_grid = held.steps > 1 and abs(held.horizon - history.end) < 1e-9 * history.end
    ivp = make_ivp(model, history.end, held.steps if own_grid else None, None, rtol=design.rtol)
    inputs = history.columns, history.values[None], history.spans
    t = np.minimum(ivp.grid.times(), history.end)
    x, counts, ok = course(history.ivp, history.u, t, *inputs)
    if not ok[0]:
        raise SimulationError("the fitted run turns negative or non-finite after its last count")
    params, u = held_at(history, (t[1:] + t[:-1]) / 2, history.columns, history.values)
    schedule = _schedule(design, history, ivp, params)
    return ivp._replace(schedule=schedule), np.ascontiguousarray(u), x[0], counts[0]


def _schedule(
    design: Design, history: History, ivp: InitialValueProblem, params: Array
) -> Schedule | None:
    """That of the fit, and then the parameters that change."""
    earlier, count = history.ivp.schedule, len(ivp.dynamics.params)
    slots = {
        key: ivp.description.slot(key, "schedule") for key in (earlier.given if earlier else ())
    }
    columns = [column for slot in slots.values() for column in range(slot.start, slot.stop)]
    given = {key: params[:, s.start : s.stop].reshape(-1, *s.shape) for key, s in slots.items()}
    followed = dict(earlier.followed) if earlier else {}
    for change in design.changes:
        if (own := design.unknowns[change.first].columns).start >= count:
            continue
        values = history.values[history.columns == own.start]
        powers = np.zeros((len(values), len(own), POWERS))
        powers[:, :, 0] = values[:, None]
        pieces = Piecewise(np.array(change.edges(0.0, history.end)), powers)
        if not ivp.stepper.exact and pieces.varies_within(ivp.grid):
            followed[change.name] = (len(columns), len(columns) + len(own)), pieces
        columns += own
        given[change.name] = params[:, own.start]
    if not columns:
        return None
    return Schedule(
        np.array(columns, dtype=np.intp), np.ascontiguousarray(params[:, columns]), given, followed
    )


def future_of(
    fitted: Carrier, history: History, length: float, controls: Any, schedule: Any, steps: Any
) -> Future:
    model, description, now = history.ivp.model, history.ivp.description, history.end
    controls, schedule = timed(fitted, controls, "control"), timed(fitted, schedule, "parameter")
    length = int(length + 1e-9) if description.stepper.exact else length
    if isinstance(controls, Run):
        # On the policy's own steps, so that none of its switches falls within one.
        h = float(controls.t[1] - controls.t[0])
        steps = math.ceil(length / h * (1 - 1e-9))
        controls, length = _policy(controls, model, now), steps * h
    if steps is None and not description.stepper.exact:
        steps = _implied_steps(controls, schedule, description.is_grouped)

    def problem(schedule: Any) -> InitialValueProblem:
        schedule = resumed_schedule(fitted, model, schedule)
        return make_ivp(model, length, steps, schedule, fitted, None, history.ivp.rtol)

    ivp, first = problem(schedule), description.first_control
    u, given = resumed_controls(ivp, fitted, controls), dict[int, float]()
    if controls is not None and not is_named(controls):
        given, controls = dict.fromkeys(range(first, first + u.shape[1]), -np.inf), None
    for values, kind, offset in ((schedule, "parameter", 0), (controls, "control", first)):
        for key, value in unfolded(description, values, kind, kind).items():
            columns = offset + selected(description, key, kind, kind).columns.ravel()
            given.update(dict.fromkeys(columns.tolist(), getattr(value, "since", -np.inf)))
    # A schedule would hide each draw's own value until the date, so these become switches.
    scheduled = history.ivp.schedule.given if history.ivp.schedule else ()
    deferred = {
        k: v
        for k, v in by_name(schedule, "schedule").items()
        if isinstance(v, Deferred) and k not in scheduled
    }
    switches = []
    for key, value in deferred.items():
        times = np.array(value.times[1:])
        columns, axes, _ = selected(description, key, "parameter", "schedule")
        rows = [
            aligned(each, f"schedule[{key!r}]", axes, model.groups) for each in value.values[1:]
        ]
        held = np.reshape(rows, (len(times), -1))
        switches += [
            (column, times, held[:, at]) for at, column in enumerate(columns.ravel().tolist())
        ]
    if deferred:
        ivp = problem({key: value for key, value in schedule.items() if key not in deferred})
    return Future(ivp, u, given, switches)


def _policy(run: Run, model: Model, now: float) -> dict[str, Any]:
    """Each control keeps its last value past the run's end."""
    if run.model.controls != model.controls or not run.t[0] <= now * (1 + 1e-12) < run.t[-1]:
        raise InputError(
            "controls: a run or a solution must have the controls of the fit's model, and go on "
            "from the end of the data, as one with resume=fitted does"
        )
    found = {}
    for name, values in zip(model.controls, run.u.T, strict=True):
        firsts = np.append(0, np.flatnonzero(np.diff(values)) + 1)
        found[name] = Switches([0.0, *run.t[firsts[1:]].tolist()], values[firsts].tolist())
    return found


def _implied_steps(controls: Any, schedule: Any, grouped: bool) -> int | None:
    """A list of values is spread evenly over the horizon."""
    if controls is not None and not is_named(controls):
        return len(controls) if np.ndim(controls) == 2 else None
    values = (*by_name(controls, "controls").values(), *by_name(schedule, "schedule").values())
    lists = (each for each in values if isinstance(each, list | tuple | np.ndarray))
    return next((len(each) for each in lists if np.ndim(each) > grouped), None)
