"""A problem seen one step at a time: its quadratic model around a run, and that model's minimum.

A step's inputs are z (states, cumulative flows and budgets spent) and then its controls.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._control.solver import Plan
from epicore._control.transcription import Compiled
from epicore._kernels import core

if TYPE_CHECKING:
    from epicore._kernels.baseline import Members

_NUDGE = 1e-5  # of an input's size, for central differences


class Point(NamedTuple):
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


class Solved(NamedTuple):
    move: Array  # (steps, inputs)
    gains: Array  # (steps, controls, z)
    change: Array  # of the constraints


class Local:
    def __init__(self, plan: Plan, compiled: Compiled, member: "Members | None") -> None:
        self.compiled, self.scale_floor = compiled, plan.scale_floor(compiled)
        self.kernel = core.Stepwise(compiled.kernel, compiled.task, member)
        self.low, self.high, _, self.unit, _ = plan.box
        self.steps, self.size = len(self.low), self.kernel.size
        self.free: Any = self.low < self.high
        self.budgets = sum(kind == "budgets" for kind, _ in compiled.constraints)
        self.limits = len(compiled.constraints) - self.budgets
        self.by_step = self.steps * self.limits
        # How many steps each constraint covers.
        self.spans = np.repeat([1.0, self.steps], [self.by_step, self.budgets])

    def controls(self, point: Point) -> Array:
        return point.inputs[:, self.size :]

    def by_constraint(self, outputs: Array) -> Array:
        spent = outputs[-1, self.size - self.budgets : self.size]
        return np.concatenate([outputs[:, self.size :].ravel(), spent])

    def scales(self, values: Array) -> Array:
        """By constraint: the size of its bounds, or if they are 0 of its values."""
        ends = np.stack([self.compiled.low, self.compiled.high])
        size: Array = np.abs(np.where(np.isfinite(ends), ends, 0.0)).max(axis=0, initial=0.0)
        for own, least in zip(self.compiled.groups().values(), self.scale_floor, strict=True):
            size[own] = size[own].max() or max(np.abs(values[own]).max(), least) or 1.0
        return size

    def roll_out(self, target: Array, gains: Array, low: Array, high: Array) -> Point | None:
        cost, inputs, outputs = self.kernel.roll_out(target, gains, low, high)
        if not math.isfinite(cost):
            return None
        u = inputs[:, self.size :][self.free]
        return Point(cost, self.kernel.magnitude, inputs, u, self.by_constraint(outputs))

    def inside(self, guess: Array) -> Point | None:
        """The guess, moved off its bounds as far as leaves the run sound."""
        target = np.hstack([np.zeros((self.steps, self.size)), guess])
        gains = np.zeros((*guess.shape, self.size))
        for share in (1e-2, 1e-4, 1e-8):
            margin = share * np.minimum(self.unit, self.high - self.low)
            if point := self.roll_out(target, gains, self.low + margin, self.high - margin):
                return point
        return None

    def gradient(self, point: Point, forces: Array) -> Array:
        """Of the Lagrangian, exactly."""
        return self.kernel.expand(point.inputs, forces)[0].copy()

    def expand(self, point: Point, forces: Array) -> Expansion:
        size = np.abs(point.inputs)
        largest = size[:, : self.size].max(axis=0)
        usual = 1e-2 * np.where(largest > 0, largest, largest.max() or 1.0)
        size[:, : self.size] = np.maximum(size[:, : self.size], usual)
        size[:, self.size :] = np.maximum(size[:, self.size :], self.unit) * self.free
        _, jacobian, hessian = self.kernel.expand(point.inputs, forces, _NUDGE * size)
        symmetric = (hessian + hessian.swapaxes(1, 2)) / 2
        return Expansion(jacobian, symmetric, np.zeros(self.size), self.free)

    def stiffened(self, expansion: Expansion, stiffness: Array, moving: Array) -> Expansion:
        """With a spring on each constraint, and the controls that are not `moving` taken out."""
        kept = np.hstack([np.ones((self.steps, self.size), dtype=bool), moving])[:, None, :]
        jacobian = np.where(kept, expansion.jacobian, 0.0)
        hessian = np.where(kept & kept.swapaxes(1, 2), expansion.hessian, 0.0)
        rows = jacobian[:, self.size :]
        springs = stiffness[: self.by_step].reshape(self.steps, 1, self.limits)
        hessian += (rows.swapaxes(1, 2) * springs) @ rows
        end = np.concatenate([np.zeros(self.size - self.budgets), stiffness[self.by_step :]])
        return Expansion(jacobian, hessian, end, moving)

    def solve(self, model: Expansion, curvature: Array, gradient: Array) -> Solved | None:
        """The minimum with more curvature by control, or None if there is none."""
        hessian = model.hessian.copy()
        np.einsum("kii->ki", hessian)[:, self.size :] += np.where(model.moving, curvature, 1.0)
        gradient = np.where(model.moving, gradient, 0.0)
        found = core.newton_step(model.jacobian, hessian, gradient, model.end_curvature)
        if found is None:
            return None
        return Solved(*found, self.by_constraint(np.einsum("kij,kj->ki", model.jacobian, found[0])))
