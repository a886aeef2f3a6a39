"""CasADi with IPOPT: scaled multiple shooting, with the exact Hessian."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from bench.equations import Plain
from bench.harness import Array
from bench.peers.symbolic import step_function

MOST_ITERATIONS = 300
BARRIER_RULES = ("adaptive", "monotone")


class Ipopt:
    def __init__(self, plain: Plain) -> None:
        # The guess is the run with no control, which also gives each state and the cost a scale.
        self._controls = len(plain.effort)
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
        floors = np.full(len(size), 0.0 if plain.discrete else -np.inf)
        guess = np.hstack([np.zeros((plain.steps, self._controls)), free_run[1:] / size])
        self._arguments = {
            "x0": ca.DM(guess.ravel()),
            "lbx": ca.DM(np.tile([*plain.low, *floors], plain.steps)),
            "ubx": ca.DM(np.tile([*plain.high, *(plain.caps / size)], plain.steps)),
            "lbg": 0,
            "ubg": 0,
        }
        self._shape = guess.shape
        first = ca.nlpsol("ipopt", "ipopt", self._nlp)
        self._derivatives = {name: first.get_function(name) for name in first.get_function()}

    def solver(self, barrier_rule: str, iterations: int, **options: Any) -> Callable[[], Array]:
        settings = {"print_level": 0, "sb": "yes", "tol": 1e-12}
        settings |= {"max_iter": iterations, "mu_strategy": barrier_rule}
        options |= {"ipopt": settings, "print_time": False, "cache": self._derivatives}
        solver = ca.nlpsol("ipopt", "ipopt", self._nlp, options)
        return lambda: self._controls_in(solver(**self._arguments)["x"])

    def earliest_stop(self, will_do: Callable[[Array], bool]) -> tuple[str, int]:
        """The barrier rule that is first to reach controls that will do, and its iterations."""
        best = BARRIER_RULES[0], MOST_ITERATIONS
        for rule in BARRIER_RULES:
            watch = _Watch(self._nlp["x"].numel(), lambda x: will_do(self._controls_in(x)))
            self.solver(rule, best[1], iteration_callback=watch)()
            if watch.iteration < best[1]:
                best = rule, watch.iteration
        return best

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
