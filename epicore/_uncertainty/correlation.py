"""Partial rank correlation coefficients."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epicore._base.checks import Array, Named, Range, array, by_name
from epicore._base.errors import InputError
from epicore._base.failures import report_failures
from epicore._uncertainty.indices import Index, Sensitivity, read_level
from epicore._uncertainty.inputs import by_label, by_position
from epicore._uncertainty.outcomes import read_outcome

_ROUNDING = 1e-10  # of a column's length: a residual this short is none


class Correlations(Sensitivity):
    """The result of `prcc`.

    Attributes
    ----------
    prcc, intervals, p_values : mappings
        By input. A p-value is two-sided, against a coefficient of 0.
    level : float
    evaluations, failed : int
        How many outcomes there were, and how many of them were not finite.
    """

    __module__ = "epicore"

    _title = "Partial rank correlations"
    _axis = "partial rank correlation"

    p_values: Mapping[str, float]

    @property
    def prcc(self) -> Mapping[str, float]:
        return self._kinds["prcc"]

    @property
    def intervals(self) -> Mapping[str, Range]:
        return self._kinds["prcc"].intervals

    def _columns(self) -> dict[str, Any]:
        return super()._columns() | {"p_value": list(self.p_values.values())}


def prcc(vary: Mapping[str, Any], outcome: Any, *, level: float = 0.95) -> Correlations:
    """How steadily an outcome rises or falls with each input, once the others are allowed for.

    It sees monotone effects only: for others, use `sobol_indices`.

    Parameters
    ----------
    vary : mapping or DataFrame
        Draws by name, as from `draws`. Each entry of an array is an input, unless it is constant.
    outcome : sequence or callable
        One number a draw, or a function that gives them from `vary`.
    level : float
        Of the intervals, which come from Fisher's transformation.

    Warns
    -----
    EpicoreWarning
        If outcomes are not finite. Those draws are left out, and counted.
    """
    from scipy import stats

    level, width = read_level(level)
    inputs = _read_inputs(vary)
    count, least = len(next(iter(inputs.values()))), len(inputs) + 3
    if count < least:
        raise InputError(f"vary needs at least {least} draws for {len(inputs)} inputs, not {count}")
    values = read_outcome(outcome, vary, count)
    ok = np.isfinite(values)
    failed = report_failures(ok, "outcomes are not finite", least)
    ranks = stats.rankdata(np.column_stack([*inputs.values(), values])[ok], axis=0)
    r = _partial_correlations(ranks - ranks.mean(axis=0), list(inputs))

    freedom = len(ranks) - len(inputs) - 1
    with np.errstate(divide="ignore"):
        z, t = np.arctanh(r), np.abs(r) * np.sqrt(freedom / (1 - r**2))
    # Ranks vary more than normal data do, the more so as the correlation grows.
    half = width * np.sqrt((1 + r**2 / 2) / (freedom - 1))
    index = Index(list(inputs), r, np.tanh(z - half), np.tanh(z + half))
    result = Correlations({"prcc": index}, level, count, failed)
    result.p_values = Named(dict(zip(inputs, (2 * stats.t.sf(t, freedom)).tolist(), strict=True)))
    return result


def _read_inputs(vary: Any) -> dict[str, Array]:
    inputs = {}
    for name, given in by_name(vary, "vary").items():
        what = f"vary[{name!r}]"
        if isinstance(given, Mapping) or hasattr(given, "columns"):
            parts = by_label(name, dict(given.items()), what)
        else:
            parts = {name: given}
        for key, part in parts.items():
            if not (rows := array(part, what)).ndim:
                raise InputError(f"{what} must have one row for each draw, not be one number")
            names = by_position(key, rows.shape[1:])
            columns = rows.reshape(len(rows), len(names)).T
            varies = (columns != columns[:, :1]).any(axis=1)
            for entry, column, kept in zip(names, columns, varies | ~varies.any(), strict=True):
                if kept:
                    inputs[entry] = column
    if not inputs:
        raise InputError("vary must name at least one input")
    if len(lengths := {len(column) for column in inputs.values()}) > 1:
        raise InputError(f"vary: the lengths are unequal: {', '.join(map(str, sorted(lengths)))}")
    return inputs


def _partial_correlations(centred: Array, names: list[str]) -> Array:
    """Of each column with the last, from what a regression on the other columns leaves of both."""
    small = np.asarray(np.linalg.qr(centred, mode="r"))  # the same inner products, in fewer rows
    lengths = np.linalg.norm(small, axis=0)
    if not lengths[-1]:
        raise InputError("outcome is the same in every draw, so nothing correlates with it")
    small /= np.where(lengths > 0, lengths, 1.0)
    # One decomposition serves all the regressions, which matters for a matrix of inputs.
    left, strengths, right = np.linalg.svd(small[:-1, :-1])
    inverse = right.T / np.maximum(strengths, 1e-4 * _ROUNDING)
    own = 1 / np.linalg.norm(inverse, axis=1)  # the length that the others leave of each input
    for j in np.flatnonzero(own <= _ROUNDING):
        raise InputError(
            f"vary[{names[j]!r}] is constant or follows the other inputs in rank, so its effect "
            "cannot be told apart: leave it out"
        )
    explained = own * (inverse @ (left.T @ small[:-1, -1]))
    rest = np.hypot(explained, small[-1, -1])
    # Where nothing rests, the others explain all.
    return np.where(rest > _ROUNDING, explained / np.maximum(rest, _ROUNDING), 0.0)
