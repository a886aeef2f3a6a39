"""CasADi's gradient as generated C, and SciPy's L-BFGS-B on top of it."""

from collections.abc import Callable

import casadi as ca
import numpy as np
from scipy.optimize import Bounds, minimize

from bench.equations import Plain
from bench.harness import Array
from bench.native import load_compiled
from bench.peers.symbolic import reverse_function, step_function

MOST_ITERATIONS = 2000


class Gradient:
    """The cost and its gradient, called through buffers so that nothing is converted."""

    def __init__(self, plain: Plain) -> None:
        generator = ca.CodeGenerator("code")
        generator.add(_objective(plain))
        self._function = load_compiled(generator.dump(), lambda path: ca.external("cost", path))
        self._buffer, self._evaluate = self._function.buffer()
        self._u, self._gradient = np.empty((2, plain.steps, len(plain.effort)))
        self._cost = np.empty(1)
        self._buffer.set_arg(0, memoryview(self._u))
        self._buffer.set_res(0, memoryview(self._cost))
        self._buffer.set_res(1, memoryview(self._gradient))

    def __call__(self, u: Array) -> tuple[float, Array]:
        self._u[:] = u
        self._evaluate()
        return self._cost[0], self._gradient


def _objective(plain: Plain) -> ca.Function:
    # Two loops over small functions: differentiating `mapaccum` whole repeats the forward pass at
    # each level of its nesting, and an unrolled graph takes minutes to compile.
    u = ca.MX.sym("u", len(plain.effort), plain.steps)
    x0, terminal = ca.DM(plain.x0), ca.DM(plain.terminal)
    after, costs = step_function(plain).mapaccum(plain.steps)(x0, u)
    before = ca.horzcat(x0, after[:, :-1])
    backwards = reverse_function(plain).mapaccum(plain.steps)
    _, gradient = backwards(terminal, before[:, ::-1], u[:, ::-1])
    cost = ca.sum2(costs) + ca.dot(terminal, after[:, -1])
    if plain.discrete:
        # Negative people would pay the search to diverge, so they cost more than doing nothing.
        wall = 2 * plain.rollout(np.zeros(u.shape).T)[1]
        sound = ca.mmin(after) >= 0
        cost, gradient = ca.if_else(sound, cost, wall), ca.if_else(sound, gradient, 0)
    return ca.Function("cost", [u], [cost, gradient[:, ::-1]])


def lbfgsb(plain: Plain, gradient: Gradient, good_enough: float) -> Callable[[], Array]:
    """A solve that stops at the first iteration whose cost is `good_enough`."""
    scale = np.tile(np.sqrt(plain.h * np.array(plain.effort)), (plain.steps, 1))
    bounds = Bounds((plain.low * scale).ravel(), (plain.high * scale).ravel())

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
