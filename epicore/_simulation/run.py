"""One run of a model, and the function that makes it."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from epicore._base.checks import Array, Named, brief, free_heading, unknown
from epicore._base.errors import InputError
from epicore._base.progress import Progress, reporter
from epicore._base.tables import Path, Table
from epicore._formulas.subscripts import split_key
from epicore._model.description import Description, Selection
from epicore._model.model import Model
from epicore._model.scope import axes_in, compile_terms, evaluate
from epicore._simulation.accuracy import estimated_error
from epicore._simulation.ivp import (
    Ending,
    HasIVP,
    InitialValueProblem,
    control_table,
    every_step,
    make_ivp,
)
from epicore._simulation.stepping import advance, failure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Run(Table, HasIVP):
    """The result of `simulate`. ``run[name]`` gives a state, control, flow or derived quantity,
    with the axes of any groups last.

    The table of `to_pandas` and `to_csv` has a row a time: t, states, controls and cumulative
    flows. Its last row repeats the last controls.

    Attributes
    ----------
    model : Model
    t : ndarray, shape (steps + 1,)
    x : ndarray, shape (steps + 1, states)
    u : ndarray, shape (steps, controls)
        Each row is held over its step.
    flows : mapping of str to ndarray, shape (steps + 1,)
        Cumulative counts.
    """

    __module__ = "epicore"

    def __init__(self, ivp: InitialValueProblem, u: Array, x: Array, counts: Array) -> None:
        self._ivp, self._held, self.x, self._counts = ivp, u, x, counts

    @property
    def model(self) -> Model:
        return self._ivp.model

    @cached_property
    def t(self) -> Array:
        return self._ivp.grid.times()

    @cached_property
    def u(self) -> Array:
        return every_step(self._held, self._ivp.grid.steps)

    @property
    def flows(self) -> Mapping[str, Array]:
        return Named({name: self[name] for name in self._ivp.description.counted}, "flow")

    def __getitem__(self, name: str) -> Array:
        description = self._ivp.description
        for kind, values in (("state", "x"), ("flow", "_counts"), ("control", "u")):
            if found := description.select(name, kind):
                return columns_of(getattr(self, values), found)
        if is_derived(description, name):
            return evaluate_along(self, name)
        known = (*description.known("state"), *description.controls, *description.readable)
        raise unknown(name, "name", known)

    def __contains__(self, name: object) -> bool:
        return is_known(self._ivp.description, name, ("state", "flow", "control"))

    def _ending(self) -> Ending:
        model, grid, _, _, _, rtol = self._ivp
        x, counts = self.x[-1].copy(), self._counts[-1].copy()
        return Ending(model.states, model.flows, grid, x, counts, rtol)

    def error_estimate(self) -> float:
        """How far the states are from the exact solution, by a second run at a tight tolerance.

        Returns the largest error of any state, as a share of that state's largest value; 0 for a
        map, which has no such error. Above about 1e-3, pass ``rtol``.
        """
        if self._ivp.stepper.exact:
            return 0.0
        return estimated_error(self._ivp, self._held, self.x)

    def _columns(self) -> dict[str, Array]:
        model = self.model
        names = (*model.states, *model.controls, *model.flows)
        values = np.hstack([self.x, controls_at_times(self), self._counts])
        return {free_heading("t", names): self.t.copy(), **dict(zip(names, values.T, strict=True))}

    def plot(self, path: Path | None = None) -> "Figure":
        """Draw the states, with and without control, and the controls; save to `path` if given."""
        return self._plot(path, {}, None)

    def _plot(self, path: Path | None, limits: Mapping[str, Any], policy: str | None) -> "Figure":
        """`policy` names the controls of a solve, which are drawn even where they are 0."""
        from epicore._plots.runs import Curve, plot_run

        model, dynamics = self.model, self._ivp.dynamics
        used = [name for name in model.controls if self[name].any()]
        idle = uncontrolled(self) if used else None

        def curve(name: str) -> Curve:
            if name in model.x0:
                values = self[name], idle[name] if idle else None
                labels = dynamics.state_unit, dynamics.description.meanings[name]
                return Curve(name, *values, *labels, limits.get(name, ()))
            values = evaluate_along(self, name), evaluate_along(idle, name) if idle else None
            return Curve(name, *values, limits=limits[name])

        controls = [
            Curve(name, u, None, model.info[name].unit, model.info[name].meaning or "control")
            for name, u in zip(model.controls, controls_at_times(self).T, strict=True)
            if policy or name in used
        ]
        limited = [curve(key) for key in limits if key not in model.x0]
        states = list(map(curve, model.states))
        return plot_run(self.t, model.time_unit, states, limited, controls, policy, path)

    def _summary(self) -> str:
        model = self.model
        final = [
            f"{name}={value:.6g}" for name, value in zip(model.states[:8], self.x[-1], strict=False)
        ]
        return (
            f"{model.name}, t = {self.t[0]:g} to {self.t[-1]:g} in {len(self.x) - 1} steps; "
            f"ends at {', '.join(final)}{', ...' if len(model.states) > 8 else ''}"
        )

    def __repr__(self) -> str:
        return f"<Run of {self._summary()}>"


def columns_of(values: Array, found: Selection) -> Array:
    """With the groups' axes last. It is a view, unless the entries are scattered."""
    columns = found.columns
    first, last = int(columns.flat[0]), int(columns.flat[-1])
    if last - first >= columns.size:
        return values[..., columns]
    return values[..., first : last + 1].reshape(values.shape[:-1] + columns.shape)


def is_derived(description: Description, name: object) -> bool:
    if not isinstance(name, str):
        return False
    return (split_key(name)[0] if description.is_grouped else name) in description.readable


def is_known(description: Description, name: object, kinds: Sequence[str]) -> bool:
    try:
        return any(description.select(name, kind) for kind in kinds) or is_derived(
            description, name
        )
    except InputError:
        return False


def controls_at_times(run: Run) -> Array:
    """Those of the step that starts at each time, and at the end those of the last step."""
    return np.vstack([run.u, run.u[-1:]])


def evaluate_along(run: Run, formula: str) -> Array:
    """At every time, with flows as counts. Any axes come last."""
    description, term = run._ivp.description, (formula, brief(formula))
    tape = compile_terms(description, [term], reverse=False)
    variables = np.hstack([run.x, run._counts])
    values = evaluate(tape, run.t, variables, controls_at_times(run), run._ivp.params_at_times())
    return values.reshape(len(values), *description.shape_of(axes_in(description, *term)))


def uncontrolled(run: Run) -> Run | None:
    """The same run with every control at 0, unless that run fails."""
    u = control_table(run._ivp, None)
    x, counts, sound = advance(run._ivp, u)
    return Run(run._ivp, u, x, counts) if sound else None


def simulate(
    model: Model,
    horizon: float | None = None,
    steps: int | None = None,
    controls: Any = None,
    schedule: Mapping[str, Any] | None = None,
    *,
    resume: Run | None = None,
    x0: Mapping[str, float] | None = None,
    progress: Progress | None = None,
    rtol: float | None = None,
) -> Run:
    """Run a model, by its differential equations or its map.

    Parameters
    ----------
    model : Model
    horizon : float, optional
        The length of the run, in the model's unit of time.
    steps : int, optional
        The grid on which controls are held and results are saved. By default, as many as keep the
        step of the model, or of the run that is resumed.
    controls : mapping or array of shape (steps, controls), optional
        By name: a number, one value a step, or a function of time, which is read at the middle of
        each step (at its start, for a map). A control that is not named is 0.
    schedule : mapping, optional
        Parameters that vary in time, given as controls are. Under `rtol` a function is followed
        within each step.
    resume : Run, optional
        Go on from this run's last time, state and flow counts. The result holds the new stretch.
    x0 : mapping, optional
        States to set at the start. Unlike ``model.replace``, this moves no parameter.
    progress : callable, optional
        Called with the steps done and the steps in all.
    rtol : float, optional
        The error to allow, as a share of each state's peak. If nobody chose `steps`, it is 1e-6 by
        default. Otherwise, by default, the run takes exactly those steps, by classical RK4.

    Raises
    ------
    InputError
        If an argument breaks a rule.
    SimulationError
        If a state turns negative or non-finite.

    Warns
    -----
    AccuracyWarning
        If chosen steps are off by more than 1e-3, or `rtol` cannot be met.
    """
    ivp = make_ivp(model, horizon, steps, schedule, resume, x0, rtol)
    u = control_table(ivp, controls)
    callback = None if progress is None else reporter(progress, ivp.grid.steps)
    x, counts, sound = advance(ivp, u, callback)
    if not sound:
        raise failure(ivp, u)
    if callback is not None:
        callback(ivp.grid.steps)
    return Run(ivp, u, x, counts)
