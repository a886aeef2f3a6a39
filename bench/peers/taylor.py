"""Ensembles by heyoka's Taylor method, compiled, with a member in each vector lane.

Biscani and Izzo, 2021, doi 10.1093/mnras/stab1032.
"""

from collections.abc import Callable

import heyoka as hy
import numpy as np

from bench.equations import Equations, Vector
from bench.harness import Array


def ensemble(
    rhs: Equations, x0: Vector, u: Vector, shared: Vector, horizon: float, tol: float
) -> Callable[[Array], Array]:
    """For a multiple of the lanes' count of members."""
    x = hy.make_vars(*(f"x{i}" for i in range(len(x0))))
    lanes = 2 * hy.recommended_simd_size()  # which halves the calls from Python
    start = np.repeat(np.array(x0)[:, None], lanes, axis=1)
    slopes = map(hy.expression, rhs(x, u, hy.par[0], *shared))
    system = list(zip(x, slopes, strict=True))
    taylor = hy.taylor_adaptive_batch(system, start.copy(), tol=tol, fast_math=True)
    state, pars = taylor.state, taylor.pars

    def finals(values: Array) -> Array:
        result = np.empty((len(values), len(x0)))
        for first in range(0, len(values), lanes):
            state[:], pars[0] = start, values[first : first + lanes]
            taylor.set_time(0.0)
            taylor.propagate_until(horizon)
            result[first : first + lanes] = state.T
        return result

    return finals
