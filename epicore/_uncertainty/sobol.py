"""Sobol's shares of an outcome's variance."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epicore._base.checks import Array, brief, require_size, whole
from epicore._base.errors import InputError
from epicore._base.failures import report_failures
from epicore._simulation.members import MAX_MEMBERS
from epicore._uncertainty.cube import unit_cube
from epicore._uncertainty.indices import Index, Sensitivity, read_level
from epicore._uncertainty.inputs import by_position
from epicore._uncertainty.outcomes import read_outcome
from epicore._uncertainty.sampling import dimensions, read_distributions, transform

_LEAST = 8  # base points
_ROUNDING = 1e-13  # of the outcome's size: a spread this small is noise


class SobolIndices(Sensitivity):
    """The result of `sobol_indices`.

    Attributes
    ----------
    first, total : mappings
        By input, as are ``first.intervals`` and ``total.intervals``. Sampling error can take an
        estimate outside [0, 1]; it is not clipped.
    level : float
    evaluations, failed : int
        How many outcomes there were, and how many of them were not finite.
    """

    __module__ = "epicore"

    _title = "Sobol indices"
    _axis = "share of the outcome's variance"

    @property
    def first(self) -> Index:
        return self._kinds["first"]

    @property
    def total(self) -> Index:
        return self._kinds["total"]


def sobol_indices(
    distributions: Mapping[str, Any],
    outcome: Callable[[dict[str, Array]], Any],
    n: int = 1024,
    *,
    seed: Any = None,
    level: float = 0.95,
) -> SobolIndices:
    """The share of an outcome's variance that each input causes, alone and with its interactions.

    Parameters
    ----------
    distributions : mapping
        Independent inputs, as in `draws`. Each entry of an array is an input.
    outcome : callable
        Called once, with a ``vary`` of ``n * (inputs + 2)`` rows; gives one number a row.
    n : int
        Best a power of 2.
    seed : int or numpy.random.Generator, optional
    level : float
        Of the intervals. They treat the points as independent, and so are cautious.

    Warns
    -----
    EpicoreWarning
        If outcomes are not finite. The base points that they belong to are left out, and counted.
    """
    level, width = read_level(level)
    given = read_distributions(distributions)
    if not callable(outcome):
        raise InputError(f"outcome must be a function of the draws, not {brief(outcome)}")
    k, n = dimensions(given), whole(n, "n", _LEAST, MAX_MEMBERS)
    require_size(n * (k + 2) * k, "the draws", "lower n, or vary fewer entries")
    halves = np.hsplit(unit_cube(n, 2 * k, "sobol", seed), 2)
    a, b = (transform(given, half) for half in halves)
    # A, then B, then for each input A with that input's column from B.
    vary: dict[str, Array] = {}
    names: list[str] = []
    for name, (_, shape) in given.items():
        blocks, own = np.tile(a[name].reshape(n, -1), (k + 2, 1, 1)), b[name].reshape(n, -1)
        entries = np.arange(own.shape[1])
        blocks[1], blocks[2 + len(names) + entries, :, entries] = own, own.T
        vary[name] = blocks.reshape(-1, *shape)
        names += by_position(name, shape)
    if len(set(names)) < len(names):
        raise InputError("distributions: an input is given twice, whole and by entry")
    values = read_outcome(outcome, vary, n * (k + 2)).reshape(k + 2, n)
    finite = np.isfinite(values)
    ok = np.asarray(finite.all(axis=0))
    report_failures(ok, "base points have an outcome that is not finite", _LEAST)
    kinds = {
        kind: Index(names, share, share - width * error, share + width * error)
        for kind, (share, error) in _estimate(values[:, ok]).items()
    }
    return SobolIndices(kinds, level, values.size, int((~finite).sum()))


def _estimate(values: Array) -> dict[str, tuple[Array, Array]]:
    """Saltelli's first-order and Jansen's total index, each with its standard error."""
    spread = np.ptp(values[:2])
    if spread <= _ROUNDING * np.abs(values[:2]).max():
        raise InputError("outcome is the same in every draw, so it has no variance to share out")
    scaled = (values - values[:2].mean()) / spread
    a, b, mixed = scaled[0], scaled[1], scaled[2:]
    variance = (a**2 + b**2) / 2
    return {
        "first": _ratio_of_means(b * (mixed - a), variance),
        "total": _ratio_of_means((mixed - a) ** 2 / 2, variance),
    }


def _ratio_of_means(above: Array, below: Array) -> tuple[Array, Array]:
    """With its standard error by the delta method, which a bootstrap would only approach."""
    ratio = above.mean(axis=1) / below.mean()
    influence = (above - ratio[:, None] * below) / below.mean()
    return ratio, influence.std(axis=1, ddof=1) / np.sqrt(len(below))
