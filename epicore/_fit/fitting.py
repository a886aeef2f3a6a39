"""The function `fit`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epicore._base.checks import by_name, choice, number, whole
from epicore._base.errors import FitWarning, InputError, warn
from epicore._casefile.options import read_options
from epicore._fit.changes import read_changes
from epicore._fit.dated import by_time
from epicore._fit.design import Design, make_design
from epicore._fit.doubtful import new_or_cumulative
from epicore._fit.information import information
from epicore._fit.likelihoods import LIKELIHOODS, Likelihood
from epicore._fit.observations import Observations, read_observations
from epicore._fit.predictor import Point
from epicore._fit.result import Fit
from epicore._fit.search import search, usual_starts
from epicore._fit.unknowns import read_unknowns
from epicore._fit.verdict import doubts, remarks
from epicore._fit.weekdays import unallowed, with_weekdays
from epicore._kernels.fitting import first_non_count, peak
from epicore._model.model import Model, dynamics_of
from epicore._simulation.accuracy import check_steps, reference


def fit(
    model: Model,
    data: Any,
    free: Sequence[str],
    likelihood: str = "normal",
    *,
    observe: Mapping[str, str] | None = None,
    bounds: Mapping[str, Any] | None = None,
    reporting: float | Mapping[str, float] | None = None,
    start: Any = None,
    interval: float | None = None,
    controls: Any = None,
    schedule: Mapping[str, Any] | None = None,
    steps: int | None = None,
    level: float = 0.95,
    starts: int | None = None,
    seed: int = 0,
    time: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    rtol: float | None = None,
    changes: Mapping[str, Any] | None = None,
    drift: float | Mapping[str, float] | None = None,
    weekday: bool | Sequence[str] = False,
    **reading: Any,
) -> Fit:
    """Estimate parameters and starting states from observations, by maximum likelihood.

    Parameters
    ----------
    model : Model
        Its values are the first guess.
    data : Cases, dict, DataFrame or path of a file
        A column of times or dates, and columns of observations. An empty cell or NaN is a gap.
    free : sequence of str
        Parameters, entries such as ``"rho[1]"``, controls, states for their starting values, and
        ``"reporting"`` or ``"reporting[column]"`` for a reporting fraction. With groups, the
        name of an array or of a part frees each of its entries.
    likelihood : "normal", "poisson" or "negative-binomial"
        Each column has its own standard deviation or dispersion, which is estimated too.
    observe : mapping, optional
        What each column measures: a state ``"I"``, a flow's cumulative count ``"infections"``,
        its count by reporting interval ``"new infections"``, or a sum such as ``"I + 0.5 * H"``.
        With groups, also an entry ``"I['5-9']"`` or a sum such as ``"sum(severe * I)"``; a term
        that keeps axes stands for its total.
        By default, the columns that are headed by such a name are used.
    bounds : mapping, optional
        (low, high) for free names; None leaves a side open. Without bounds, a parameter of a
        `Compartmental` model stays at or above 0 unless its guess is negative. The ends for an
        array may be arrays.
    reporting : float or mapping by column, optional
        The share of the measured quantity that is reported, or its first guess if free.
    start : date or float, optional
        The date or time in the data at which the model has t = 0. By default time 0, or the first
        date; with counts by interval, one interval before the first date.
    interval : float, optional
        The length of time that each new count covers. By default, the time since the row before.
    controls, schedule, steps : optional
        As in `simulate`, up to the data's last row, or as a mapping from dates to new values.
        `steps` only sets the grid on which they are held: the fit picks the steps of the
        integration itself. Unless `steps` is given without `rtol`, a scheduled function is
        followed and not held.
    rtol : float, optional
        The error to allow in the fitted course, as a share of its peak; 1e-6 by default.
    level : float
        The confidence level of the intervals and bands.
    starts : int, optional
        How many descents to make: one from the guess, the rest from the best of many points
        scattered around it. By default 3 for one or two unknowns, or else at least 16.
    seed : int
        Of those points.
    changes : mapping, optional
        For a free parameter or a control: the interval at which it takes a new value, from t = 0,
        or a list of the dates or times at which it does. A control that is not also free keeps
        what `controls` gives it until its first change.
    drift : float or mapping, optional
        The standard deviation from one such value to the next, which sets the penalty that ties
        them: in logs for a rate, and as a share of a control's range. By default it is estimated.
    weekday : bool or list of columns
        Estimate a factor for each day of the week, for the columns of daily new counts.
    time, date_order, decimal, encoding, **reading : optional
        The options of `read_cases`, for data that it has not read yet.

    Raises
    ------
    InputError
        If an argument or a cell of the data breaks a rule.
    SimulationError
        If the model runs at none of the starts.

    Warns
    -----
    FitWarning
        If estimates are not identified or lie on a bound, or if the fit misses the data.
    ConvergenceWarning
        If the search stopped short of an optimum.
    """
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a model, such as ec.models.CovidDiabetes(), not {model!r:.60}"
        )
    if isinstance(likelihood, str):
        likelihood = likelihood.lower().replace("_", "-").replace(" ", "-")
    kind = LIKELIHOODS[choice(likelihood, "likelihood", LIKELIHOODS)]
    level = number(level, "level")
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, as 0.95 does, not be {level:g}")
    options = read_options(
        time=time, date_order=date_order, decimal=decimal, encoding=encoding, **reading
    )
    observed = read_observations(
        model, data, observe, reporting, start, interval, options, kind.counts
    )
    clock, series = observed.clock, with_weekdays(observed.series, observed.clock, weekday)
    if not (end := max(float(each.t[-1]) for each in series)):
        raise InputError("data needs an observation after the model's start, t = 0")
    unknowns = read_unknowns(model, free, bounds, series, by_name(changes, "changes"))
    ranges = by_name(bounds, "bounds")
    unknowns, changing = read_changes(model, changes, drift, unknowns, clock, end, ranges)
    idle, params = np.zeros(len(model.controls)), dynamics_of(model).params
    controls = by_time(controls, "control", model, clock, idle)
    schedule = by_time(schedule, "parameter", model, clock, params)
    inputs = controls, schedule, steps, rtol
    design = make_design(model, series, unknowns, changing, float(clock.t[-1]), *inputs)
    starts = usual_starts(design) if starts is None else whole(starts, "starts", 1, 10_000)
    noise = kind(series)
    _require_fittable(observed, noise, design)
    # Trial runs overflow and divide by zero as a matter of course, and are rejected for it.
    with np.errstate(all="ignore"):
        found = search(design, noise, starts, whole(seed, "seed", 0, 2**64))
        unsure = [] if observe else list(new_or_cumulative(found, observed))
        _require_possible(observed, noise, found.point)
        curvature = information(found.objective, found.point)
        warnings: list[tuple[str, type[Warning]]]
        warnings = [(text, FitWarning) for text in (*observed.warnings, *unsure)]
        warnings += doubts(found, curvature)
        by_weekday = unallowed(found.objective.likelihood, found.point.means, clock)
        notes = [*observed.notes, *by_weekday, *remarks(found, curvature)]
        texts = [text for text, _ in warnings]
        result = Fit(found, curvature, clock, level, texts, notes, (controls, schedule))
    for message, category in warnings:
        warn(message, category)
    _check_course(design, result)
    return result


def _check_course(design: Design, fitted: Fit) -> None:
    """Warn if chosen steps hold a function too coarsely."""
    ivp = design.ivp
    if ivp.rtol is None and ivp.schedule is not None and ivp.schedule.followed:
        ivp = ivp._replace(model=fitted.model, x0=dynamics_of(fitted.model).start)
        held = reference(ivp._replace(schedule=design.controlled().schedule), design.u, 1e-6)
        if held is not None:
            check_steps(ivp, design.u, held)


def _require_fittable(observed: Observations, likelihood: Likelihood, design: Design) -> None:
    # The penalty stands in for observations of all but the first of the values that change.
    y, unknowns = likelihood.y, design.steady + len(design.changes)
    if not unknowns:
        raise InputError("nothing is left to estimate: the data end before the first change")
    needed = unknowns + bool(likelihood.noise_name)
    if len(y) < needed:
        raise InputError(
            f"data has {len(y)} observations, but at least {needed} are needed to estimate "
            f"{unknowns} free names{' and the noise' * bool(likelihood.noise_name)}"
        )
    if peak(y) > 1e100:
        raise observed.error(int(np.abs(y).argmax()), "a value must be at most 1e100 in size")
    if likelihood.counts and (at := first_non_count(y)) is not None:
        cause = "is negative" if y[at] < 0 else "is not a whole number"
        raise observed.error(
            at,
            f"{y[at]:.12g} {cause}, and the {likelihood.name} likelihood takes counts only: "
            'correct the cell, leave it empty for a gap, or use likelihood="normal"',
        )


def _require_possible(observed: Observations, likelihood: Likelihood, best: Point) -> None:
    """A count where the model has none has no probability, whatever the estimates are."""
    if likelihood.counts and (impossible := (best.means <= 0) & (likelihood.y > 0)).any():
        at = int(impossible.argmax())
        raise observed.error(
            at,
            f"the count is {likelihood.y[at]:g} where the model has none, which the "
            f"{likelihood.name} likelihood cannot take: give an earlier start, free a starting "
            'state, or use likelihood="normal"',
        )
