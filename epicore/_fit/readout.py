"""From the members' states and counts to the means of the observations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array
from epicore._fit.design import Design
from epicore._fit.weights import WeightedSum


class Readout:
    """`rows` has the saved row of each of the `knots`."""

    def __init__(self, design: Design, knots: Array, rows: NDArray[np.intp]) -> None:
        self._series, unknowns = design.series, design.unknowns
        self._rows = [
            (rows[knots.searchsorted(each.t)], rows[knots.searchsorted(each.since)])
            for each in design.series
        ]
        self.counting = any(
            term.kind != "state" for each in design.series for term in each.measure.terms
        )
        params = design.ivp.dynamics.params
        self._sums = [
            [
                WeightedSum(term, params, design.columns) if each.measure.text else None
                for term in each.measure.terms
            ]
            for each in design.series
        ]
        series, lengths = design.series, [len(each.t) for each in design.series]
        self._plain = not any(each.series for each in unknowns) and all(
            each.reporting == 1 and each.weekdays is None and not each.offset for each in series
        )
        if not self._plain:
            # The reported share of each observation is fixed + values @ picks.
            picks = np.array([[float(i in u.series) for i in range(len(series))] for u in unknowns])
            fixed = np.array([each.reporting for each in series]) * (1 - picks.sum(axis=0))
            factors = np.concatenate([each.factors for each in series])
            self._fixed = fixed.repeat(lengths) * factors
            self._picks = picks.repeat(lengths, axis=1) * factors
            self._pickers = np.flatnonzero(picks.any(axis=1))
            self._offsets = np.repeat([each.offset for each in series], lengths)

    def measured(self, x: Array, counts: Any, members: Array, tangent: bool = False) -> Array:
        """By member and observation, before any of it is reported."""
        results: list[Any] = []
        for series, (rows, earlier), sums in zip(self._series, self._rows, self._sums, strict=True):
            total = None
            for (kind, position, factor, _, _), summed in zip(
                series.measure.terms, sums, strict=True
            ):
                source = x if kind == "state" else counts
                if summed is None:
                    course = source[:, :, position]
                else:
                    course, factor = summed.of(source, members, tangent), 1
                term = course.take(rows, axis=1)
                if kind == "new":
                    term -= course.take(earlier, axis=1)
                if factor != 1:
                    term *= factor
                total = term if total is None else total + term
            results.append(total)
        return results[0] if len(results) == 1 else np.hstack(results)

    def _shares(self, values: Array) -> Array:
        return self._fixed + values[..., self._pickers] @ self._picks[self._pickers]  # type: ignore[no-any-return]

    def reported(self, measured: Array, values: Array) -> Array:
        return measured if self._plain else measured * self._shares(values) + self._offsets

    def reported_slopes(self, measured: Array, slopes: Array, values: Array) -> Array:
        return slopes if self._plain else self._shares(values) * slopes + self._picks * measured
