"""The result of `Fit.forecast`."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epicore._base.checks import POSITIVE, SHARE, Array, array, brief, number, unknown
from epicore._base.errors import InputError
from epicore._base.files import data_frame, write_csv
from epicore._base.tables import Path, Table, render
from epicore._casefile.dates import plainest, show
from epicore._casefile.times import DAY, read_moment
from epicore._fit.clock import Clock
from epicore._fit.draws import Sampler
from epicore._fit.projection import Projection
from epicore._fit.series import Series
from epicore._model.model import description_of
from epicore._simulation.run import columns_of

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

# Those of the COVID-19 and FluSight forecast hubs.
HUB_LEVELS = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)
_TABLE_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_MOST_PANELS, _MOST_PRINTED = 12, 4


def rows_in(interval: Any, clock: Clock, what: str = "interval") -> int:
    """How many rows of the data an interval holds."""
    if interval is None:
        return 1
    ratio = number(interval, "interval", POSITIVE) / clock.spacing
    if ratio < 0.5 or abs(ratio - round(ratio)) > 0.05 * ratio**0.5:
        raise InputError(
            f"{what} must be a whole number of the data's rows, which are {clock.spacing:g} "
            f"apart, not {interval:g}"
        )
    return round(ratio)


def rows_ahead(past: Clock, horizon: Any, interval: Any) -> tuple[int, Clock]:
    """The rows in an interval, and the clock with all whole intervals up to the horizon."""
    rows, clock = rows_in(interval, past), past.extended(number(horizon, "horizon", POSITIVE))
    if not (ahead := (len(clock.t) - len(past.t)) // rows * rows):
        raise InputError(
            f"horizon must reach the next row, which is {rows * past.spacing:g} after the last"
        )
    return rows, clock.until(len(past.t) + ahead)


def gathered(values: Array, rows: int, added: bool) -> Array:
    """The total or the last of each so many rows, along the second axis."""
    count = values.shape[1] // rows
    blocks = values[:, : count * rows].reshape(len(values), count, rows, *values.shape[2:])
    return blocks.sum(axis=2) if added else blocks[:, :, -1]


def require_no_overlap(series: Series, clock: Clock, rows: int) -> None:
    """Of new counts, so many rows of which are to be added up."""
    if (
        rows > 1
        and (series.since[1:] < series.t[:-1] - 1e-6 * clock.spacing).any()
        and series.measure.by_interval
    ):
        raise InputError(f"the counts of {series.name} overlap, so interval cannot add them up")


class Forecast(Table):
    """The result of `Fit.forecast`. ``ahead[column]`` gives the simulated reports, of shape
    (draws, rows). A name that is no column gives a state, a cumulative flow or a changing value.

    The table has a row a column and date, with the mean and five quantiles.

    Attributes
    ----------
    dates : ndarray, shape (rows,)
        Those that the data's next rows would have. Numbers, if the data's times are.
    t : ndarray, shape (rows,)
        The model's time at each.
    columns : tuple of str
    notes : tuple of str
        How each value that changes is taken to go on.
    """

    __module__ = "epicore"

    def __init__(
        self, sampler: Sampler, clock: Clock, known: int, found: Projection, rows: int, level: float
    ) -> None:
        self._sampler, self._clock, self._known = sampler, clock, known
        self._rows, self._level = rows, level
        series, past = sampler.objective.predictor.design.series, clock.until(known)
        for each in series:
            require_no_overlap(each, past, rows)
        self._reported = {
            each.name: gathered(found.reported[each.name], rows, each.measure.by_interval)
            for each in series
        }
        self._x, self._counts = (gathered(each, rows, False) for each in (found.x, found.counts))
        self._changing = {name: gathered(own, rows, False) for name, own in found.changing.items()}
        self.columns: tuple[str, ...] = tuple(self._reported)
        self.notes: tuple[str, ...] = tuple(found.notes)
        self.t: Array = gathered(clock.t[None, known:], rows, False)[0]
        first = known + (0 if clock.starts else rows - 1)
        self.dates: Any = plainest(clock.labels[first::rows][: len(self.t)])

    def __getitem__(self, name: str) -> Array:
        if name in self._reported:
            return self._reported[name].copy()
        if block := [each for each in self.columns if each.startswith(f"{name}[")]:
            return np.stack([self._reported[each] for each in block], axis=2)
        if name in self._changing:
            return self._changing[name].copy()
        description = description_of(self._sampler.objective.predictor.design.ivp.model)
        if total := re.fullmatch(r"sum\((.+)\)", str(name)):
            return np.asarray(self[total[1]].reshape(len(self._x), len(self.t), -1).sum(axis=2))
        for kind, values in (("state", self._x), ("flow", self._counts)):
            if found := description.select(name, kind):
                return columns_of(values, found).copy()
        known = (*self.columns, *self._changing, *description.known("state"), *description.counted)
        raise unknown(name, "column or state", known)

    def quantiles(self, name: str | None = None, q: Any = (0.025, 0.5, 0.975)) -> Array:
        """Of what will be reported in a column: by default a 95% band and its median.

        Parameters
        ----------
        name : str, optional
            As in ``ahead[name]``. It may be left out if there is one column.
        q : number or sequence
            From 0 to 1. The result has shape (len(q), rows), or (rows,) for one number.
        """
        if (levels := array(q, "q", SHARE)).ndim > 1:
            raise InputError(f"q must be a number or a list of them, not {brief(q)}")
        if name is None and len(self.columns) > 1:
            raise InputError(f"name one of the columns {brief(self.columns)}")
        draws = self[name or self.columns[0]]
        method: Any = "inverted_cdf" if (draws == np.round(draws)).all() else "linear"
        return np.asarray(np.quantile(draws, levels, axis=0, method=method))

    def _columns(self) -> dict[str, Any]:
        count = len(self.columns)
        found = np.hstack([self.quantiles(name, _TABLE_LEVELS) for name in self.columns])
        table = {
            "column": np.repeat(self.columns, len(self.t)).tolist(),
            "t": np.tile(self.t, count),
        }
        if self._clock.dates is not None:
            table["date"] = np.tile(self.dates, count)
        table["mean"] = np.hstack([self._reported[name].mean(axis=0) for name in self.columns])
        return table | {f"{100 * q:g}%": row for q, row in zip(_TABLE_LEVELS, found, strict=True)}

    def to_hub(
        self,
        path: Path | None = None,
        *,
        location: str = "",
        target: str | Mapping[str, str] | None = None,
        reference_date: Any = None,
    ) -> "pandas.DataFrame | None":
        """The 23 quantiles of each row, in the hubverse's columns: reference_date, target, horizon,
        target_end_date, location, output_type, output_type_id and value.

        Parameters
        ----------
        path : optional
            The CSV file to write. Without it, a data frame is returned.
        location : str
        target : str or mapping, optional
            The hub's name for the one column, or by column for those to give. By default, all
            columns under their headings.
        reference_date : date, optional
            From which `horizon` counts the rows; by default the last day of the data.
        """
        table = self._hub(str(location), target, reference_date)
        if path is None:
            return data_frame(table)
        write_csv(path, table)
        return None

    def _hub(self, location: str, target: Any, reference_date: Any) -> dict[str, Any]:
        clock = self._clock
        if clock.dates is None:
            raise InputError("a hub's table needs dates, and the times of the data are numbers")
        if isinstance(target, str) and len(self.columns) > 1:
            raise InputError(
                f"target must map the columns {brief(self.columns)} to the hub's names"
            )
        names = dict.fromkeys(self.columns, target) if isinstance(target, str) else target
        names = {name: name for name in self.columns} if names is None else names
        if not isinstance(names, Mapping) or not names:
            raise InputError(f"target must be text or a mapping by column, not {brief(target)}")
        for name in (name for name in names if self[name].ndim > 2):
            raise InputError(f"target: {name} has a column for each group, so name them one by one")
        days = clock.date_at(np.append(clock.t[self._known - 1], self.t)) - DAY * clock.starts
        days = days.astype("datetime64[D]")
        reference, horizons = days[0], np.arange(1, len(days))
        if reference_date is not None:
            if isinstance(moment := read_moment(reference_date, "reference_date", None), float):
                raise InputError("reference_date must be a date such as 2020-04-04")
            reference = moment.astype("datetime64[D]")
            shift = (reference - days[0]) / (days[1] - days[0])
            if shift != round(shift):
                raise InputError(
                    f"reference_date must be a whole number of rows from the last day of the data, "
                    f"{show(days[0])}. For a hub's weeks, end the data on their last day with until"
                )
            horizons -= round(shift)
        size, each = len(names) * len(self.t) * len(HUB_LEVELS), len(HUB_LEVELS)
        return {
            "reference_date": [show(reference)] * size,
            "target": np.repeat(list(map(str, names.values())), size // len(names)).tolist(),
            "horizon": np.tile(horizons.repeat(each), len(names)),
            "target_end_date": np.repeat(list(map(show, days[1:])), each).tolist() * len(names),
            "location": [location] * size,
            "output_type": ["quantile"] * size,
            "output_type_id": np.tile(HUB_LEVELS, size // each),
            "value": np.concatenate([self.quantiles(name, HUB_LEVELS).T.ravel() for name in names]),
        }

    def plot(
        self, path: Path | None = None, *, names: str | Sequence[str] | None = None
    ) -> "Figure":
        """Draw the data, the fit and the forecast with their bands; save to `path` if given.

        `names` are columns, states or changing values; by default the first 12 columns.
        """
        from epicore._fit.drawing import draw_forecast

        names = [names] if isinstance(names, str) else names
        shown = {name: self[name] for name in names or self.columns[:_MOST_PANELS]}
        past = self._clock.until(self._known)
        return draw_forecast(
            self._sampler, self._clock, past, self.t, shown, self._rows, self._level, path
        )

    def __repr__(self) -> str:
        dated = self._clock.dates is not None
        shown = np.unique(np.linspace(0, len(self.t) - 1, min(len(self.t), 28)).round().astype(int))
        columns: dict[str, Any] = {
            "date" if dated else "time": [
                show(each) if dated else each for each in self.dates[shown]
            ]
        }
        for name in self.columns[:_MOST_PRINTED]:
            low, middle, high = self.quantiles(name)[:, shown]
            columns |= {
                name: middle,
                "2.5%" + " " * len(columns): low,
                "97.5%" + " " * len(columns): high,
            }
        more = len(self.columns) - _MOST_PRINTED
        notes = [*[f"There are {more} more columns."] * (more > 0), *self.notes[:_MOST_PRINTED]]
        title = (
            f"Forecast of what will be reported, from {len(self._x):,} draws: median and 95% band"
        )
        return render(title, columns, *notes, digits=5)
