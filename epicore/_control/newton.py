"""An interior-point Newton method, for the problems that L-BFGS finds too ill-conditioned.

The kernels differentiate each step, solve for Newton's step and roll it out under feedback. This
module sets the barrier parameter, by the monotone rule of Fiacco and McCormick, and the step
length, by Armijo's backtracking on a merit function (Nocedal and Wright, 2006, chapters 19 and 3,
doi 10.1007/978-0-387-40065-5).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._control.barrier import FRACTION_TO_BOUNDARY, Barrier, ElasticBarrier
from epicore._control.subproblem import Expansion, Subproblem, Trajectory

# The barrier parameter mu, as a share of one step's cost.
_FIRST_MU, _LAST_MU, _MU_FACTOR = 1e-2, 1e-15, 0.1
# Below this mu, rounding always predicts a decrease, so the iterations at each mu are limited.
_ROUNDING_MU, _MOST_TRIES = 1e-10, 10
_CENTRED = 0.1  # mu falls once the predicted decrease is under this share of mu for each step

_FIRST_PENALTY = 10.0  # in steps' costs, for violating a limit by its own size
_MOST_RAISES = 30
# A problem is infeasible if, after so many raises, the penalty term is so many times the cost.
_INFEASIBLE_RAISES, _INFEASIBLE_RATIO, _INFEASIBLE_MU = 3, 1e6, 1e-9

# Curvature that is added where the cost is not convex, as in IPOPT's inertia correction.
_DAMPING_UP, _DAMPING_DOWN, _FIRST_DAMPING = 8, 4, 1e-3
_LEAST_DAMPING, _MOST_DAMPING = 1e-14, 1e20
_ARMIJO, _SHORTEST_STEP, _MERIT_ROUNDING = 1e-4, 1e-10, 1e-13

# A bound or a constraint is active if its margin, as a share of its scale, is under these.
_ACTIVE_BOUND, _ACTIVE_CONSTRAINT = 1e-4, 1e-3
_FITTING_CURVATURE, _FITTING_ROUNDS = 1e8, 3  # of the least squares for the multipliers
_WRONG_SIGN_FACTOR = 1e-3  # on a multiplier that the least squares would take through 0


class Iterate(NamedTuple):
    u: Array
    multipliers: Array
    cost: float
    relative_mu: float
    feasible: bool
    infeasible: bool  # no weight on the penalty term makes it feasible


class Newton:
    point: Trajectory
    constraints: ElasticBarrier
    expansion: Expansion
    step_cost: float  # the size of one step's cost, with the penalty term

    def __init__(self, subproblem: Subproblem, penalty_factor: float) -> None:
        self.subproblem, self.first_penalty = subproblem, penalty_factor * _FIRST_PENALTY
        self.bounds = Barrier(subproblem.low[subproblem.free], subproblem.high[subproblem.free])
        self.damping = 0.0

    def iterates(self, guess: Array) -> Iterator[Iterate]:
        """Ends when it can do no more; the caller judges each iterate."""
        subproblem = self.subproblem
        if (start := subproblem.inside(guess)) is None:
            return
        self.point, self.step_cost = start, (start.magnitude or 1.0) / subproblem.steps
        weight = (
            self.first_penalty * self.step_cost * subproblem.spans / subproblem.scales(start.values)
        )
        self.constraints = constraints = ElasticBarrier(
            subproblem.transcription.low, subproblem.transcription.high, weight
        )
        relative_mu, raises, tries = _FIRST_MU, 0, 0
        self.step_cost += constraints.penalty(start.values) / subproblem.steps
        self.bounds.centre(start.u, relative_mu * self.step_cost)
        constraints.centre(start.values, relative_mu * self.step_cost)
        while relative_mu >= _LAST_MU:
            mu = relative_mu * self.step_cost
            decrease, point = self.step(mu), self.point
            penalty = constraints.penalty(point.values)
            infeasible = (
                penalty > _INFEASIBLE_RATIO * point.magnitude and raises >= _INFEASIBLE_RAISES
            )
            u = subproblem.controls(point)
            yield Iterate(
                u, constraints.multipliers(), point.cost, relative_mu, penalty == 0, infeasible
            )
            tries += 1
            patient = relative_mu > _ROUNDING_MU or tries < _MOST_TRIES
            # A damped step decreases the merit little even far from the barrier problem's optimum.
            if patient and decrease > mu * (
                1 if self.damping > relative_mu else _CENTRED * subproblem.steps
            ):
                continue
            if not decrease:
                constraints.centre(point.values, mu)
            if infeasible and relative_mu < _INFEASIBLE_MU:
                return
            if not infeasible and raises < _MOST_RAISES and constraints.raise_weights(point.values):
                raises += 1
            else:
                relative_mu *= _MU_FACTOR
            size = (point.magnitude + constraints.penalty(point.values)) / subproblem.steps
            self.step_cost, tries = max(size, 0.1 * self.step_cost), 0

    def candidates(self) -> Iterator[tuple[Array, Array]]:
        """Controls and multipliers to judge: first with each active bound met exactly."""
        subproblem, bounds, point = self.subproblem, self.bounds, self.point
        unit = subproblem.unit[subproblem.free][bounds.index]
        active = bounds.margin(point.u) < unit * np.minimum(
            bounds.dual * unit / self.step_cost, _ACTIVE_BOUND
        )
        inactive = subproblem.free.copy()
        inactive[subproblem.free] = bounds.gather(active.astype(np.float64)) == 0
        multipliers = self.least_squares_multipliers(inactive)
        flat, u = point.u.copy(), subproblem.controls(point).copy()
        flat[bounds.index[active]] = bounds.bound[active]
        u[subproblem.free] = flat
        yield u, multipliers
        yield subproblem.controls(point), multipliers
        yield subproblem.controls(point), self.constraints.multipliers()

    def least_squares_multipliers(self, inactive: Array) -> Array:
        """The multipliers that best cancel the gradient, by least squares. The barrier's own carry
        a rounding error that grows as mu falls."""
        subproblem, constraints, point = self.subproblem, self.constraints, self.point
        scale = subproblem.scales(point.values)
        usual = self.step_cost * subproblem.spans / scale
        active = constraints.margin(point.values) / scale[constraints.index] < np.minimum(
            constraints.dual / usual[constraints.index], _ACTIVE_CONSTRAINT
        )
        multipliers = constraints.gather(constraints.sign * constraints.dual * active)
        sigma = _FITTING_CURVATURE * usual / scale * (multipliers != 0)
        flat = self.expansion._replace(hessian=np.zeros_like(self.expansion.hessian))
        model = subproblem.with_curvature(flat, sigma, inactive)
        for _ in range(_FITTING_ROUNDS if active.any() else 0):
            gradient = subproblem.gradient(point, multipliers)
            if direction := subproblem.solve(model, self.step_cost / subproblem.unit**2, gradient):
                fitted = multipliers + sigma * direction.change
                multipliers = np.where(
                    fitted * multipliers > 0, fitted, _WRONG_SIGN_FACTOR * multipliers
                )
        return multipliers

    def merit(self, point: Trajectory, mu: float) -> float:
        return (
            point.cost + self.bounds.value(point.u, mu) + self.constraints.value(point.values, mu)
        )

    def step(self, mu: float) -> float:
        """Move to a better point and return the predicted decrease, or 0 if there is none."""
        subproblem, bounds, constraints, point = (
            self.subproblem,
            self.bounds,
            self.constraints,
            self.point,
        )
        self.expansion = subproblem.expand(point, constraints.multipliers())
        sigma = constraints.gather(constraints.curvature(point.values, mu))
        model = subproblem.with_curvature(self.expansion, sigma, subproblem.free)
        gradient, curvature = (
            subproblem.gradient(point, constraints.gradient(point.values, mu)),
            np.zeros(subproblem.free.shape),
        )
        gradient[subproblem.free] += bounds.gradient(point.u, mu)
        curvature[subproblem.free] = bounds.gather(bounds.curvature(point.u, mu))
        # Where the cost is not convex, add curvature until it is.
        self.damping = self.damping / _DAMPING_DOWN if self.damping > _LEAST_DAMPING else 0.0
        usual = self.step_cost / subproblem.unit**2
        while not (
            direction := subproblem.solve(model, curvature + self.damping * usual, gradient)
        ):
            self.damping = max(_DAMPING_UP * self.damping, _FIRST_DAMPING * mu / self.step_cost)
            if self.damping > _MOST_DAMPING:
                return 0.0
        # Feedback may take a control further than planned, but never to its bound.
        u, keep = subproblem.controls(point), (1 - FRACTION_TO_BOUNDARY) / 2
        low = np.where(
            np.isfinite(subproblem.low), subproblem.low + keep * (u - subproblem.low), -math.inf
        )
        high = np.where(
            np.isfinite(subproblem.high), subproblem.high - keep * (subproblem.high - u), math.inf
        )
        du = direction.move[:, subproblem.size :][subproblem.free]
        slope = float(gradient[subproblem.free] @ du)
        length, merit = bounds.longest_step(point.u, du), self.merit(point, mu)
        noise = _MERIT_ROUNDING * (point.magnitude + abs(merit))
        while length > _SHORTEST_STEP and slope < 0:
            trial = subproblem.roll_out(
                point.inputs + length * direction.move, direction.gains, low, high
            )
            if trial and self.merit(trial, mu) <= merit + _ARMIJO * length * slope + noise:
                bounds.update_duals(point.u, du, mu)
                constraints.update_duals(point.values, direction.change, mu)
                self.point = trial
                return -slope
            length /= 2
        return 0.0
