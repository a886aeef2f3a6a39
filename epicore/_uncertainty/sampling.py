"""Draws from independent distributions."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import Array, array, brief, by_name
from epicore._base.errors import InputError
from epicore._model.values import is_labelled
from epicore._uncertainty.cube import unit_cube
from epicore._uncertainty.inputs import by_label


class Distribution(NamedTuple):
    """Of one number, or of an array of independent entries."""

    quantile: Callable[[Array], Any]
    shape: tuple[int, ...] = ()


def draws(
    distributions: Mapping[str, Any], n: int, *, seed: Any = None, method: str = "lhs"
) -> dict[str, Array]:
    """Draw independent values that cover their distributions evenly, ready for ``vary``.

    Parameters
    ----------
    distributions : mapping
        By name: a SciPy distribution, such as ``scipy.stats.gamma(4, scale=0.1)``, or a pair
        (low, high) for a uniform one. An entry of a vector is named as in ``"rho[1]"``. Ends or
        parameters that are arrays give each entry of an array its own distribution. So does a
        mapping from labels, or ends that are Series; the result then names each entry.
    n : int
    seed : int or numpy.random.Generator, optional
        The same seed gives the same draws. Draw all inputs in one call: two calls with one seed
        are not independent.
    method : {"lhs", "sobol"}
        A Latin hypercube, or a scrambled Sobol sequence, which is best when `n` is a power of 2.

    Returns
    -------
    dict of str to ndarray, shape (n,) or (n, *array's shape)
    """
    given = read_distributions(distributions)
    return transform(given, unit_cube(n, dimensions(given), method, seed))


def read_distributions(distributions: Any) -> dict[str, Distribution]:
    result: dict[str, Distribution] = {}
    for name, value in by_name(distributions, "distributions").items():
        for key, part in _by_entry(name, value):
            if key in result:
                raise InputError(f"distributions: {key} is given twice")
            result[key] = _distribution(part, f"distributions[{key!r}]")
    if not result:
        raise InputError("distributions must name at least one parameter or starting state")
    return result


def dimensions(distributions: Mapping[str, Distribution]) -> int:
    return sum(math.prod(each.shape) for each in distributions.values())


def read_pair(given: Any, what: str) -> tuple[Any, Any]:
    """Its low and high ends, each of which may be an array."""
    sized = isinstance(given, tuple | list) or (isinstance(given, np.ndarray) and given.ndim)
    # A list of two pairs could as well hold the ranges of two groups.
    listed = isinstance(given, list) and all(type(e) is tuple and len(e) == 2 for e in given)
    if not sized or len(given) != 2 or listed:
        raise InputError(
            f"{what} must be (low, high), a pair of numbers or of arrays, not {brief(given)}"
        )
    return given[0], given[1]


def _by_entry(name: str, given: Any) -> list[tuple[str, Any]]:
    """No model is at hand to put labels in order, so what has labels goes entry by entry."""
    what = f"distributions[{name!r}]"
    if isinstance(given, Mapping):
        return list(by_label(name, given, what).items())
    if not (isinstance(given, tuple | list) and any(map(is_labelled, given))):
        return [(name, given)]
    ends = read_pair(given, what)
    keys = next(by_label(name, end, what) for end in ends if is_labelled(end))
    low, high = (
        by_label(name, e, what) if is_labelled(e) else dict.fromkeys(keys, e) for e in ends
    )
    if low.keys() != high.keys() or any(map(np.ndim, (*low.values(), *high.values()))):
        raise InputError(f"{what}: the ends must have the same labels, or one must be a number")
    return [(key, (low[key], high[key])) for key in keys]


def _uniform(given: Any, what: str) -> Distribution:
    """Some entries of an array may be certain, as the zeros of a matrix are."""
    low, high = (array(end, what) for end in read_pair(given, what))
    if low.ndim and high.ndim and low.shape != high.shape:
        raise InputError(f"{what}: the ends have the unequal shapes {low.shape} and {high.shape}")
    if not ((low <= high).all() and (low < high).any()):
        raise InputError(f"{what} must be (low, high) with low below high, not {brief(given)}")
    return Distribution(lambda share: low + share * (high - low), (high - low).shape)


def _distribution(given: Any, what: str) -> Distribution:
    if isinstance(given, tuple | list | np.ndarray):
        return _uniform(given, what)
    function = getattr(given, "ppf", None) or getattr(given, "icdf", None)
    if function is None:
        raise InputError(
            f"{what} must be a SciPy distribution of one variable or a pair (low, high), "
            f"not {brief(given)}"
        )
    if any(map(is_labelled, (*getattr(given, "args", ()), *getattr(given, "kwds", {}).values()))):
        raise InputError(
            f"{what} has parameters with labels, which SciPy ignores: give a mapping from each "
            "label to its distribution, or arrays in the groups' order"
        )
    try:
        # A family with no shape, such as stats.norm, would pass for its standard member.
        if isinstance(given, type) or type(given).__name__.endswith("_gen"):
            raise TypeError
        with np.errstate(all="ignore"):
            median = np.asarray(function(np.array(0.5)))
    except TypeError:
        raise InputError(f"{what} needs its parameters, as in stats.norm(0.3, 0.05)") from None
    if not (median.size and np.isfinite(median).all()):
        raise InputError(f"{what} has parameters that its family does not allow")
    return Distribution(function, median.shape)


def transform(distributions: Mapping[str, Distribution], points: Array) -> dict[str, Array]:
    """From the unit cube, a column an entry."""
    result, at = {}, 0
    for name, (quantile, shape) in distributions.items():
        shares = points[:, at : (at := at + math.prod(shape))].reshape(-1, *shape)
        result[name] = array(quantile(shares), f"a draw of distributions[{name!r}]")
    return result
