"""CasADi with IPOPT: scaled multiple shooting, with the exact Hessian."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from bench.equations import Plain
from bench.harness import Array
from bench.peers.symbolic import step_function

MOST_ITERATIONS = 100

# The steady level of the guess, and IPOPT's settings: the quickest of those tried. A small
# `bound_push` keeps tiny states where the guess puts them; severity-covid fails without it.
_USUAL_TUNING = 0.0, {"mu_strategy": "adaptive"}
_TUNING = {
    "severity-covid": (0.3, {"mu_strategy": "adaptive", "bound_push": 1e-9}),
    "multi-strain": (0.3, {"mu_init": 1e-3, "bound_push": 1e-9}),
}


class Ipopt:
    def __init__(self, plain: Plain) -> None:
        level, self._settings = _TUNING.get(plain.name, _USUAL_TUNING)
        self._controls = len(plain.effort)
        # The run with no control gives each state and the cost a scale.
        free_run, free_cost = plain.rollout(np.zeros((plain.steps, self._controls)))
        size = free_run.max(axis=0)
        unknowns = ca.SX.sym("unknowns", self._controls + len(size), plain.steps)
        u, x = unknowns[: self._controls, :], ca.diag(size) @ unknowns[self._controls :, :]
        before = ca.horzcat(ca.DM(plain.x0), x[:, :-1])
        after, costs = step_function(plain).map(plain.steps)(before, u)
        cost = ca.sum2(costs) + ca.dot(ca.DM(plain.terminal), x[:, -1])
        self._nlp = {
            "x": ca.vec(unknowns),
            "f": cost * (plain.steps / abs(free_cost)),
            "g": ca.vec(ca.diag(1 / size) @ (after - x)),
        }
        steady = np.full((plain.steps, self._controls), level)
        guess = np.hstack([steady, plain.rollout(steady)[0][1:] / size])
        self._arguments = {
            "x0": ca.DM(guess.ravel()),
            "lbx": ca.DM(np.tile([*plain.low, *np.zeros_like(size)], plain.steps)),
            "ubx": ca.DM(np.tile([*plain.high, *(plain.caps / size)], plain.steps)),
            "lbg": 0,
            "ubg": 0,
        }
        self._shape = guess.shape
        first = ca.nlpsol("ipopt", "ipopt", self._nlp)
        self._derivatives = {name: first.get_function(name) for name in first.get_function()}

    def earliest(self, will_do: Callable[[Array], bool]) -> Callable[[], Array]:
        """A solve cut off at the first iterate whose controls will do, as found in a trial."""
        watch = _Watch(self._nlp["x"].numel(), lambda x: will_do(self._controls_in(x)))
        self._solver(MOST_ITERATIONS, iteration_callback=watch)()
        return self._solver(watch.iteration)

    def _solver(self, iterations: int, **options: Any) -> Callable[[], Array]:
        settings = {"print_level": 0, "sb": "yes", "tol": 1e-12, "max_iter": iterations}
        options |= {"ipopt": settings | self._settings, "print_time": False}
        solver = ca.nlpsol("ipopt", "ipopt", self._nlp, options | {"cache": self._derivatives})
        return lambda: self._controls_in(solver(**self._arguments)["x"])

    def _controls_in(self, unknowns: ca.DM) -> Array:
        return unknowns.full().reshape(self._shape)[:, : self._controls]


class _Watch(ca.Callback):
    """Counts IPOPT's iterations, and stops it once `done` holds of the unknowns."""

    def __init__(self, unknowns: int, done: Callable[[ca.DM], bool]) -> None:
        super().__init__()
        self._unknowns, self._done, self.iteration = unknowns, done, -1
        self.construct("watch")

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return (
            ca.Sparsity.dense(self._unknowns, 1)
            if ca.nlpsol_out(index) == "x"
            else ca.Sparsity(0, 0)
        )

    def eval(self, iterate: list[ca.DM]) -> list[int]:
        self.iteration += 1
        return [int(self._done(iterate[0]))]
