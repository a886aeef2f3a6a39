"""The mean of each observation, and its exact derivatives, from the kernels."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array, require_size
from epicore._base.storage import record
from epicore._fit.design import Design
from epicore._fit.readout import Readout
from epicore._fit.series import Series
from epicore._fit.unknowns import limits
from epicore._kernels import core
from epicore._model.model import dynamics_of
from epicore._simulation.adaptive import integrate

_TANGENT_STEP = 1e-100  # the complex step
_DIFFERENCE_STEP = 2e-4  # of a value, where the steps vary
_LANE_STEP = 3e-7  # of a value, where they do not
_DIFFERENCED_RTOL = 1e-8
_FEW_MEMBERS = 8  # are quicker one at a time than in lanes
_BATCH_VALUES = 10**7  # saved by one call of the kernel


@record("fit point")
class Point(NamedTuple):
    values: Array  # of the unknowns
    means: Array  # (observations,)
    slopes: Array  # (unknowns, observations)


@record("predictor")
class Predictor:
    """A design on steps no longer than `h`, each cut into `cuts`, with exact derivatives. With
    `h` of 0, it runs under error control, and its derivatives are differences.

    Where values change there are many unknowns, and each gets a lane of one ensemble instead.
    """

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
        self._readout = Readout(design, knots, rows)
        self._pairs = np.zeros((2 * len(design.unknowns), len(design.columns)))
        self._pairs[1::2] = _TANGENT_STEP * design.effects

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

    def on(self, series: Sequence[Series]) -> "Predictor":
        return Predictor(self.design._replace(series=series), self.h, self._cuts)

    def halved(self) -> "Predictor":
        return Predictor(self.design, self.h, 2 * self._cuts)

    def point(self, values: Array) -> Point | None:
        """The means and their derivatives, or None if the run turns negative or non-finite."""
        if not self.h:
            return self._differenced(values)
        if self.design.changes:
            return self._in_lanes(values)
        pairs = self._pairs.copy()
        pairs[::2] = self.design.base + values.dot(self.design.effects)
        results, failures = self._run(pairs, None, True)
        if failures:
            return None
        measured, slopes = results[0].copy(), results[1::2] * (1 / _TANGENT_STEP)
        slopes = self._readout.reported_slopes(measured, slopes, values)
        return Point(values, self._readout.reported(measured, values), slopes)

    @cached_property
    def _ranges(self) -> tuple[Array, Array]:
        unknowns = self.design.unknowns
        return limits(unknowns)[1], 1e-2 * np.array([each.size for each in unknowns])

    def _in_lanes(self, values: Array) -> Point | None:
        """On steps that all members share, a difference is right to about 1e-6."""
        high, least = self._ranges
        # A value far below its guess also gets a step of its own size, which may be lost in
        # rounding, but is the only right one if the value is all that starts the epidemic.
        tiny = np.flatnonzero((values != 0) & (np.abs(values) < least))
        owners = np.append(np.arange(len(values)), tiny)
        step = _LANE_STEP * np.append(np.maximum(np.abs(values), least), np.abs(values[tiny]))
        step = np.where(values[owners] + step > high[owners], -step, step)
        means = self.means(
            np.vstack([values, values + np.eye(len(values))[owners] * step[:, None]])
        )
        if not np.isfinite(means).all():
            return None
        changes = means[1:] - means[0]
        slopes, own = changes / step[:, None], slice(len(values), None)
        seen = np.abs(changes[own]).max(axis=1) > 1e-3 * _LANE_STEP * np.abs(means[0]).max()
        slopes[tiny[seen]] = slopes[own][seen]
        return Point(values, means[0], slopes[: len(values)])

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
        members = self.design.inputs(values)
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
        return self._readout.reported(np.concatenate(parts), values)

    def _run(self, members: Array, ok: Any, tangent: bool) -> tuple[Array, int]:
        model, shape = self._model, (len(members), self._saved)
        x = np.empty((*shape, len(model.states)))
        counts: Any = np.empty((*shape, len(model.flows))) if self._readout.counting else None
        design = self.design
        if self.h:
            inputs = core.Members(design.columns, members, design.spans)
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
            report = integrate(
                ivp, u, self._times, rtol, x, counts, None, varied, few, design.spans
            )
            ok[:] = report.sound
            failures = len(ok) - int(ok.sum())
        return self._readout.measured(x, counts, members, tangent), failures
