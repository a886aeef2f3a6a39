"""The data of a fit: which columns measure what, and when."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array, brief, by_name, is_named, number, unknown
from epicore._base.errors import InputError
from epicore._casefile.cases import load
from epicore._casefile.options import Reading
from epicore._casefile.remarks import rows_at
from epicore._casefile.request import Need
from epicore._casefile.result import Cases, table_of
from epicore._casefile.sheet import Sheet, folded
from epicore._casefile.source import is_file
from epicore._casefile.table import CaseTable, entry_heading
from epicore._casefile.times import read_moment
from epicore._fit.blocks import by_column
from epicore._fit.clock import Clock, interval_starts, make_clock, unit_of, whole_times
from epicore._fit.headings import Headings
from epicore._fit.measures import Measure, parse_measure
from epicore._fit.series import Series, entries_named
from epicore._model.model import Model, description_of

_DRIFT = 3.0  # hours by which a daily report's time may move, as it does with summer time


class Observations(NamedTuple):
    series: list[Series]
    clock: Clock
    cases: CaseTable
    columns: list[int]  # of the sheet, by series
    notes: list[str]
    warnings: list[str]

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
    texts, headings = by_name(observe, "observe"), Headings(model)
    start = None if start is None else read_moment(start, "start", reading.date_order)
    cases = _cases(model, data, texts, headings, reading, Need(whole=counts, start=start))
    sheet = cases.sheet
    found = _given_columns(cases, texts, model) if texts else headings.columns(sheet)
    columns = [column for column, _ in found.values()]
    others = [name for at, name in enumerate(sheet.headings) if at not in columns]
    if not found:
        raise _nothing_measured(model, cases, [*(cases.blocks or others), *cases.unread])
    found = {name: (at, _as_read(cases, at, own, model)) for name, (at, own) in found.items()}
    values = [cases.values(column).copy() for column in columns]
    kinds = {term.kind for _, measure in found.values() for term in measure.terms}
    clock = make_clock(cases, model, start, interval, kinds, reading.time is not None)
    shares, series, warnings = _reporting(reporting, list(found)), [], list[str]()
    for (name, (column, measure)), y in zip(found.items(), values, strict=True):
        since = clock.t
        if measure.by_interval:
            since = interval_starts(clock, cases, sheet.headings[column], interval)
            warnings += _left_out(cases, column, y, since, counts)
        t, since = whole_times(cases, model, clock.t, since)
        rows = _usable_rows(sheet, column, y, measure, t, since)
        series.append(
            Series(
                name, measure, shares[name], rows, t[rows], np.maximum(since[rows], 0.0), y[rows]
            )
        )
        if measure.cumulative:
            _require_rising(sheet, column, series[-1], model)
            series[-1] = _with_offset(series[-1])
    observed = Observations(series, clock._replace(t=t), cases, columns, [], warnings)
    if not isinstance(data, Cases):  # or else they were given when it was read
        warnings += [
            each.text.removesuffix(".") for each in cases.remarks if each.kind == "warning"
        ]
    observed.notes.extend(_notes(observed, is_file(data), counts, interval))
    if not texts and (unused := [*others, *cases.unread]):
        observed.notes.append(f"Columns that were not used: {brief(unused)}.")
    return observed


def _notes(observed: Observations, from_file: bool, counts: bool, interval: Any) -> Iterator[str]:
    series, clock, cases, columns, _, _ = observed
    used = [cases.sheet.headings[at] for at in columns]
    # A likelihood of counts has a warning of its own for corrections.
    kinds = {"note": True, "gap": from_file, "correction": not counts}
    yield from (
        text for text, about, kind in cases.remarks if about in ("", *used) and kinds.get(kind)
    )
    for each in (each for each in series if each.offset):
        yield f"{each.name} is {each.offset:g} at the start, so the model's count is added to that."
    new = {name for name, each in zip(used, series, strict=True) if each.measure.by_interval}
    if new - set(cases.earlier) and interval is None and not clock.starts:
        yield from _uneven_note(clock)


def _cases(
    model: Model, data: Any, texts: dict[str, Any], headings: Headings, reading: Reading, need: Need
) -> CaseTable:
    if isinstance(data, Cases):
        for name, usual in Reading()._asdict().items():
            if getattr(reading, name) != usual and name not in ("date_order", "time"):
                raise InputError(f"data is read already, so {name} must go to read_cases")
        return table_of(data)
    names = {
        folded(part)
        for name in texts
        for part in (name, name.partition("[")[0] if reading.by else name)
    }
    knows = (lambda heading: folded(heading) in names) if texts else headings.knows
    # Only a map must have whole days. A report's hour may be a true time of measurement.
    drift = 24.0 if description_of(model).stepper.exact else _DRIFT
    drift = 0.0 if unit_of(model) == "hour" else drift
    return load(
        data, reading, need._replace(recognise=knows, expected=len(texts) or 1, drift=drift)
    )


def _nothing_measured(model: Model, cases: CaseTable, others: list[str]) -> InputError:
    description = description_of(model)
    example = (description.infected or model.states)[-1]
    if cases.earlier and description.counted:
        others, example = (
            list(cases.blocks or cases.earlier),
            f"new {next(iter(description.counted))}",
        )
    return InputError(
        f"{cases.sheet.name} has no column named after a state or a flow of the model, "
        f"{brief((*description.known('state'), *description.counted))}, only {brief(others)}: say "
        f'what a column measures, as in observe={{"{others[0] if others else "cases"}": '
        f'"{example}"}}'
    )


def _uneven_note(clock: Clock) -> list[str]:
    lengths = np.diff(clock.t)
    if len(lengths) < 2 or lengths.max() < 1.2 * lengths.min():
        return []
    return [
        "The rows are unevenly spaced, and each new count is taken to cover the time since the "
        f"row before. If rows are missing instead, give interval={lengths.min():g}."
    ]


def _given_columns(
    cases: CaseTable, texts: Mapping[str, Any], model: Model
) -> dict[str, tuple[int, Measure]]:
    sheet, found = cases.sheet, dict[str, tuple[int, Measure]]()
    for name, text in _by_label(cases, texts, model):
        measure = parse_measure(text, model, f"observe[{name!r}]")
        if (column := sheet.find(name)) is None:
            known = (*sheet.headings, *cases.unread)
            if name in known:
                raise InputError(
                    f"observe: column {brief(name)} of {sheet.name} was not read as numbers"
                )
            raise unknown(name, "column", known, f"observe, in {sheet.name}")
        if any(column == taken for taken, _ in found.values()):
            raise InputError(f"observe: column {brief(sheet.headings[column])} is named twice")
        found[name] = column, measure
    return found


def _by_label(
    cases: CaseTable, texts: Mapping[str, Any], model: Model
) -> Iterator[tuple[str, Any]]:
    """A heading that `by` has split stands for a column a label."""
    blocks = {folded(block): block for block in cases.blocks}
    for name, text in texts.items():
        if (block := blocks.get(folded(name))) is None:
            yield name, text
            continue
        whole, description = str(text).removeprefix("new ").strip(), description_of(model)
        found = description.select(whole, "state") or description.select(whole, "flow")
        if found is None or len(found.axes) != 1 or "[" in whole:
            example = entry_heading(block, cases.labels[0])
            raise InputError(
                f"observe: {brief(block)} has a column for each label, so it must measure a state "
                f"or a flow with one axis. Or name its columns one by one, as in {example}"
            )
        for label in cases.labels:
            yield entry_heading(block, label), entry_heading(text, label)


def _as_read(cases: CaseTable, column: int, measure: Measure, model: Model) -> Measure:
    """What was differenced or counted is new counts, even if its heading is a flow's bare name."""
    heading = cases.sheet.headings[column]
    if heading not in cases.earlier or measure.by_interval:
        return measure
    if not measure.cumulative:
        raise InputError(
            f"column {brief(heading)} was differenced or counted, so it holds new counts, and "
            f"cannot measure {measure.describe(model)}: observe a flow, or leave it as it was"
        )
    return measure.renewed(model)


def _reporting(reporting: Any, names: list[str]) -> dict[str, float]:
    shares = dict.fromkeys(names, 1.0)
    if reporting is None:
        return shares
    given = (
        by_name(reporting, "reporting") if is_named(reporting) else dict.fromkeys(names, reporting)
    )
    for name, value in given.items():
        meant = entries_named(name, names, "observed column", "reporting")
        if not 0 < (share := number(value, "reporting")) <= 1:
            raise InputError(f"reporting must be a share above 0 and at most 1, not {value:g}")
        shares |= dict.fromkeys(meant, share)
    return shares


def _left_out(cases: CaseTable, column: int, y: Array, since: Array, counts: bool) -> Iterator[str]:
    """Make gaps of the new counts that cannot be fitted."""
    heading, first = cases.sheet.headings[column], int(np.isnan(y).argmin())
    if heading in cases.earlier and since[first] < -1e-9 and y[first] and len(y) > 2:
        y[first] = np.nan
        yield (
            f"the first difference of {heading} began before the model starts, and is left out: to "
            "use it, give an earlier start"
        )
    if counts and (negative := y < 0).any():
        found = rows_at(cases.times[negative], y[negative])
        y[negative] = np.nan
        yield (
            f"{heading} has negative corrections, which are fitted as gaps: {found}. To keep them "
            'use likelihood="normal"; to confirm give corrections="gap"'
        )


def _usable_rows(
    sheet: Sheet, column: int, values: Array, measure: Measure, t: Array, since: Array
) -> NDArray[np.intp]:
    usable = ~np.isnan(values)
    if measure.by_interval:
        early = usable & ((since < -1e-9) | (t == 0))
        for row in (early & (values != 0)).nonzero()[0].tolist():
            raise sheet.error(
                row,
                column,
                f"these {values[row]:g} cases arose before the model starts: give an earlier "
                "start, or leave the row out with since",
            )
        usable &= ~early
    if not len(rows := usable.nonzero()[0]):
        raise InputError(f"{sheet.name}: column {brief(sheet.headings[column])} holds no numbers")
    return rows


def _with_offset(series: Series) -> Series:
    """A total that is above 0 at t = 0 holds earlier cases, unless it is noise that shows so."""
    y = series.y
    sound = (y == np.round(y)).all() or (np.diff(y) >= 0).all()
    earlier = len(y) > 2 and series.t[0] == 0 and y[0] > 0 and y.min() == y[0] and sound
    return series._replace(offset=float(y[0])) if earlier else series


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
