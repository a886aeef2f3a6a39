"""The linear-quadratic subproblem of Newton's method: the problem's model around a trajectory.

The kernel finds its minimum by a Riccati recursion (Dunn and Bertsekas, 1989,
doi 10.1007/BF00940728). A step's inputs are z (states, cumulative flows and budgets spent) and
then its controls.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._control.solver import Solver
from epicore._control.transcription import Transcription
from epicore._kernels import core

if TYPE_CHECKING:
    from epicore._kernels.core import Members

_DIFFERENCE_STEP = 1e-5  # of an input's size, for the Hessians' central differences
_LEAST_SIZE = 1e-2  # of a state's largest value: its size where it is nearer to 0
_BOUND_PUSHES = (1e-2, 1e-4, 1e-8)  # how far a guess is moved off its bounds, in its units


class Trajectory(NamedTuple):
    cost: float
    magnitude: float
    inputs: Array  # (steps, inputs)
    u: Array  # of the free controls, flat
    values: Array  # of the constraints


class Expansion(NamedTuple):
    jacobian: Array  # (steps, z + limits, inputs)
    hessian: Array  # (steps, inputs, inputs)
    end_curvature: Array  # (z,)
    moving: Array  # (steps, controls), of bool


class Direction(NamedTuple):
    move: Array  # (steps, inputs)
    gains: Array  # (steps, controls, z)
    change: Array  # of the constraints


class Subproblem:
    def __init__(
        self, solver: Solver, transcription: Transcription, member: "Members | None"
    ) -> None:
        self.transcription, self.group_scales = transcription, solver.group_scales(transcription)
        self.kernel = core.Stepwise(transcription.kernel, transcription.nlp, member)
        self.low, self.high, _, self.unit, _ = solver.box
        self.steps, self.size = len(self.low), self.kernel.size
        self.free: Any = self.low < self.high
        self.budgets = sum(kind == "budgets" for kind, _ in transcription.constraints)
        self.limits = len(transcription.constraints) - self.budgets
        self.by_step = self.steps * self.limits
        # How many steps each constraint covers.
        self.spans = np.repeat([1.0, self.steps], [self.by_step, self.budgets])

    def controls(self, point: Trajectory) -> Array:
        return point.inputs[:, self.size :]

    def by_constraint(self, outputs: Array) -> Array:
        spent = outputs[-1, self.size - self.budgets : self.size]
        return np.concatenate([outputs[:, self.size :].ravel(), spent])

    def scales(self, values: Array) -> Array:
        return core.constraint_scales(self.transcription.nlp, values, self.group_scales)

    def roll_out(self, target: Array, gains: Array, low: Array, high: Array) -> Trajectory | None:
        cost, inputs, outputs = self.kernel.roll_out(target, gains, low, high)
        if not math.isfinite(cost):
            return None
        u = inputs[:, self.size :][self.free]
        return Trajectory(cost, self.kernel.magnitude, inputs, u, self.by_constraint(outputs))

    def inside(self, guess: Array) -> Trajectory | None:
        """The guess, moved off its bounds as far as leaves the run sound."""
        target = np.hstack([np.zeros((self.steps, self.size)), guess])
        gains = np.zeros((*guess.shape, self.size))
        for share in _BOUND_PUSHES:
            margin = share * np.minimum(self.unit, self.high - self.low)
            if point := self.roll_out(target, gains, self.low + margin, self.high - margin):
                return point
        return None

    def gradient(self, point: Trajectory, multipliers: Array) -> Array:
        """Of the Lagrangian, exactly."""
        return self.kernel.expand(point.inputs, multipliers)[0].copy()

    def expand(self, point: Trajectory, multipliers: Array) -> Expansion:
        size = np.abs(point.inputs)
        largest = size[:, : self.size].max(axis=0)
        usual = _LEAST_SIZE * np.where(largest > 0, largest, largest.max() or 1.0)
        size[:, : self.size] = np.maximum(size[:, : self.size], usual)
        size[:, self.size :] = np.maximum(size[:, self.size :], self.unit) * self.free
        _, jacobian, hessian = self.kernel.expand(
            point.inputs, multipliers, _DIFFERENCE_STEP * size
        )
        symmetric = (hessian + hessian.swapaxes(1, 2)) / 2
        return Expansion(jacobian, symmetric, np.zeros(self.size), self.free)

    def with_curvature(self, expansion: Expansion, sigma: Array, moving: Array) -> Expansion:
        """With each constraint's curvature, and without the controls that are not `moving`."""
        kept = np.hstack([np.ones((self.steps, self.size), dtype=bool), moving])[:, None, :]
        jacobian = np.where(kept, expansion.jacobian, 0.0)
        hessian = np.where(kept & kept.swapaxes(1, 2), expansion.hessian, 0.0)
        rows = jacobian[:, self.size :]
        by_limit = sigma[: self.by_step].reshape(self.steps, 1, self.limits)
        hessian += (rows.swapaxes(1, 2) * by_limit) @ rows
        end = np.concatenate([np.zeros(self.size - self.budgets), sigma[self.by_step :]])
        return Expansion(jacobian, hessian, end, moving)

    def solve(self, model: Expansion, curvature: Array, gradient: Array) -> Direction | None:
        """The minimum with more curvature by control, or None if there is none."""
        hessian = model.hessian.copy()
        np.einsum("kii->ki", hessian)[:, self.size :] += np.where(model.moving, curvature, 1.0)
        gradient = np.where(model.moving, gradient, 0.0)
        found = core.newton_step(model.jacobian, hessian, gradient, model.end_curvature)
        if found is None:
            return None
        return Direction(
            *found, self.by_constraint(np.einsum("kij,kj->ki", model.jacobian, found[0]))
        )
