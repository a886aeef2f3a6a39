"""CasADi's gradient as generated C, and SciPy's L-BFGS-B on top of it."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.optimize import Bounds, minimize

from bench.equations import Plain, Vector
from bench.harness import Array
from bench.native import load_compiled
from bench.peers.symbolic import reverse_function, step_function

MOST_ITERATIONS = 2000


class SingleShooting(NamedTuple):
    """A problem with bounds on its controls, and no other constraint."""

    step: ca.Function  # (state, controls, any inputs) -> (next state, the step's cost)
    x0: Vector
    steps: int
    weights: Array  # the step's length times each control's effort
    bounds: tuple[Array, Array]
    terminal: Vector  # weights on the last state
    inputs: tuple[Array, ...] = ()  # each with a column a step
    wall: float | None = None  # the cost of a run that turns negative

    @staticmethod
    def of_built_in(plain: Plain) -> "SingleShooting":
        # Negative people would pay the search to diverge, so they cost more than doing nothing.
        idle = np.zeros((plain.steps, len(plain.effort)))
        wall = 2 * plain.rollout(idle)[1] if plain.discrete else None
        sizes = plain.steps, plain.h * np.array(plain.effort), (plain.low, plain.high)
        return SingleShooting(step_function(plain), plain.x0, *sizes, plain.terminal, wall=wall)


class Gradient:
    """The cost and its gradient, called through buffers so that nothing is converted."""

    def __init__(self, problem: SingleShooting) -> None:
        self.problem, generator = problem, ca.CodeGenerator("code")
        generator.add(_objective(problem))
        self._function = load_compiled(generator.dump(), lambda path: ca.external("cost", path))
        self._buffer, self._evaluate = self._function.buffer()
        self._u, self._gradient = np.empty((2, problem.steps, len(problem.weights)))
        self._cost = np.empty(1)
        self._buffer.set_arg(0, memoryview(self._u))
        self._buffer.set_res(0, memoryview(self._cost))
        self._buffer.set_res(1, memoryview(self._gradient))

    def __call__(self, u: Array) -> tuple[float, Array]:
        self._u[:] = u
        self._evaluate()
        return self._cost[0], self._gradient


def _objective(problem: SingleShooting) -> ca.Function:
    # Two loops over small functions: differentiating `mapaccum` whole repeats the forward pass at
    # each level of its nesting, and an unrolled graph takes minutes to compile.
    u = ca.MX.sym("u", len(problem.weights), problem.steps)
    x0, terminal = ca.DM(problem.x0), ca.DM(problem.terminal)
    after, costs = problem.step.mapaccum(problem.steps)(x0, u, *problem.inputs)[:2]
    before = ca.horzcat(x0, after[:, :-1])
    backwards = reverse_function(problem.step).mapaccum(problem.steps)
    _, gradient = backwards(terminal, *(each[:, ::-1] for each in (before, u, *problem.inputs)))
    cost = ca.sum2(costs) + ca.dot(terminal, after[:, -1])
    if problem.wall is not None:
        sound = ca.mmin(after) >= 0
        cost, gradient = ca.if_else(sound, cost, problem.wall), ca.if_else(sound, gradient, 0)
    return ca.Function("cost", [u], [cost, gradient[:, ::-1]])


def lbfgsb(gradient: Gradient, good_enough: float) -> Callable[[], Array]:
    """A solve that stops at the first iteration whose cost is `good_enough`."""
    problem = gradient.problem
    scale = np.tile(np.sqrt(np.where(problem.weights > 0, problem.weights, 1)), (problem.steps, 1))
    bounds = Bounds(*((side * scale).ravel() for side in problem.bounds))

    def scaled(z: Array) -> tuple[float, Array]:
        cost, slopes = gradient(z.reshape(scale.shape) / scale)
        return cost, (slopes / scale).ravel()

    def stop_if_done(intermediate_result: dict[str, float]) -> None:
        if intermediate_result["fun"] <= good_enough:
            raise StopIteration

    def solve() -> Array:
        found = minimize(
            scaled,
            np.zeros(scale.size),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            callback=stop_if_done,
            options={"ftol": 0, "gtol": 0, "maxiter": MOST_ITERATIONS},
        )
        return found.x.reshape(scale.shape) / scale

    return solve
