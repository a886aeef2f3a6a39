"""Draws from independent distributions."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epicore._base.checks import Array, array, brief, by_name
from epicore._base.errors import InputError
from epicore._uncertainty.cube import unit_cube

Quantile = Callable[[Array], Any]


def draws(
    distributions: Mapping[str, Any], n: int, *, seed: Any = None, method: str = "lhs"
) -> dict[str, Array]:
    """Draw independent values that cover their distributions evenly, ready for ``vary``.

    Parameters
    ----------
    distributions : mapping
        By name: a SciPy distribution, such as ``scipy.stats.gamma(4, scale=0.1)``, or a pair
        (low, high) for a uniform one. An entry of a vector is named as in ``"rho[1]"``.
    n : int
    seed : int or numpy.random.Generator, optional
        The same seed gives the same draws. Draw all inputs in one call: two calls with one seed
        are not independent.
    method : {"lhs", "sobol"}
        A Latin hypercube, or a scrambled Sobol sequence, which is best when `n` is a power of 2.

    Returns
    -------
    dict of str to ndarray, shape (n,)
    """
    quantiles = read_distributions(distributions)
    return transform(quantiles, unit_cube(n, len(quantiles), method, seed))


def read_distributions(distributions: Any) -> dict[str, Quantile]:
    given = by_name(distributions, "distributions")
    if not given:
        raise InputError("distributions must name at least one parameter or starting state")
    return {name: _quantile(value, f"distributions[{name!r}]") for name, value in given.items()}


def _quantile(given: Any, what: str) -> Quantile:
    if isinstance(given, tuple | list | np.ndarray):
        ends = array(given, what)
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise InputError(f"{what} must be (low, high) with low below high, not {brief(given)}")
        return lambda share: ends[0] + share * (ends[1] - ends[0])
    function: Quantile | None = getattr(given, "ppf", None) or getattr(given, "icdf", None)
    if function is None:
        raise InputError(
            f"{what} must be a SciPy distribution of one variable or a pair (low, high), "
            f"not {brief(given)}"
        )
    try:
        # A family with no shape, such as stats.norm, would pass for its standard member.
        if isinstance(given, type) or type(given).__name__.endswith("_gen"):
            raise TypeError
        with np.errstate(all="ignore"):
            median = np.asarray(function(np.array(0.5)))
    except TypeError:
        raise InputError(f"{what} needs its parameters, as in stats.norm(0.3, 0.05)") from None
    if median.ndim:
        raise InputError(f"{what} must describe one number: name each entry, as in 'rho[1]'")
    if not np.isfinite(median):
        raise InputError(f"{what} has parameters that its family does not allow")
    return function


def transform(quantiles: Mapping[str, Quantile], points: Array) -> dict[str, Array]:
    """From the unit cube, a column a name."""
    return {
        name: array(quantile(shares), f"a draw of distributions[{name!r}]")
        for (name, quantile), shares in zip(quantiles.items(), points.T, strict=True)
    }
