"""The result of `fit`."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epicore._base.checks import Array, Named, free_heading
from epicore._base.errors import EpicoreWarning, warn
from epicore._base.files import data_frame, write_csv
from epicore._base.storage import Stored
from epicore._casefile.dates import show
from epicore._fit.band import Band, bands
from epicore._fit.clock import Clock
from epicore._fit.draws import Sampler
from epicore._fit.entries import Estimates
from epicore._fit.gaussian import best_gaussian
from epicore._fit.information import Information
from epicore._fit.profile import intervals
from epicore._fit.search import Found
from epicore._fit.unknowns import with_values
from epicore._model.model import Model, description_of
from epicore._simulation.ivp import InitialValueProblem
from epicore._uncertainty.cube import generator, unit_cube

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

# Of a grouped model's columns.
_MOST_NAMED, _MOST_DRAWN = 4, 48


class FitWarning(EpicoreWarning):
    """The data do not determine an estimate, one lies on a bound, or the fit misses the data."""

    __module__ = "epicore"


class Fit(Stored):
    """The result of `fit`.

    Attributes
    ----------
    model : Model
        With the estimates in place.
    params : mapping of str to float
        The estimate of each free name. With groups it lists entries, and also gives an array whose
        entries are all free by its name.
    intervals : mapping of str to (float, float)
        Profile-likelihood intervals at `level`, computed when first read. A side that the data
        leave open is the name's bound. An array's name gives a pair of arrays.
    level : float
    likelihood : str
    log_likelihood, aic : float
        The AIC counts each column's noise as a parameter.
    noise : mapping of str to float
        By column: the standard deviation, or the negative binomial's k. Empty for Poisson.
    t : ndarray, shape (rows,)
        The model's time at each row of the data, in rising order.
    start : datetime or float
        The date or time in the data at t = 0.
    observed, expected, residuals : mappings of str to ndarray, shape (rows,)
        By column, with NaN at a gap. A residual is observed minus expected.
    converged : bool
    notes : tuple of str
        The warnings of the fit, and signs that its intervals are too narrow.
    """

    __module__ = "epicore"

    def __init__(
        self,
        found: Found,
        curvature: Information,
        clock: Clock,
        level: float,
        warnings: list[str],
        remarks: list[str],
    ) -> None:
        self._objective, self._best = objective, best = found.objective, found.point
        self._curvature, self._dates, self._remarks = curvature, clock.dates, remarks
        self._local_optima = found.local_optima
        likelihood, unknowns = objective.likelihood, objective.unknowns
        self.model: Model = with_values(objective.predictor.design.ivp.model, unknowns, best.values)
        self.params: Mapping[str, Any] = self._by_unknown(best.values.tolist())
        self.level, self.likelihood, self.converged = level, likelihood.name, found.converged
        self.noise: Mapping[str, float] = (
            self._by_column(likelihood.noise) if likelihood.noise_name else Named({}, "column")
        )
        self.log_likelihood = likelihood.log_likelihood(best.means)
        self.aic = 2 * (len(unknowns) + len(self.noise) - self.log_likelihood)
        self.t: Array = clock.t
        self.start: Any = clock.start if clock.dates is None else clock.start.item()
        self.notes = (*(f"{text}." for text in warnings), *remarks)

    def _by_unknown(self, values: list[Any]) -> Named[Any]:
        unknowns = self._objective.unknowns
        items = dict(zip((each.name for each in unknowns), values, strict=True))
        if description_of(self.model).is_grouped:
            return Estimates(items, self.model, [each.columns for each in unknowns])
        return Named(items, "free name")

    def _by_column(self, values: list[Any]) -> Named[Any]:
        names = [each.name for each in self._objective.likelihood.series]
        return Named(dict(zip(names, values, strict=True)), "column")

    def _by_row(self, values: Array) -> Mapping[str, Array]:
        likelihood = self._objective.likelihood
        table = np.full((len(likelihood.series), len(self.t)), np.nan)
        for column, series, part in zip(table, likelihood.series, likelihood.parts, strict=True):
            column[series.rows] = values[part]
        return self._by_column(list(table))

    @property
    def observed(self) -> Mapping[str, Array]:
        return self._by_row(self._objective.likelihood.y)

    @property
    def expected(self) -> Mapping[str, Array]:
        return self._by_row(self._best.means)

    @property
    def residuals(self) -> Mapping[str, Array]:
        return self._by_row(self._objective.likelihood.y - self._best.means)

    @cached_property
    def intervals(self) -> Mapping[str, tuple[Any, Any]]:
        found = intervals(
            self._objective, self._best, self._curvature, self.level, self._local_optima
        )
        return self._by_unknown(found)

    @cached_property
    def _sampler(self) -> Sampler:
        objective, best = self._objective, self._best
        with np.errstate(all="ignore"):
            return Sampler(objective, best, *best_gaussian(objective, best, self._curvature))

    def draws(self, n: int, seed: int | None = None, method: str = "lhs") -> dict[str, Array]:
        """Values that the data allow, with their correlations, ready for ``vary``.

        They come from a normal approximation to the likelihood, cut off at the bounds. Where that
        is poor, a Markov chain moves them on, and a `FitWarning` says so. A reporting fraction is
        no part of the model, so it is drawn along with the rest but left out.

        Parameters
        ----------
        n : int
        seed : int, optional
        method : "lhs" or "sobol"
        """
        unknowns = self._objective.unknowns
        cube = unit_cube(n, len(unknowns), method, seed)
        values = self._sampler.values(cube, generator(seed))
        if not self._sampler.normal_enough:
            warn(
                "the likelihood is far from normal, so the draws come from a short Markov chain: "
                "they are not stratified, and may miss the far ends of the intervals. Fix or bound "
                "the names whose intervals are widest",
                FitWarning,
            )
        return {each.name: values[:, j].copy() for j, each in enumerate(unknowns) if each.columns}

    def _bands(self) -> list[Band]:
        grouped = description_of(self.model).is_grouped
        count = _MOST_DRAWN if grouped else len(self._objective.likelihood.series)
        with np.errstate(all="ignore"):
            return bands(self._objective, self._best, self._sampler, self.level, count)

    def _columns(self) -> dict[str, Any]:
        observed, expected, residuals = self.observed, self.expected, self.residuals
        columns: dict[str, Any] = {free_heading("t", observed): self.t.copy()}
        if self._dates is not None:
            columns[free_heading("date", observed)] = list(map(show, self._dates))
        for name in observed:
            columns[name] = observed[name]
            columns[free_heading(f"{name}_expected", observed)] = expected[name]
            columns[free_heading(f"{name}_residual", observed)] = residuals[name]
        return columns

    def to_pandas(self) -> "pandas.DataFrame":
        """A row a time: t, any date, and each column with its expected values and residuals."""
        columns = self._columns()
        if self._dates is not None:
            columns[free_heading("date", self.observed)] = self._dates
        return data_frame(columns)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table of `to_pandas`."""
        write_csv(path, self._columns())

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the data, the fit with its bands, and the residuals; save to `path` if given."""
        from epicore._plots.fit import FittedColumn, plot_fit

        model, residuals = self.model, self.residuals
        columns = [
            FittedColumn(
                (series := band.series).name,
                series.measure.describe(model),
                series.measure.unit(model),
                (series.t, series.y),
                (self.t, residuals[series.name]),
                (band.t, band.fitted),
                band.mean,
                band.observation,
            )
            for band in self._bands()
        ]
        small = description_of(model).is_grouped and len(columns) > _MOST_NAMED
        left_out = len(residuals) - len(columns)
        return plot_fit(columns, self.level, model.time_unit, self._origin(), path, small, left_out)

    def _origin(self) -> str:
        """The date or time in the data at t = 0; empty if that is 0 too."""
        if self._dates is not None:
            return show(self.start)
        return f"{self.start:g}" if self.start else ""

    def _heading(self) -> str:
        series = self._objective.likelihood.series
        measures = [(each.name, each.measure.describe(self.model)) for each in series]
        shown = [name if name == what else f"{name} as {what}" for name, what in measures]
        if description_of(self.model).is_grouped and len(shown) > _MOST_NAMED:
            shown[2:] = ["...", f"{shown[-1]} ({len(shown)} columns)"]
        columns = ", ".join(shown)
        origin = self._origin() and f", t = 0 at {self._origin()}"
        return (
            f"{self.model.name} to {sum(len(each.y) for each in series)} observations of "
            f"{columns}{origin}; {self.likelihood} likelihood, AIC {self.aic:.6g}"
        )

    def __repr__(self) -> str:
        width = max(map(len, self.params))
        lines = [f"<Fit of {self._heading()}"]
        for name, (low, high) in self.intervals.items():
            lines.append(
                f"  {name:{width}} = {self.params[name]:<10.6g} "
                f"{100 * self.level:g}% interval {low:.4g} to {high:.4g}"
            )
        return "\n".join(lines + [f"  {note}" for note in self.notes]) + ">"


class FitContext(NamedTuple):
    """What the command line reports of a fit, beside its public attributes."""

    heading: str
    origin: str
    remarks: Sequence[str]
    ivp: InitialValueProblem


def context_of(fit: Fit) -> FitContext:
    return FitContext(
        fit._heading(), fit._origin(), fit._remarks, fit._objective.predictor.design.ivp
    )
