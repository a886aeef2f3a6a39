"""An interior-point Newton method, for the problems that L-BFGS finds too ill-conditioned.

The kernels differentiate each step, solve for Newton's step and roll it out under feedback. This
module sets the barrier weight and the step length.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._control.barrier import TO_BOUNDARY, ElasticWalls, Walls
from epicore._control.subproblem import Expansion, Local, Point

# Barrier weights are shares of one step's cost.
_FIRST_WEIGHT, _LAST_WEIGHT = 1e-2, 1e-15
_FIRST_PRICE = 10.0  # in steps' costs, for breaking a limit by its own size
_MOST_RAISES = 30
_HOPELESS = 1e6  # fines this many times the cost, which still do not mend a constraint
_FITTING_STIFFNESS = 1e8


class Iterate(NamedTuple):
    u: Array
    forces: Array
    cost: float
    weight: float  # of the barrier
    feasible: bool
    hopeless: bool  # no price makes it so


class Newton:
    point: Point
    walls: ElasticWalls
    expansion: Expansion
    worth: float  # of one step's cost, fines included

    def __init__(self, local: Local) -> None:
        self.local = local
        self.bounds = Walls(local.low[local.free], local.high[local.free])
        self.damping = 0.0

    def iterates(self, guess: Array) -> Iterator[Iterate]:
        """Ends when it can do no more; the caller judges each iterate."""
        local = self.local
        if (start := local.inside(guess)) is None:
            return
        self.point, self.worth = start, (start.magnitude or 1.0) / local.steps
        price = _FIRST_PRICE * self.worth * local.spans / local.scales(start.values)
        self.walls = walls = ElasticWalls(local.compiled.low, local.compiled.high, price)
        weight, raises, tries = _FIRST_WEIGHT, 0, 0
        self.worth += walls.fine(start.values) / local.steps
        self.bounds.centre(start.u, weight * self.worth)
        walls.centre(start.values, weight * self.worth)
        while weight >= _LAST_WEIGHT:
            mu = weight * self.worth
            gain, point = self.step(mu), self.point
            fine = walls.fine(point.values)
            hopeless = fine > _HOPELESS * point.magnitude and raises >= 3
            u = local.controls(point)
            yield Iterate(u, walls.dual_force(), point.cost, weight, fine == 0, hopeless)
            tries += 1
            patient = weight > 1e-10 or tries < 10  # further down, rounding keeps a gain in sight
            # A damped step gains little even far from the barrier problem's optimum.
            if patient and gain > mu * (1 if self.damping > weight else 0.1 * local.steps):
                continue
            if not gain:
                walls.centre(point.values, mu)
            if hopeless and weight < 1e-9:
                return
            if not hopeless and raises < _MOST_RAISES and walls.raise_prices(point.values):
                raises += 1
            else:
                weight *= 0.1
            size = (point.magnitude + walls.fine(point.values)) / local.steps
            self.worth, tries = max(size, 0.1 * self.worth), 0

    def candidates(self) -> Iterator[tuple[Array, Array]]:
        """Controls and forces to judge: first with the controls that press on a bound put on it."""
        local, bounds, point = self.local, self.bounds, self.point
        unit = local.unit[local.free][bounds.index]
        pressing = bounds.room(point.u) < unit * np.minimum(bounds.dual * unit / self.worth, 1e-4)
        loose = local.free.copy()
        loose[local.free] = bounds.gather(pressing.astype(np.float64)) == 0
        forces = self.fitted_forces(loose)
        flat, u = point.u.copy(), local.controls(point).copy()
        flat[bounds.index[pressing]] = bounds.bound[pressing]
        u[local.free] = flat
        yield u, forces
        yield local.controls(point), forces
        yield local.controls(point), self.walls.dual_force()

    def fitted_forces(self, loose: Array) -> Array:
        """The multipliers that best cancel the gradient, by least squares. The barrier's own carry
        a rounding error that grows as its weight falls."""
        local, walls, point = self.local, self.walls, self.point
        scale = local.scales(point.values)
        usual = self.worth * local.spans / scale
        active = walls.room(point.values) / scale[walls.index] < np.minimum(
            walls.dual / usual[walls.index], 1e-3
        )
        forces = walls.gather(walls.sign * walls.dual * active)
        stiffness = _FITTING_STIFFNESS * usual / scale * (forces != 0)
        flat = self.expansion._replace(hessian=np.zeros_like(self.expansion.hessian))
        model = local.stiffened(flat, stiffness, loose)
        for _ in range(3 if active.any() else 0):
            gradient = local.gradient(point, forces)
            if solved := local.solve(model, self.worth / local.unit**2, gradient):
                fitted = forces + stiffness * solved.change
                forces = np.where(fitted * forces > 0, fitted, 1e-3 * forces)
        return forces

    def merit(self, point: Point, mu: float) -> float:
        return point.cost + self.bounds.penalty(point.u, mu) + self.walls.penalty(point.values, mu)

    def step(self, mu: float) -> float:
        """Move to a better point and return the gain that was predicted, or 0 if there is none."""
        local, bounds, walls, point = self.local, self.bounds, self.walls, self.point
        self.expansion = local.expand(point, walls.dual_force())
        stiffness = walls.gather(walls.stiffness(point.values, mu))
        model = local.stiffened(self.expansion, stiffness, local.free)
        gradient, curvature = (
            local.gradient(point, walls.force(point.values, mu)),
            np.zeros(local.free.shape),
        )
        gradient[local.free] += bounds.force(point.u, mu)
        curvature[local.free] = bounds.gather(bounds.stiffness(point.u, mu))
        # Where the cost is not convex, add curvature until it is.
        self.damping = self.damping / 4 if self.damping > 1e-14 else 0.0
        usual = self.worth / local.unit**2
        while not (solved := local.solve(model, curvature + self.damping * usual, gradient)):
            self.damping = max(8 * self.damping, 1e-3 * mu / self.worth)
            if self.damping > 1e20:
                return 0.0
        # Feedback may take a control further than planned, but never to its bound.
        u, keep = local.controls(point), (1 - TO_BOUNDARY) / 2
        low = np.where(np.isfinite(local.low), local.low + keep * (u - local.low), -math.inf)
        high = np.where(np.isfinite(local.high), local.high - keep * (local.high - u), math.inf)
        du = solved.move[:, local.size :][local.free]
        slope = float(gradient[local.free] @ du)
        length, merit = bounds.longest_step(point.u, du), self.merit(point, mu)
        noise = 1e-13 * (point.magnitude + abs(merit))
        while length > 1e-10 and slope < 0:
            trial = local.roll_out(point.inputs + length * solved.move, solved.gains, low, high)
            if trial and self.merit(trial, mu) <= merit + 1e-4 * length * slope + noise:
                bounds.follow(point.u, du, mu)
                walls.follow(point.values, solved.change, mu)
                self.point = trial
                return -slope
            length /= 2
        return 0.0
