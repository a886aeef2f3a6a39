"""Contenders for one solve. Each answers with its controls' cost under the peers' equations."""

from functools import cached_property, partial

import numpy as np

import epicore as ec
from bench.equations import Plain
from bench.harness import Array, Contender, timed
from bench.peers import compiled
from bench.peers.ipopt import Ipopt
from bench.peers.sweep import sweep

GAP = 1e-6  # how near to the optimal cost, and to a limit, a solve must come


class Optimisers:
    """The peers are told the optimal cost, and stop at their first iterate within GAP of it."""

    def __init__(self, problem: ec.Problem) -> None:
        self.problem, self.plain = problem, Plain(problem)
        self._optimum = ec.solve(problem).cost
        self._good_enough = self._optimum + 0.999 * GAP * abs(self._optimum)

    def _cost(self, u: Array) -> float:
        x, cost = self.plain.rollout(u)
        feasible = (x[1:] <= np.multiply(self.plain.caps, 1 + GAP)).all() and x.min() >= 0
        return cost if feasible else np.inf

    def _will_do(self, u: Array) -> bool:
        return self._cost(u) <= self._good_enough

    def ours(self, problem: ec.Problem | None = None, **settings: float) -> Contender:
        solve = partial(ec.solve, problem or self.problem, **settings)
        return Contender("solve", solve, lambda best: self._cost(best.u))

    def loosest_tol(self) -> float:
        """The `tol` that stops us as early as the peers are stopped."""
        ladder = np.logspace(0, -6, 25).tolist()
        return next(tol for tol in ladder if self._will_do(ec.solve(self.problem, tol=tol).u))

    @cached_property
    def gradient(self) -> tuple[compiled.Gradient, float]:
        """CasADi's compiled gradient, and the seconds that it took to make."""
        return timed(lambda: compiled.Gradient(compiled.SingleShooting.of_built_in(self.plain)))

    def lbfgsb(self) -> Contender:
        gradient, setup = self.gradient
        solve = compiled.lbfgsb(gradient, self._good_enough)
        return Contender("compiled CasADi, L-BFGS-B", solve, self._cost, setup)

    def ipopt(self) -> Contender:
        peer, setup = timed(partial(Ipopt, self.plain))
        return Contender("CasADi, IPOPT", peer.earliest(self._will_do), self._cost, setup)

    def sweep(self) -> Contender:
        return Contender("NumPy sweep", partial(sweep, self.plain, self._good_enough), self._cost)
