"""An interior-point Newton method, for the problems that L-BFGS finds too ill-conditioned.

The kernels differentiate each step, solve for Newton's step and roll it out under feedback. This
module sets the barrier weight and the step length.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epicore._barrier import TO_BOUNDARY, ElasticWalls, Walls
from epicore._checks import Array
from epicore._kernels import core
from epicore._task import Compiled

if TYPE_CHECKING:
    from epicore._kernels.baseline import Members

# Barrier weights are shares of one step's cost.
_FIRST_WEIGHT, _LAST_WEIGHT = 1e-2, 1e-15
_FIRST_PRICE = 10.0
_MOST_RAISES = 30
_HOPELESS = 1e6  # fines this many times the cost, which still do not mend a constraint
_NUDGE = 1e-5


class Iterate(NamedTuple):
    choices: tuple[tuple[Array, Array], ...]  # controls and forces: tidied, then as they are
    cost: float
    weight: float  # of the barrier
    infeasible: bool


class _Point(NamedTuple):
    cost: float
    magnitude: float
    inputs: Array  # (steps, z + controls)
    u: Array  # of the free controls, flat
    values: Array  # of the constraints


class Newton:
    def __init__(self, compiled: Compiled, box: Array, member: "Members | None") -> None:
        self.compiled = compiled
        self.local = core.Stepwise(compiled.kernel, compiled.task, member)
        self.low, self.high, _, self.unit, self.guess = box
        self.steps, self.size = len(self.low), self.local.size
        self.free = self.low < self.high
        self.budgets = sum(kind == "budgets" for kind, _ in compiled.constraints)
        self.limits = len(compiled.constraints) - self.budgets
        self.bounds = Walls(self.low[self.free], self.high[self.free])
        self.damping = 0.0

    def iterates(self) -> Iterator[Iterate]:
        """Ends when it can do no more; the caller judges each iterate."""
        point = self.inside()
        if point is None:
            return
        worth = (point.magnitude or 1.0) / self.steps
        rows = np.repeat([1.0, self.steps], [self.steps * self.limits, self.budgets])
        price = _FIRST_PRICE * worth * rows / self.scales(point.values)
        self.walls = ElasticWalls(self.compiled.low, self.compiled.high, price)
        weight, raises, tries = _FIRST_WEIGHT, 0, 0
        worth += self.walls.fine(point.values) / self.steps
        self.bounds.centre(point.u, weight * worth)
        self.walls.centre(point.values, weight * worth)
        while weight >= _LAST_WEIGHT:
            mu = weight * worth
            moved, gain = self.step(point, mu, worth)
            point = moved or point
            fine = self.walls.fine(point.values)
            hopeless = fine > _HOPELESS * point.magnitude and raises >= 3
            yield self.iterate(point, weight, worth, hopeless)
            # A damped step gains little even far from the barrier problem's optimum.
            enough = mu * (1 if self.damping > weight else 0.1 * self.steps)
            tries += 1
            patient = (
                weight > 1e-10 or tries < 10
            )  # further down, rounding may keep a gain in sight
            if moved is not None and patient and gain > enough:
                continue
            tries = 0
            if hopeless and weight < 1e-9:
                return
            if not hopeless and raises < _MOST_RAISES and self.walls.raise_prices(point.values, mu):
                raises += 1
            else:
                weight *= 0.1
            size = (point.magnitude + self.walls.fine(point.values)) / self.steps
            worth = max(size, 0.1 * worth)

    def iterate(self, point: _Point, weight: float, worth: float, hopeless: bool) -> Iterate:
        """With the controls that press on a bound put on it, and no force far from a constraint."""
        bounds, walls = self.bounds, self.walls
        unit = self.unit[self.free][bounds.index]
        pressing = bounds.room(point.u) < unit * np.minimum(bounds.dual * unit / worth, 1e-4)
        flat, u = point.u.copy(), self.full(point).copy()
        flat[bounds.index[pressing]] = bounds.bound[pressing]
        u[self.free] = flat
        near = walls.room(point.values) < 1e-3 * self.scales(point.values)[walls.index]
        forces = walls.gather(walls.sign * walls.dual * near)
        choices = (u, forces), (self.full(point), walls.dual_force())
        return Iterate(choices, point.cost, weight, hopeless)

    def inside(self) -> _Point | None:
        """The guess, moved off its bounds as far as leaves the run sound."""
        target = np.zeros((self.steps, self.size + self.low.shape[1]))
        gains = np.zeros((*self.low.shape, self.size))
        for share in (1e-2, 1e-4, 1e-8):
            margin = share * np.minimum(self.unit, self.high - self.low)
            target[:, self.size :] = self.guess
            if point := self.roll_out(target, gains, self.low + margin, self.high - margin):
                return point
        return None

    def full(self, point: _Point) -> Array:
        return point.inputs[:, self.size :]

    def by_constraint(self, outputs: Array) -> Array:
        spent = outputs[-1, self.size - self.budgets : self.size]
        return np.concatenate([outputs[:, self.size :].ravel(), spent])

    def scales(self, values: Array) -> Array:
        ends = np.stack([self.compiled.low, self.compiled.high])
        size = np.abs(np.where(np.isfinite(ends), ends, 0.0)).max(axis=0, initial=0.0)
        size = np.where(size > 0, size, np.abs(values))
        by_step = size[: self.steps * self.limits].reshape(self.steps, self.limits)
        by_step[:] = by_step.max(axis=0)
        return np.where(size > 0, size, 1.0)

    def roll_out(self, target: Array, gains: Array, low: Array, high: Array) -> _Point | None:
        cost, inputs, outputs = self.local.roll_out(target, gains, low, high)
        if not math.isfinite(cost):
            return None
        u = inputs[:, self.size :][self.free]
        return _Point(cost, self.local.magnitude, inputs, u, self.by_constraint(outputs))

    def merit(self, point: _Point, mu: float) -> float:
        return point.cost + self.bounds.penalty(point.u, mu) + self.walls.penalty(point.values, mu)

    def nudges(self, point: _Point) -> Array:
        size = np.abs(point.inputs)
        largest = size[:, : self.size].max(axis=0)
        usual = 1e-2 * np.where(largest > 0, largest, largest.max() or 1.0)
        size[:, : self.size] = np.maximum(size[:, : self.size], usual)
        size[:, self.size :] = np.maximum(size[:, self.size :], self.unit) * self.free
        return _NUDGE * size

    def direction(
        self, point: _Point, mu: float, worth: float
    ) -> tuple[Array, Array, Array, float] | None:
        """The move of each step's inputs, its feedback, the constraints' change, and the slope."""
        size, by_step = self.size, self.steps * self.limits
        _, jacobian, hessian = self.local.expand(
            point.inputs, self.walls.dual_force(), self.nudges(point)
        )
        gradient = self.local.expand(point.inputs, self.walls.force(point.values, mu))[0]
        gradient = np.where(self.free, gradient, 0.0)
        gradient[self.free] += self.bounds.force(point.u, mu)
        stiffness = self.walls.gather(self.walls.stiffness(point.values, mu))
        rows = jacobian[:, size:]
        hessian[:, size:] *= self.free[:, :, None]
        hessian = (hessian + hessian.swapaxes(1, 2)) / 2
        hessian += (
            rows.swapaxes(1, 2) * stiffness[:by_step].reshape(self.steps, 1, self.limits)
        ) @ rows
        end = np.concatenate([np.zeros(size - self.budgets), stiffness[by_step:]])
        diagonal = np.einsum("kii->ki", hessian)[:, size:]
        diagonal[self.free] += self.bounds.gather(self.bounds.stiffness(point.u, mu))
        diagonal[~self.free] = 1.0
        undamped = diagonal.copy()
        # Where the cost is not convex, add curvature until it is.
        self.damping = self.damping / 4 if self.damping > 1e-14 else 0.0
        while True:
            diagonal[:] = undamped + self.damping * worth / self.unit**2
            if (solved := core.newton_step(jacobian, hessian, gradient, end)) is not None:
                break
            self.damping = max(self.damping * 8, 1e-3 * mu / worth)
            if self.damping > 1e20:
                return None
        move, gains = solved
        change = self.by_constraint(np.einsum("kij,kj->ki", jacobian, move))
        return move, gains, change, float((gradient * move[:, size:]).sum())

    def step(self, point: _Point, mu: float, worth: float) -> tuple[_Point | None, float]:
        """The next point, or None if there is no better, and the gain that was predicted."""
        if (found := self.direction(point, mu, worth)) is None:
            return None, 0.0
        move, gains, change, slope = found
        u, du = self.full(point), move[:, self.size :][self.free]
        # Feedback may take a control further than planned, but never to its bound.
        keep = (1 - TO_BOUNDARY) / 2
        low = np.where(np.isfinite(self.low), self.low + keep * (u - self.low), -math.inf)
        high = np.where(np.isfinite(self.high), self.high - keep * (self.high - u), math.inf)
        length, merit = self.bounds.longest_step(point.u, du), self.merit(point, mu)
        noise = 1e-13 * (point.magnitude + abs(merit))
        while length > 1e-10 and slope < 0:
            trial = self.roll_out(point.inputs + length * move, gains, low, high)
            if trial and self.merit(trial, mu) <= merit + 1e-4 * length * slope + noise:
                self.bounds.follow(point.u, du, mu)
                self.walls.follow(point.values, change, mu)
                return trial, -slope
            length /= 2
        return None, 0.0
