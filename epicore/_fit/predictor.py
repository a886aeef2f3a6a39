"""The mean of each observation, and its exact derivatives, from the kernels."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array, number, require_size
from epicore._base.errors import InputError
from epicore._base.storage import record
from epicore._fit.observations import Series
from epicore._fit.unknowns import Unknown, limits, state_of
from epicore._fit.weights import WeightedSum
from epicore._kernels import core
from epicore._model.model import Model, description_of, dynamics_of
from epicore._simulation.adaptive import integrate
from epicore._simulation.ivp import RTOLS, USUAL_RTOL, InitialValueProblem, control_table, make_ivp

_TANGENT_STEP = 1e-100  # the complex step
_DIFFERENCE_STEP = 2e-4  # of a value, where the steps vary
_DIFFERENCED_RTOL = 1e-8
_FEW_MEMBERS = 8  # are quicker one at a time than in lanes
_BATCH_VALUES = 10**7  # saved by one call of the kernel


@record("fit point")
class Point(NamedTuple):
    values: Array  # of the unknowns
    means: Array  # (observations,)
    slopes: Array  # (unknowns, observations)


@record("design")
class Design(NamedTuple):
    """All that sets the means, but the values of the unknowns and the length of the steps."""

    ivp: InitialValueProblem  # on whose grid the controls and schedules are held
    u: Array
    series: Sequence[Series]
    unknowns: Sequence[Unknown]
    columns: Any  # the kernel's inputs, which are base + values @ effects
    base: Array
    effects: Array
    rtol: float = USUAL_RTOL  # of the means

    @property
    def horizon(self) -> float:
        return max(float(each.t[-1]) for each in self.series)

    def controlled(self) -> InitialValueProblem:
        """For a run under error control."""
        ivp = self.ivp
        if ivp.schedule is not None and ivp.rtol is None:
            ivp = ivp._replace(schedule=ivp.schedule._replace(followed={}))
        return ivp.divided(200) if ivp.grid.steps == 1 and ivp.schedule is None else ivp

    def knots(self, fixed: bool) -> Array:
        """The times of the observations and, for `fixed` steps, those at which an input changes."""
        times = {0.0}
        for each in self.series:
            times.update(each.t.tolist(), each.since.tolist())
        schedule = self.ivp.schedule
        for held in (self.u, *([schedule.values] if schedule else [])):
            if len(held) > 1 and fixed:
                changes = self.ivp.grid.times()[1:-1][np.diff(held, axis=0).any(axis=1)]
                times.update(changes[changes < self.horizon].tolist())
        return np.array(sorted(times))


def make_design(
    model: Model,
    series: Sequence[Series],
    unknowns: Sequence[Unknown],
    last: float,
    controls: Any,
    schedule: Any,
    steps: Any,
    rtol: Any,
) -> Design:
    """Controls run to `last`, the time of the data's last row, even if that row is a gap."""
    if not any(each.t[-1] for each in series):
        raise InputError("data needs an observation after the model's start, t = 0")
    timed = controls is not None or schedule is not None
    if steps is not None and not timed:
        raise InputError("steps only sets how controls and schedule are held: a fit picks its own")
    tolerance = USUAL_RTOL if rtol is None else number(rtol, "rtol", RTOLS)
    # As in a run, a scheduled function is held only over steps that somebody chose.
    rtol = tolerance if steps is None else rtol
    if steps is None and not description_of(model).stepper.exact:
        # Whole units of time end a step, since that is where policies tend to switch.
        last = float(math.ceil(last)) if last > 1 else last
        steps = round(last * max(4, math.ceil(200 / last))) if timed else 1
    ivp = make_ivp(model, last, steps, schedule, rtol=rtol)
    scheduled = ivp.schedule.columns.tolist() if ivp.schedule else []
    columns = [column for each in unknowns for column in each.columns]
    for each in unknowns:
        if set(each.columns).intersection(scheduled):
            raise InputError(f"{each.name} cannot be both free and in schedule")
    starts = [state_of(each, model) for each in unknowns]
    following = ivp.dynamics.following_population(set(filter(None, starts)), columns + scheduled)
    base = np.zeros(len(columns) + bool(following))
    effects = np.zeros((len(unknowns), len(base)))
    for row, each in zip(effects, unknowns, strict=True):
        row[[columns.index(column) for column in each.columns]] = 1.0
    if following:
        population, base[-1] = following
        columns.append(population.start)
        effects[:, -1] = list(map(bool, starts))
    u, varied = control_table(ivp, controls), np.array(columns, dtype=np.intp)
    for observed in series:
        _check_weights(observed, ivp.dynamics.params, varied, scheduled)
    return Design(ivp, u, series, unknowns, varied, base, effects, tolerance)


def _check_weights(
    series: Series, params: Array, varied: NDArray[np.intp], scheduled: list[int]
) -> None:
    for term in series.measure.terms:
        if not (weights := term.times + term.over):
            continue
        what = f"column {series.name!r} measures {series.measure.text}"
        if np.isin(weights, scheduled).any():
            raise InputError(
                f"{what}, but a weight cannot be in schedule: count the weighted quantity in a "
                "flow of the model, and observe that flow"
            )
        if any(((params[over] == 0) & ~np.isin(over, varied)).any() for over in term.over):
            raise InputError(f"{what}, which divides by a parameter that is 0")


@record("predictor")
class Predictor:
    """A design on steps no longer than `h`, each cut into `cuts`, with exact derivatives. With
    `h` of 0, it runs under error control, and its derivatives are differences."""

    def __init__(self, design: Design, h: float, cuts: int = 1) -> None:
        self.design, self.h, self._cuts = design, h, cuts
        self._rtol = min(design.rtol, _DIFFERENCED_RTOL)
        knots = design.knots(h > 0)
        self._model = model = design.ivp.model
        if h:
            rows = self._lay_out_steps(knots)
        else:
            self._times, self.steps, self.longest = knots, len(knots), 0.0
            rows, self._saved = np.arange(len(knots)), len(knots)
        self._values_a_member = self._saved * (len(model.states) + len(model.flows))
        require_size(2 * len(design.unknowns) * self._values_a_member, "the fit", "use fewer rows")
        self._rows = [
            (rows[knots.searchsorted(each.t)], rows[knots.searchsorted(each.since)])
            for each in design.series
        ]
        self._counting = any(
            term.kind != "state" for each in design.series for term in each.measure.terms
        )
        params = dynamics_of(model).params
        self._sums = [
            [
                WeightedSum(term, params, design.columns) if each.measure.text else None
                for term in each.measure.terms
            ]
            for each in design.series
        ]
        self._pairs = np.zeros((2 * len(design.unknowns), len(design.columns)))
        self._pairs[1::2] = _TANGENT_STEP * design.effects
        self._shares = _shares(design)

    def _lay_out_steps(self, knots: Array) -> NDArray[np.intp]:
        """Return the saved row of each knot."""
        ivp = self.design.ivp
        lengths = knots[1:] - knots[:-1]
        ends = np.zeros(len(knots), dtype=np.intp)
        counts = np.ceil(lengths * ((1 - 1e-9) / self.h)) * self._cuts
        ends[1:] = counts.cumsum()
        self.longest = float((lengths / counts).max())
        self.steps = steps = int(ends[-1])
        self._every = math.gcd(*ends.tolist())
        self._saved = steps // self._every + 1
        self._edges = np.interp(np.arange(steps + 1.0), ends, knots)
        self._u, schedule = self.design.u, ivp.schedule
        if len(self._u) > 1 or schedule is not None:
            middles = (self._edges[1:] + self._edges[:-1]) / 2
            held = np.minimum((middles / ivp.grid.h).astype(np.intp), ivp.grid.steps - 1)
            self._u = self._u[held] if len(self._u) > 1 else self._u
            schedule = schedule and schedule._replace(values=schedule.values[held])
        self._u = self._u[None]
        self._kernel_ivp = ivp._replace(
            grid=ivp.grid._replace(steps=steps), schedule=schedule
        ).for_kernel()
        return ends // self._every

    def __getstate__(self) -> dict[str, Any]:
        return {"design": self.design, "h": self.h, "cuts": self._cuts}

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Predictor.__init__(self, **arguments)

    def rough(self, rtol: float) -> "Predictor":
        """With a looser error control, if it has any."""
        if self.h:
            return self
        rough = Predictor(self.design, 0.0)
        rough._rtol = rtol
        return rough

    def halved(self) -> "Predictor":
        return Predictor(self.design, self.h, 2 * self._cuts)

    def point(self, values: Array) -> Point | None:
        """The means and their derivatives, or None if the run turns negative or non-finite."""
        if not self.h:
            return self._differenced(values)
        pairs = self._pairs.copy()
        pairs[::2] = self.design.base + values.dot(self.design.effects)
        results, failures = self._run(pairs, None, True)
        if failures:
            return None
        means, slopes = results[0].copy(), results[1::2] * (1 / _TANGENT_STEP)
        if self._shares is not None:
            fixed, picks = self._shares
            shares = fixed + values @ picks
            means, slopes = shares * means, shares * slopes + picks * means
        return Point(values, means, slopes)

    def _differenced(self, values: Array) -> Point | None:
        low, high = limits(self.design.unknowns)
        guesses = np.array([each.guess for each in self.design.unknowns])
        step = _DIFFERENCE_STEP * np.where(
            values != 0, np.abs(values), np.abs(guesses) + (guesses == 0)
        )
        below, above = np.maximum(values - step, low), np.minimum(values + step, high)
        moved = [np.where(np.eye(len(values), dtype=bool), end, values) for end in (below, above)]
        means = self.means(np.vstack([values, *moved]))
        if not np.isfinite(means).all():
            return None
        lower, upper = np.split(means[1:], 2)
        return Point(values, means[0], (upper - lower) / (above - below)[:, None])

    def means(self, values: Array) -> Array:
        """A row of means for each row of values; NaN where the run fails."""
        members = self.design.base + values @ self.design.effects
        batch, parts = max(1, _BATCH_VALUES // self._values_a_member), []
        for first in range(0, len(members), batch):
            part = members[first : first + batch]
            ok = np.empty(len(part), dtype=np.uint8)
            if len(members) == 1 and self.h:
                # An ensemble fills all its vector lanes, so for one member a pair is quicker.
                results, failures = self._run(np.vstack([part, 0 * part]), None, True)
                results, ok[0] = results[:1], not failures
            else:
                results = self._run(part, ok, False)[0]
            results[ok == 0] = np.nan
            parts.append(results)
        means = np.concatenate(parts)
        if self._shares is not None:
            means *= self._shares[0] + values @ self._shares[1]
        return means

    def _run(self, members: Array, ok: Any, tangent: bool) -> tuple[Array, int]:
        model, shape = self._model, (len(members), self._saved)
        x = np.empty((*shape, len(model.states)))
        counts: Any = np.empty((*shape, len(model.flows))) if self._counting else None
        design = self.design
        if self.h:
            inputs = core.Members(design.columns, members)
            failures, _ = dynamics_of(model).kernels.counting.simulate(
                self._kernel_ivp,
                self._u,
                self._every,
                x,
                counts,
                None,
                inputs,
                ok,
                self._edges,
                tangent,
            )
        else:
            rtol, varied = self._rtol, (design.columns, members)
            few = len(members) <= _FEW_MEMBERS
            ivp, u = design.controlled(), design.u
            ok[:] = integrate(ivp, u, self._times, rtol, x, counts, None, varied, few).sound
            failures = len(ok) - int(ok.sum())
        results: list[Any] = []
        for series, (rows, earlier), sums in zip(
            design.series, self._rows, self._sums, strict=True
        ):
            total = None
            for (kind, position, factor, _, _), summed in zip(
                series.measure.terms, sums, strict=True
            ):
                source = x if kind == "state" else counts
                if summed is None:
                    course = source[:, :, position]
                else:
                    course, factor = summed.of(source, members, tangent), 1
                term = course.take(rows, axis=1)
                if kind == "new":
                    term -= course.take(earlier, axis=1)
                if factor != 1:
                    term *= factor
                total = term if total is None else total + term
            results.append(total)
        return results[0] if len(results) == 1 else np.hstack(results), failures


def _shares(design: Design) -> tuple[Array, Array] | None:
    """The reporting fraction of each observation is fixed + values @ picks; None if all are 1."""
    series, unknowns = design.series, design.unknowns
    if all(each.reporting == 1 for each in series) and not any(each.series for each in unknowns):
        return None
    lengths = [len(each.t) for each in series]
    picks = np.array([[float(i in each.series) for i in range(len(series))] for each in unknowns])
    fixed = np.array([each.reporting for each in series]) * (1 - picks.sum(axis=0))
    return fixed.repeat(lengths), picks.repeat(lengths, axis=1)
