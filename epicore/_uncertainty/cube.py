"""Seeded points that fill the unit cube evenly."""

from typing import Any

import numpy as np

from epicore._base.checks import Array, choice, require_size, whole
from epicore._simulation.members import MAX_MEMBERS

_MAX_DIMENSIONS = 21_201  # as many as SciPy has Sobol direction numbers for
_SOBOL_BITS = 30
_EDGE = 2.0**-53


def generator(seed: Any) -> "np.random.Generator":
    """From a whole number, from a Generator, or for None from fresh entropy."""
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    return np.random.default_rng(whole(seed, "seed", 0, 2**128))


def unit_cube(n: Any, dimensions: int, method: Any, seed: Any) -> Array:
    """Shape (n, dimensions), strictly between 0 and 1, so that every quantile is finite.

    `method` is "lhs" or "sobol". Sobol points are most even when `n` is a power of 2.
    """
    from scipy.stats import qmc

    n = whole(n, "n", 1, MAX_MEMBERS)
    dimensions = whole(dimensions, "the number of uncertain quantities", 1, _MAX_DIMENSIONS)
    require_size(n * dimensions, "the draws", "lower n")
    points: Array
    if choice(method, "method", ("lhs", "sobol")) == "lhs":
        points = qmc.LatinHypercube(dimensions, seed=generator(seed)).random(n)
    else:
        engine = qmc.Sobol(dimensions, bits=_SOBOL_BITS, seed=generator(seed))
        # The same points as in one call, which would warn unless n is a power of 2.
        head = engine.random_base2(n.bit_length() - 1)
        points = np.vstack([head, engine.random(n - len(head))]) + 2.0 ** -(_SOBOL_BITS + 1)
    return np.clip(points, _EDGE, 1 - _EDGE)
