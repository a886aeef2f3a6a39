"""Ensembles by heyoka's Taylor method, compiled, with a member in each vector lane.

Biscani and Izzo, 2021, doi 10.1093/mnras/stab1032.
"""

from collections.abc import Callable

import heyoka as hy
import numpy as np

from bench.equations import Equations, Vector
from bench.harness import Array

# More than one register's worth hides latency and calls from Python, but waits for slower members.
BATCH_SIZES = [hy.recommended_simd_size() * registers for registers in (1, 2, 4, 8)]


def ensemble(
    rhs: Equations,
    x0: Vector,
    u: Vector,
    shared: Vector,
    horizon: float,
    tol: float,
    lanes: int = BATCH_SIZES[1],
) -> Callable[[Array], Array]:
    """For a multiple of `lanes` members. The shared parameters are compiled in as constants."""
    x = hy.make_vars(*(f"x{i}" for i in range(len(x0))))
    start = np.repeat(np.array(x0)[:, None], lanes, axis=1)
    slopes = map(hy.expression, rhs(x, u, hy.par[0], *shared))
    system = list(zip(x, slopes, strict=True))
    taylor = hy.taylor_adaptive_batch(system, start.copy(), tol=tol, fast_math=True)
    state, varied, end = taylor.state, taylor.pars[0], float(horizon)
    set_time, propagate = taylor.set_time, taylor.propagate_until

    # heyoka's own `ensemble_propagate_until_batch` copies the integrator for each batch.
    def finals(values: Array) -> Array:
        batches = values.reshape(-1, lanes)
        results = np.empty((len(batches), *start.shape))
        for i, batch in enumerate(batches):
            state[...] = start
            varied[...] = batch
            set_time(0.0)
            propagate(end)
            results[i] = state
        return results.transpose(0, 2, 1).reshape(len(values), -1)

    return finals
