"""What the figures of a fit and of a forecast show, as arrays and labels."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from epicore._base.checks import Array
from epicore._fit.band import Band, drawn_values
from epicore._fit.clock import Clock
from epicore._fit.draws import Sampler
from epicore._fit.drift import inputs_of
from epicore._fit.series import Series, totals
from epicore._model.model import Model, description_of
from epicore._plots.fit import ChangingValue, FittedColumn, plot_fit
from epicore._plots.forecast import ForecastPanel, plot_forecast
from epicore._simulation.history import course
from epicore._simulation.run import columns_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LARGE = 4  # of a grouped model's columns
_MOST_CHANGING, _TIMES = 4, 200


def _axis(clock: Clock, t: Array) -> Any:
    """Dates, or else the model's time."""
    return t if clock.dates is None else clock.date_at(t)


def _origin(clock: Clock) -> str:
    return f"{clock.start:g}" if clock.dates is None and clock.start else ""


def draw_fit(
    model: Model,
    bands: list[Band],
    clock: Clock,
    residuals: Mapping[str, Array],
    changes: Mapping[str, Any],
    level: float,
    path: Any,
) -> "Figure":
    columns = [
        FittedColumn(
            (series := band.series).name,
            series.measure.describe(model),
            series.measure.unit(model),
            (_axis(clock, series.t), series.y),
            (_axis(clock, clock.t), residuals[series.name]),
            (_axis(clock, band.t), band.fitted),
            band.mean,
            band.observation,
        )
        for band in bands
    ]
    small = description_of(model).is_grouped and len(columns) > _MOST_LARGE
    changing = [
        ChangingValue(
            name, _axis(clock, np.append(own.t, clock.t[-1])), own.values, own.low, own.high
        )
        for name, own in list(changes.items())[: 0 if small else _MOST_CHANGING]
    ]
    left_out = len(residuals) - len(columns)
    return plot_fit(
        columns, changing, level, model.time_unit, _origin(clock), path, small, left_out
    )


def draw_forecast(
    sampler: Sampler,
    clock: Clock,
    past: Clock,
    t: Array,
    shown: Mapping[str, Array],
    rows: int,
    level: float,
    path: Any,
) -> "Figure":
    """`shown` has the draws of each name at `t`, and `rows` rows of the data make one of those."""
    design, values = sampler.objective.predictor.design, drawn_values(sampler)
    model, ends, panels = design.ivp.model, [(1 - level) / 2, (1 + level) / 2], []
    series = {each.name: each for each in design.series}
    for name, draws in shown.items():
        name = name.removeprefix("sum(").removesuffix(")") if name not in series else name
        own = [series[key] for key in series if key == name] or [
            series[key] for key in series if key.startswith(f"{name}[")
        ]
        data, unit, meaning = None, "", ""
        if own:
            times, members, data = _observed(sampler, values, own, past, rows)
            unit, meaning = (
                own[0].measure.unit(model),
                own[0].measure.describe(model) * (len(own) == 1),
            )
        else:
            times, members = _unobserved(sampler, values, name, float(past.t[-1]))
        members, draws = (
            each.reshape(*each.shape[:2], -1).sum(axis=2) for each in (members, draws)
        )
        panels.append(
            ForecastPanel(
                name,
                meaning,
                unit,
                data and (_axis(clock, data[0]), data[1]),
                (_axis(clock, times), members[0], *np.nanquantile(members, ends, axis=0)),
                (_axis(clock, t), draws),
            )
        )
    today = _axis(clock, past.t[-1:])[0]
    return plot_forecast(panels, today, level, model.time_unit, _origin(clock), path)


def _observed(
    sampler: Sampler, values: Array, own: list[Series], past: Clock, rows: int
) -> tuple[Array, Array, tuple[Array, Array]]:
    """The times, the draws' means and the data of some columns, added up as the forecast's are."""
    predictor, count = sampler.objective.predictor, len(past.t)
    added = own[0].measure.by_interval
    rows = rows if added else 1
    observed = np.sum([totals(series, past, rows) for series in own], axis=0)
    shown = np.arange(count - 1, rows - 2, -rows)[::-1]
    t = past.t[shown]
    t_line, since = own[0].t, own[0].since
    if rows > 1:
        t_line, since = t, np.append(own[0].since[0], past.t)[shown + 1 - rows]
    # The line is that of an even week, since a pattern would hide the trend.
    design = predictor.design
    names = {each.name for each in own}
    lines = [
        each._replace(t=t_line, since=np.minimum(since, t_line), weekdays=None)
        if each.name in names
        else each
        for each in design.series
    ]
    means = np.split(
        predictor.on(lines).means(values), np.cumsum([len(each.t) for each in lines])[:-1], axis=1
    )
    total = sum(part for part, each in zip(means, lines, strict=True) if each.name in names)
    return t_line, np.asarray(total), (t, observed[shown])


def _unobserved(sampler: Sampler, values: Array, name: str, end: float) -> tuple[Array, Array]:
    """The times and the draws of a state, a cumulative flow or a value that changes."""
    design = sampler.objective.predictor.design
    for change in design.changes:
        if change.name == name:
            edges = np.array(change.edges(0.0, end))
            return edges.repeat(2)[1:-1], values[:, change.places].repeat(2, axis=1)
    t = np.linspace(0.0, end, _TIMES)
    t = np.unique(np.round(t)) if design.ivp.stepper.exact else t
    x, counts, _ = course(design.running(), design.u, t, *inputs_of(design, values))
    description = description_of(design.ivp.model)
    if found := description.select(name, "state"):
        return t, columns_of(x, found)
    return t, columns_of(counts, description.select(name, "flow"))  # type: ignore[arg-type]
