"""Add up the entries of a measured term, under weights that may be free parameters."""

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array
from epicore._fit.measures import Term


class WeightedSum:
    """`columns` are those of the parameters and starting states that differ between members."""

    def __init__(self, term: Term, params: Array, columns: NDArray[np.intp]) -> None:
        self._term = term
        used = np.array([*term.times, *term.over], dtype=np.intp).reshape(-1, len(term.position))
        self._values = params[used]
        self._free = np.isin(used, columns)
        order = columns.argsort()
        self._sources = order[columns.searchsorted(used[self._free], sorter=order)]
        self._fixed = None if self._free.any() else self._weights(self._values[None])[0]

    def _weights(self, values: Array) -> Array:
        count = len(self._term.times)
        with np.errstate(all="ignore"):
            ratio = values[:, :count].prod(axis=1) / values[:, count:].prod(axis=1)
            weights: Array = self._term.factor * ratio
        return weights

    def of(self, results: Array, members: Array, tangent: bool) -> Array:
        """By member and time. With `tangent`, each pair of members is one complex number."""
        entries = results.take(self._term.position, axis=2)
        if self._fixed is not None:
            return np.asarray(entries @ self._fixed)
        if tangent:
            members = members[::2] + 1j * members[1::2]
        values = np.tile(self._values.astype(members.dtype), (len(members), 1, 1))
        values[:, self._free] = members[:, self._sources]
        weights = self._weights(values)[:, :, None]
        total: Array = entries @ weights.real.repeat(1 + tangent, axis=0)
        if tangent:
            total[1::2] += entries[::2] @ weights.imag
        return total[:, :, 0]
