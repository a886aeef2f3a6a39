"""The data of a fit: which columns measure what, and when."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array, brief, by_name, is_named, number, unknown
from epicore._base.errors import InputError
from epicore._base.storage import record
from epicore._casefile.cases import Cases, Reading, find_time, load, read_cases
from epicore._casefile.sheet import Sheet, folded
from epicore._fit.blocks import by_column
from epicore._fit.clock import Clock, make_clock, read_start
from epicore._fit.headings import Headings
from epicore._fit.measures import Measure, parse_measure
from epicore._model.model import Model, description_of


@record("series")
class Series(NamedTuple):
    """One column, without its gaps."""

    name: str
    measure: Measure
    reporting: float
    rows: NDArray[np.intp]
    t: Array
    since: Array
    y: Array


class Observations(NamedTuple):
    series: list[Series]
    clock: Clock
    cases: Cases
    columns: list[int]  # of the sheet, by series
    notes: list[str]

    def error(self, position: int, problem: str) -> InputError:
        """About one observation, counted through the series one after another."""
        for series, column in zip(self.series, self.columns, strict=True):
            if position < len(series.y):
                return self.cases.sheet.error(int(series.rows[position]), column, problem)
            position -= len(series.y)
        raise IndexError(position)


def read_observations(
    model: Model,
    data: Any,
    observe: Any,
    reporting: Any,
    start: Any,
    interval: Any,
    reading: Reading,
    counts: bool,
) -> Observations:
    data, observe = by_column(model, data, observe)
    given = {
        name: parse_measure(text, model, f"observe[{name!r}]")
        for name, text in by_name(observe, "observe").items()
    }
    names, headings = set(map(folded, given)), Headings(model)
    knows = (lambda heading: folded(heading) in names) if given else headings.knows
    sheet = load(data, knows, len(given) or 1, reading)
    start = read_start(start, reading.date_order)
    found = _given_columns(sheet, given) if given else headings.columns(sheet, reading.time)
    columns = [column for column, _ in found.values()]
    time = find_time(sheet, reading.time, columns, isinstance(start, np.datetime64))
    others = [name for i, name in enumerate(sheet.headings) if name and i not in (time, *columns)]
    if not found:
        description = description_of(model)
        raise InputError(
            f"{sheet.name} has no column named after a state or a flow of the model, "
            f"{brief((*description.known('state'), *description.counted))}: say what a column "
            "measures, as in "
            f'observe={{"{others[0] if others else "cases"}": '
            f'"{(description.infected or model.states)[-1]}"}}'
        )
    cases = read_cases(sheet, time, columns, reading, counts)
    by_interval = any(measure.by_interval for _, measure in found.values())
    clock = make_clock(cases, model, start, interval, by_interval, reading)
    shares = _reporting(reporting, list(found))
    series = []
    for (name, (column, measure)), values in zip(found.items(), cases.values, strict=True):
        rows = _usable_rows(cases.sheet, column, values, measure, clock)
        times = clock.t[rows], np.maximum(clock.since[rows], 0.0)
        series.append(Series(name, measure, shares[name], rows, *times, values[rows]))
        if measure.cumulative:
            _require_rising(cases.sheet, column, series[-1], model)
    notes = [f"Columns that were not used: {brief(others)}."] if others and not given else []
    if by_interval and interval is None and len(clock.t) > 2:
        notes += _uneven_note(clock)
    return Observations(series, clock, cases, columns, notes)


def _uneven_note(clock: Clock) -> list[str]:
    lengths = np.diff(clock.t)
    if lengths.max() < 1.2 * lengths.min():
        return []
    return [
        "The rows are unevenly spaced, and each new count is taken to cover the time since the "
        f"row before. If rows are missing instead, give interval={lengths.min():g}."
    ]


def _given_columns(sheet: Sheet, given: Mapping[str, Measure]) -> dict[str, tuple[int, Measure]]:
    found: dict[str, tuple[int, Measure]] = {}
    for name, measure in given.items():
        if (column := sheet.find(name)) is None:
            raise unknown(name, "column", sheet.headings, f"observe, in {sheet.name}")
        if any(column == taken for taken, _ in found.values()):
            raise InputError(f"observe: column {brief(sheet.headings[column])} is named twice")
        found[name] = column, measure
    return found


def _reporting(reporting: Any, names: list[str]) -> dict[str, float]:
    shares = dict.fromkeys(names, 1.0)
    if reporting is None:
        return shares
    given = (
        by_name(reporting, "reporting") if is_named(reporting) else dict.fromkeys(names, reporting)
    )
    for name, value in given.items():
        if name not in shares:
            raise unknown(name, "observed column", names, "reporting")
        shares[name] = number(value, "reporting")
        if not 0 < shares[name] <= 1:
            raise InputError(f"reporting must be a share above 0 and at most 1, not {value:g}")
    return shares


def _usable_rows(
    sheet: Sheet, column: int, values: Array, measure: Measure, clock: Clock
) -> NDArray[np.intp]:
    usable = ~np.isnan(values)
    if measure.by_interval:
        early = usable & ((clock.since < -1e-9) | (clock.t == 0))
        for row in np.flatnonzero(early & (values != 0)).tolist():
            raise sheet.error(
                row,
                column,
                f"these {values[row]:g} cases arose before the model starts: give an earlier "
                "start, or leave the cell empty",
            )
        usable &= ~early
    if not usable.any():
        raise InputError(f"{sheet.name}: column {brief(sheet.headings[column])} holds no numbers")
    return np.flatnonzero(usable)


def _require_rising(sheet: Sheet, column: int, series: Series, model: Model) -> None:
    """Noise and corrections lower a total a little. A long fall shows counts by interval."""
    highest = np.maximum.accumulate(series.y)
    falls = (highest - series.y) / (np.abs(series.y).max() or 1.0)
    fallen = falls > 0.5
    fallen[-1] |= falls[-1] > 0.2 and len(falls) > 3 and (np.diff(series.y[-4:]) < 0).all()
    if fallen.any():
        at = int(fallen.argmax())
        raise sheet.error(
            int(series.rows[at]),
            column,
            f"a flow's name stands for its cumulative count, but this falls from {highest[at]:g} "
            f'to {series.y[at]:g}: for counts by interval give observe={{"{series.name}": '
            f'"{series.measure.as_new(model)}"}}',
        )
