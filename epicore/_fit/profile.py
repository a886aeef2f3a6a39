"""Intervals from the profile likelihood: how far one unknown can go while the others make up."""

import math

import numpy as np

from epicore._base.checks import Array, Range
from epicore._base.errors import ConvergenceWarning, warn
from epicore._fit.descent import Objective, minimise
from epicore._fit.information import Information
from epicore._fit.predictor import Point
from epicore._fit.resolution import refined, step_error
from epicore._fit.unknowns import limits

_FARTHEST = 1e4  # times its size: an unknown that can go so far has no limit
_TRIALS = 60
_STEP_TOL = 1e-4


def intervals(
    objective: Objective,
    best: Point,
    curvature: Information,
    level: float,
    local_optima: list[Array],
) -> list[Range]:
    """Each reaches round those of `local_optima` that the data allow too. Values that change are
    many, and theirs come from the curvature."""
    steady = objective.predictor.design.steady
    with np.errstate(all="ignore"):
        changing = normal_intervals(objective, best, curvature, level)[steady:]
        profiles = [_Profile(objective, best, curvature, index, level) for index in range(steady)]
        found = [(each.limit(-1, local_optima), each.limit(1, local_optima)) for each in profiles]
    if not profiles:
        return changing
    better = min(profiles, key=lambda profile: profile.lowest)
    # Along a valley, which has its own warning, only a clearly better fit is news.
    if better.lowest < -(better.allowed if curvature.collinear.any() else 0.2):
        names = [each.name for each in objective.unknowns]
        where = ", ".join(f"{n}={x:.6g}" for n, x in zip(names, better.lowest_at, strict=True))
        warn(
            f"the search for intervals met a better fit, at {where}: fit again from those values, "
            "or with more starts",
            ConvergenceWarning,
        )
    return found + changing


def normal_intervals(
    objective: Objective, best: Point, curvature: Information, level: float
) -> list[Range]:
    """In logs where the penalty is."""
    values, reach = best.values, curvature.reach(level) * curvature.errors
    logged = objective.penalty is not None and objective.penalty.logged & (values > 0)
    with np.errstate(all="ignore"):
        ends = (
            np.where(logged, values * np.exp(side * reach / values), values + side * reach)
            for side in (-1, 1)
        )
        low, high = (np.clip(end, *limits(objective.unknowns)).tolist() for end in ends)
    return list(zip(low, high, strict=True))


def interval(objective: Objective, best: Point, curvature: Information, index: int) -> Range:
    """Of one unknown, at 95%."""
    profile = _Profile(objective, best, curvature, index, 0.95)
    return profile.limit(-1, []), profile.limit(1, [])


class _Profile:
    """For one unknown. A height is the root of the added deviance, over that at the limit."""

    def __init__(
        self, objective: Objective, best: Point, curvature: Information, index: int, level: float
    ) -> None:
        self.objective, self.best, self.index = objective, best, index
        self.least = objective.deviance_at(best)
        reach = float(curvature.reach(level)[index])
        self.allowed = reach**2
        self.size = float(objective.sizes(best)[index])
        self.first = min(reach * float(curvature.errors[index]), 0.5 * self.size)
        trend = curvature.correlation[index] * curvature.errors / curvature.errors[index]
        self.trend = np.where(np.isfinite(trend), trend, 0.0)
        self.lowest, self.lowest_at = 0.0, best.values

    def limit(self, side: int, local_optima: list[Array]) -> float:
        end, objective = self._limit_from(self.best, side), self.objective
        for values in local_optima:
            # One at a time, since a point is as large as the data.
            beyond = side * values[self.index] > side * end
            other = objective.predictor.point(values) if beyond else None
            if other is not None and objective.deviance_at(other) < self.least + self.allowed:
                end = self._limit_from(other, side)
        return end

    def _limit_from(self, origin: Point, side: int) -> float:
        """Where the height reaches 1, or the bound if it is not seen to."""
        each, objective = self.objective.unknowns[self.index], self.objective
        bound = each.low if side < 0 else each.high
        for _ in range(3):
            point = self._crossing(objective, origin, side, bound)
            if point is None:
                break
            error = step_error(objective.predictor, point.values, point.means)
            if error <= _STEP_TOL:
                return float(point.values[self.index])
            if (finer := refined(objective.predictor, error, _STEP_TOL / 10)) is None:
                break
            objective = objective._replace(predictor=finer)
        return bound

    def _crossing(
        self, objective: Objective, origin: Point, side: int, bound: float
    ) -> Point | None:
        room = min(abs(bound - origin.values[self.index]), _FARTHEST * self.size)
        inner, near, low, trend = origin, 0.0, 0.0, side * self.trend
        outer, far, high = None, math.inf, math.inf
        distance = min(self.first, room)
        for trial in range(_TRIALS):
            if near >= room:
                return None
            value = origin.values[self.index] + side * distance
            value = max(value, bound) if side < 0 else min(value, bound)
            point, height = self._height(objective, inner, trend * (distance - near), value)
            if abs(height - 1) < 1e-3:
                return point
            if point is not None and height < 1:
                trend = (point.values - inner.values) / (distance - near)
                inner, near, low = point, distance, height
            else:
                outer, far, high = point, distance, height
            if far == math.inf:
                distance = min(near / max(low, 0.25), room) if trial < 4 else min(2 * near, room)
            elif far - near <= 1e-7 * far:
                return outer
            else:
                share = (1 - low) / (high - low) if trial % 3 < 2 and high < 4 else 0.5
                distance = near + share * (far - near)
        return outer

    def _height(
        self, objective: Objective, inner: Point, move: Array, value: float
    ) -> tuple[Point | None, float]:
        low, high = limits(objective.unknowns)
        # The others follow the valley so far, but stop short of their bounds.
        ahead = np.clip(
            inner.values + move, 0.9 * low + 0.1 * inner.values, 0.9 * high + 0.1 * inner.values
        )
        starts = []
        for values in (ahead, inner.values.copy()):
            values[self.index] = value
            if (start := objective.predictor.point(values)) is not None:
                starts.append(start)
        if not starts:
            return None, math.inf
        start = min(starts, key=lambda start: objective.deviance_at(start))
        others = [j for j in range(len(low)) if j != self.index]
        point, _ = minimise(objective, start, others, 1e-6, slack=20.0)
        added = objective.deviance_at(point) - self.least
        if added < self.lowest:
            self.lowest, self.lowest_at = added, point.values
        return point, math.sqrt(max(added, 0.0) / self.allowed)
