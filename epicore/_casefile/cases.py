"""From a file or a frame to columns of numbers in order of time."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from epicore._base.checks import brief
from epicore._base.errors import InputError
from epicore._casefile import across, remarks
from epicore._casefile.layout import Search
from epicore._casefile.line_list import counted
from epicore._casefile.memory import sheet_of
from epicore._casefile.options import USUAL_READING, Reading
from epicore._casefile.places import (
    Places,
    find_places,
    likely_total,
    repeated_time,
    require_no_total,
    several_places,
)
from epicore._casefile.plain import plain_table
from epicore._casefile.planning import make_plan
from epicore._casefile.remarks import Remark
from epicore._casefile.request import Need, Request
from epicore._casefile.selection import Selection, select_in_memory
from epicore._casefile.sheet import Sheet, require_rows
from epicore._casefile.source import is_file, opened
from epicore._casefile.table import CaseTable, Rows, make_table
from epicore._casefile.time_column import joined
from epicore._casefile.times import read_times, window, without_remarks
from epicore._casefile.totals import Layout, differenced, make_layout


def load(data: Any, reading: Reading, need: Need) -> CaseTable:
    if not is_file(data):
        if reading.sheet is not None:
            raise InputError("sheet is for a workbook or a zip archive, and data is neither")
        sheet = sheet_of(data)
        if reading is USUAL_READING and (table := plain_table(sheet, need)):
            return table
        return _table(Request(reading, need), select_in_memory(sheet, reading.where))
    request = Request(reading, need)
    wanted = len(reading.where) + max(len(reading.difference), need.expected) + 1
    least = 1 if reading.count_by else 2
    with opened(
        data, Search(request.knows, wanted, least, reading.encoding, reading.sheet)
    ) as source:
        selection = Selection(source, reading.where)
        return _table(request, *selection.sheet(partial(make_plan, request, selection.labels)))


def _table(request: Request, sheet: Sheet, weights: list[int] | None = None) -> CaseTable:
    reading = request.reading
    if dates := across.date_columns(sheet.headings, reading):
        sheet = across.with_counts(sheet, dates)
        across.require_one_place(sheet, dates, reading, None)
        sheet, parts = across.lengthened(sheet, dates, reading), [0]
    else:
        parts = request.time_parts(sheet)
    for option in ("columns", "difference"):
        for name in getattr(reading, option):
            sheet.require(name, option)
    sheet, time = joined(sheet, parts)
    if reading.count_by:
        return counted(request, sheet, time, weights)
    if not (columns := request.value_columns(sheet, [time])):
        # The caller explains this, before any fault of the times.
        others = (heading for at, heading in enumerate(sheet.headings) if heading and at != time)
        return CaseTable(sheet.narrowed([]), "", np.empty(0), unread=tuple(others))
    if (kept := without_remarks(sheet, time, columns)) is not None:
        sheet = sheet.only(kept)
    times = read_times(sheet, time, reading, isinstance(request.need.start, float))
    return _measured(request, Rows(sheet, time, times), columns)


def _measured(request: Request, rows: Rows, columns: list[int]) -> CaseTable:
    reading, by, noted = request.reading, request.by(rows.sheet), list[Remark]()
    rows = _by_day(request, rows, columns, noted)
    first, last = window(reading, rows.times)
    rows.require_some(inside := (first <= rows.times.values) & (rows.times.values <= last))
    rows = rows.only(rows.times.values <= last if reading.difference else inside)
    sheet, layout = rows.sheet, make_layout(rows.sheet, rows.times.values, by)
    shown, recent = layout.times >= first, rows.times.values >= first
    require_rows(int(shown.sum()), sheet.name)
    named = [at for at in columns if request.is_named(sheet.headings[at])]
    places = _places(request, rows, layout, named or columns[::-1], noted)
    if reading.add and (count := int(layout.absences(places)[shown].sum())):
        noted.append(remarks.on_absences(count, bool(reading.difference)))
    totals = {sheet.require(name, "difference") for name in reading.difference}
    for column in totals - set(columns):
        raise InputError(f"difference: column {brief(sheet.headings[column])} holds no counts")
    late, found, earlier = rows.only(recent).sheet, dict[str, Any](), dict[str, Any]()
    for column in columns:
        if (heading := sheet.headings[column]) in found:
            found[heading] = f"{sheet.name}: two columns are headed {brief(heading)}: rename one"
        elif column in totals:
            table = layout.running_totals(request.numbers(sheet, column), places)
            parts = zip(*(differenced(each, layout.times) for each in table.T), strict=True)
            found[heading], earlier[heading] = (np.array(part).T[shown] for part in parts)
        else:
            values = np.full(len(recent), np.nan)
            try:
                values[recent] = request.numbers(late, column)
                found[heading] = layout.added(values, 0.0 if reading.add else np.nan)[shown]
            except InputError as error:
                found[heading] = str(error)
    return make_table(rows, layout, shown, (found, earlier), reading, noted)


def _by_day(request: Request, rows: Rows, columns: list[int], noted: list[Remark]) -> Rows:
    """A daily report's hour of publication is no time of measurement."""
    (sheet, time, times), keep, drift = rows, request.reading.clock_times, request.need.drift
    if times.days is None or keep or (times.values == times.days).all():
        return rows
    if keep is None:
        hours = (times.values - times.days) / np.timedelta64(1, "h")
        if drift < 24 and not 0 < np.ptp(hours) <= drift:
            return rows
        slots = make_layout(sheet, times.days, request.by(sheet)).cells()
        merged = len(np.unique(times.values)) > len(np.unique(times.days))
        if merged and not find_places(sheet, slots, [time, *columns]).unique:
            return rows
        note = "There is one report a day, so its time of day is dropped."
        noted.append(Remark(f"{note} To keep it give clock_times=True."))
    return rows._replace(times=times._replace(values=times.days.astype("datetime64[s]")))


def _places(
    request: Request, rows: Rows, layout: Layout, columns: list[int], noted: list[Remark]
) -> Places | None:
    """None if no time is repeated."""
    sheet, reading = rows.sheet, request.reading
    if np.bincount(layout.slots).max() == 1:
        return None
    named = [at for at, heading in enumerate(sheet.headings) if request.is_named(heading)]
    slots = layout.cells()
    places = find_places(sheet, slots, [rows.time, request.by(sheet), *named])
    if not reading.add and places.columns and (places.unique or slots.max() < len(slots) / 2):
        raise several_places(sheet, places.columns, reading, None, places.unique)
    if not reading.add:
        raise repeated_time(sheet, rows.time, rows.times.values, slots)
    require_no_total(sheet, places.columns, reading)
    repeats = len(slots) - len(np.unique(slots * (places.codes.max() + 1) + places.codes))
    if places.columns and repeats and (reading.difference or repeats < max(2, len(slots) / 50)):
        noted.append(remarks.on_repeats(repeats))
    for column in columns[:1] if places.columns else ():
        with suppress(InputError):  # which is raised when the column is used
            values = request.numbers(sheet, column)
            if text := likely_total(sheet, places.columns, slots, values):
                noted.append(Remark(text, kind="warning"))
    return places
