"""From a file or a frame to columns of numbers in order of time."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import Array, brief, require_size
from epicore._base.errors import InputError
from epicore._base.storage import record
from epicore._casefile import across, remarks
from epicore._casefile.dates import cell_readings, is_date
from epicore._casefile.layout import Search
from epicore._casefile.memory import sheet_of
from epicore._casefile.numbers import read_numbers
from epicore._casefile.options import Reading
from epicore._casefile.places import (
    Places,
    find_places,
    is_text,
    repeated_time,
    require_no_total,
    several_places,
)
from epicore._casefile.remarks import Remark
from epicore._casefile.selection import Plan, Selection, select_in_memory
from epicore._casefile.sheet import Recogniser, Sheet, folded, label_of, require_rows
from epicore._casefile.source import is_file, opened
from epicore._casefile.time_column import find_time, is_usual, joined
from epicore._casefile.times import DAY, Times, read_times, window, without_remarks
from epicore._casefile.totals import Layout, differenced, make_layout
from epicore._casefile.weeks import week_ends

_MARKS = ("x", ":", "nd", "n.d.", "n/d")  # of missing values, beside those of any table


@record("case table")
class CaseTable(NamedTuple):
    sheet: Sheet  # a row a time. A column is an array, or the text of the error that it gave
    time: str  # the heading of the times
    times: Any  # numbers or dates, rising
    # By heading, for a column that is known to hold new counts: the time from which each counts.
    earlier: Mapping[str, Any] = {}
    starts: bool = False  # as `Times` has these two
    durations: bool = False
    labels: tuple[str, ...] = ()  # of `by`
    blocks: tuple[str, ...] = ()  # the headings that have a column for each label
    unread: tuple[str, ...] = ()  # headings
    remarks: tuple[Remark, ...] = ()

    def values(self, column: int) -> Array:
        if isinstance(values := self.sheet.columns[column], str):
            raise InputError(values)
        return values  # type: ignore[no-any-return]

    def error(self, index: int, problem: str) -> InputError:
        """About the time of a row."""
        return self.sheet._replace(headings=[self.time]).error(index, 0, problem)


class Need(NamedTuple):
    """What a fit knows beforehand."""

    recognise: Recogniser | None = None  # the only columns to read
    count: int = 1  # of those that are expected
    whole: bool = False  # they hold whole numbers
    start: Any = None
    drift: float = 24.0  # hours by which clock times may differ and still be dropped


def entry_heading(heading: str, label: str) -> str:
    return f"{heading}[{label!r}]"


def load(data: Any, reading: Reading, need: Need) -> CaseTable:
    reader = _Reader(reading, need)
    if not is_file(data):
        if reading.sheet is not None:
            raise InputError("sheet is for a workbook or a zip archive, and data is neither")
        return reader.table(select_in_memory(sheet_of(data), reading.where))
    wanted = len(reading.where) + max(len(reading.difference), need.count) + 1
    least = 1 if reading.count else 2
    search = Search(reader.knows, wanted, least, reading.encoding, reading.sheet)
    with opened(data, search) as source:
        selection = Selection(source, reading.where)
        return reader.table(*selection.sheet(partial(reader.plan, selection.labels)))


class _Rows(NamedTuple):
    sheet: Sheet
    time: int
    times: Times

    def only(self, kept: Any) -> "_Rows":
        if kept.all():
            return self
        rows = np.flatnonzero(kept)
        return _Rows(self.sheet.only(rows.tolist()), self.time, self.times.only(rows))


class _Reader:
    def __init__(self, reading: Reading, need: Need) -> None:
        self.reading, self.need, self.remarks = reading, need, list[Remark]()
        self.named = {folded(name) for name in (*reading.columns, *reading.difference)}
        others = (*reading.where, *reading.time_headings, reading.by or "")
        self.other_names = set(map(folded, others)) - {""}

    def is_named(self, heading: str) -> bool:
        recognise = self.need.recognise
        return folded(heading) in self.named or bool(recognise and recognise(heading))

    def knows(self, heading: str) -> bool:
        usual = not self.reading.time and is_usual(heading)
        return usual or folded(heading) in self.other_names or self.is_named(heading)

    def time_parts(self, sheet: Sheet) -> list[int]:
        taken = [
            at for at, name in enumerate(sheet.headings) if name != "t" and self.is_named(name)
        ]
        dated = isinstance(self.need.start, np.datetime64)
        parts = find_time(sheet, self.reading, taken, dated)
        if is_date(sheet.headings[parts[0]]):
            raise InputError(f"{sheet.name} has no header: add a first line that names the columns")
        return parts

    def value_columns(self, sheet: Sheet, skipped: list[int]) -> list[int]:
        reading = self.reading
        if reading.count:
            return []
        if reading.by is not None:
            skipped = [*skipped, sheet.require(reading.by, "by")]
        others = [at for at, name in enumerate(sheet.headings) if name and at not in skipped]
        if reading.columns or self.need.recognise:
            return [at for at in others if self.is_named(sheet.headings[at])]
        return [
            at
            for at in others
            if self.is_named(sheet.headings[at]) or not is_text(self.unmarked(sheet.columns[at]))
        ]

    def unmarked(self, cells: Any) -> Any:
        """With a gap for each mark of a missing value."""
        marks = {*_MARKS, *(label_of(mark).casefold() for mark in self.reading.missing)}
        if isinstance(cells, np.ndarray):
            if not self.reading.missing or cells.dtype.kind not in "iuf":
                return cells
            cells = cells.tolist()
        found = {text for text in set(map(str, cells)) if _as_mark(text) in marks}
        return ["" if str(cell) in found else cell for cell in cells] if found else cells

    def plan(self, labels: Callable[[str], list[str]], sample: Sheet) -> Plan:
        """Refuse now what the whole of a large file would be refused for, and read no more of it
        than is needed."""
        reading, everything = self.reading, range(len(sample.headings))
        if dates := across.date_columns(sample.headings, reading):
            across.require_one_place(sample, dates, reading, labels)
            return Plan(everything)
        parts = self.time_parts(sample)
        by = [] if reading.by is None else [sample.require(reading.by, "by")]
        if reading.count:
            self.reading = reading._replace(time=tuple(sample.headings[at] for at in parts))
            return Plan(sorted({*parts, *by}), tally=True)
        if not reading.add:
            # The cells of the times serve, since the sample may not settle how they are read.
            sheet, time = joined(sample, parts)
            texts = np.array(sheet.columns[time])
            layout = make_layout(sheet, texts, sheet.find(reading.by) if reading.by else None)
            places = find_places(sheet, np.unique(layout.slots, return_inverse=True)[1], [time])
            if places.columns and places.unique:
                raise several_places(sheet, places.columns, reading, labels)
        texts = [at for at in everything if is_text(sample.columns[at])] if reading.add else []
        chosen = {*parts, *by, *self.value_columns(sample, parts), *texts}
        kept = sorted(chosen) if reading.columns else everything
        if len(parts) > 1 or not is_date(sample.columns[parts[0]][0]):
            return Plan(kept)
        # A difference needs the totals from before.
        first, last = window(
            Times(None, True), reading._replace(since=None) if reading.difference else reading
        )

        def within(cell: str) -> bool:
            days = [np.datetime64(each.date()) for each in cell_readings(cell).values()]
            return not days or any(first - 8 * DAY <= day <= last + 8 * DAY for day in days)

        return Plan(kept, parts[0], within)

    def table(self, sheet: Sheet, weights: list[int] | None = None) -> CaseTable:
        reading = self.reading
        if dates := across.date_columns(sheet.headings, reading):
            sheet = across.with_counts(sheet, dates)
            across.require_one_place(sheet, dates, reading, None)
            sheet, parts = across.lengthened(sheet, dates, reading), [0]
        else:
            parts = self.time_parts(sheet)
        for option in ("columns", "difference"):
            for name in getattr(reading, option):
                sheet.require(name, option)
        sheet, time = joined(sheet, parts)
        if reading.count:
            return self.counted(sheet, time, weights)
        columns = self.value_columns(sheet, [time])
        if not columns:  # which the caller explains, before any fault of the times
            others = (
                heading for at, heading in enumerate(sheet.headings) if heading and at != time
            )
            return CaseTable(sheet.narrowed([]), "", np.empty(0), unread=tuple(others))
        if (kept := without_remarks(sheet, time, columns)) is not None:
            sheet = sheet.only(kept)
        return self.measured(self.timed(sheet, time), columns)

    def timed(self, sheet: Sheet, time: int) -> _Rows:
        times = read_times(sheet, time, self.reading, isinstance(self.need.start, float))
        self.remarks += [Remark(times.note)] * bool(times.note)
        return _Rows(sheet, time, times)

    def require_some(self, rows: _Rows, kept: Any) -> None:
        if not kept.any():
            ends = rows.times.values.min(), rows.times.values.max()
            raise InputError(
                f"{rows.sheet.name} has no rows between since and until: its rows run from "
                f"{remarks.when(ends[0])} to {remarks.when(ends[1])}"
            )

    def counted(self, sheet: Sheet, time: int, weights: list[int] | None) -> CaseTable:
        """A line list, which has a row a case."""
        reading, heading = self.reading, sheet.headings[time]
        by = None if reading.by is None else sheet.require(reading.by, "by")
        each = np.ones(len(sheet.rows)) if weights is None else np.array(weights, dtype=np.float64)
        cells = self.unmarked(sheet.columns[time])
        dated = ~np.isnan(cells) if isinstance(cells, np.ndarray) else _dated(cells)
        if not dated.any():
            raise InputError(f"{sheet.name}: column {brief(heading)} holds no dates to count by")
        if lost := int(each[~dated].sum()):
            text = f"{lost:,} of {int(each.sum()):,} rows have no date in {brief(heading)}"
            self.remarks.append(Remark(f"{text}, and are not counted.", kind="warning"))
        rows = self.timed(sheet.only(np.flatnonzero(dated).tolist()), time)
        if rows.times.days is None:
            raise InputError(f"count needs dates, and column {brief(heading)} holds numbers")
        if rows.times.starts or (rows.times.weeks and reading.count == "day"):
            raise InputError(f"column {brief(heading)} is too coarse to count by {reading.count}")
        days, step, system = rows.times.days, DAY, rows.times.weeks or reading.weeks or "iso"
        first, last = window(rows.times, reading)
        if reading.count == "week":
            latest, days, step = days.max(), week_ends(days, system), 7 * DAY
            self.remarks += remarks.on_weeks_counted(system, latest, min(days.max(), last))
        self.require_some(rows, kept := (first <= days) & (days <= last))
        # A day without a row is a day without a case, from `since` on.
        begin = days.min() if reading.since is None else first.astype("datetime64[D]")
        end = min(days.max(), last.astype("datetime64[D]"))
        require_rows(int((end - begin) // step), sheet.name)
        times = np.arange(begin + (days.min() - begin) % step, end + DAY, step)
        self.remarks += remarks.on_outliers(days[kept])
        rows = rows.only(kept)
        layout = make_layout(rows.sheet, days[kept], by, times)
        layout = layout._replace(times=times.astype("datetime64[s]"))
        counts = self.within_size(layout).added(each[dated][kept], 0.0)
        earlier = np.broadcast_to((layout.times - step)[:, None], layout.shape)
        return self.finished(rows, layout, {across.COUNT: counts}, {across.COUNT: earlier})

    def within_size(self, layout: Layout) -> Layout:
        require_size(100 * len(layout.times) * len(layout.labels), "by", "keep fewer groups")
        return layout

    def measured(self, rows: _Rows, columns: list[int]) -> CaseTable:
        reading = self.reading
        by = None if reading.by is None else rows.sheet.require(reading.by, "by")
        rows = self.by_day(rows, by, columns)
        first, last = window(rows.times, reading)
        inside = (first <= rows.times.values) & (rows.times.values <= last)
        self.require_some(rows, inside)
        rows = rows.only(rows.times.values <= last if reading.difference else inside)
        sheet, time, times = rows
        layout = self.within_size(make_layout(sheet, times.values, by))
        require_rows(int((layout.times >= first).sum()), sheet.name)
        places = self.places(rows, layout, [time, *([] if by is None else [by])])
        totals = {sheet.require(name, "difference") for name in reading.difference}
        for column in totals - set(columns):
            raise InputError(f"difference: column {brief(sheet.headings[column])} holds no counts")
        shown, recent = layout.times >= first, times.values >= first
        late = rows.only(recent).sheet
        found: dict[str, Any] = {}
        earlier = {}
        for column in columns:
            heading = sheet.headings[column]
            if heading in found:
                found[heading] = (
                    f"{sheet.name}: two columns are headed {brief(heading)}: rename one"
                )
            elif column in totals:
                table = layout.running_totals(self.numbers(sheet, column), places)
                pairs = [differenced(each, layout.times) for each in table.T]
                found[heading], earlier[heading] = (
                    np.array(part).T[shown] for part in zip(*pairs, strict=True)
                )
            else:
                values = np.full(len(recent), np.nan)
                try:
                    values[recent] = self.numbers(late, column)
                    found[heading] = layout.added(values)[shown]
                except InputError as error:
                    found[heading] = str(error)
        return self.finished(rows, layout, found, earlier, shown)

    def numbers(self, sheet: Sheet, column: int) -> Array:
        sheet = sheet.with_column(column, self.unmarked(sheet.columns[column]))
        try:
            return read_numbers(sheet, column, self.reading.decimal, self.need.whole)
        except InputError as error:
            advice = ', or name it in missing=["MARK"]' * str(error).endswith("for a gap")
            raise InputError(f"{error}{advice}") from None

    def by_day(self, rows: _Rows, by: int | None, columns: list[int]) -> _Rows:
        """A daily report's hour of publication is no time of measurement."""
        sheet, time, times = rows
        if times.days is None or self.reading.clock_times or (times.values == times.days).all():
            return rows
        hours = (times.values - times.days) / np.timedelta64(1, "h")
        if self.reading.clock_times is None:
            if self.need.drift < 24 and not 0 < np.ptp(hours) <= self.need.drift:
                return rows
            slots = np.unique(make_layout(sheet, times.days, by).slots, return_inverse=True)[1]
            if not find_places(sheet, slots, [time, *columns]).unique and len(
                np.unique(times.values)
            ) > len(np.unique(times.days)):
                return rows
            note = "There is one report a day, so its time of day is dropped."
            self.remarks.append(Remark(f"{note} To keep it give clock_times=True."))
        return rows._replace(times=times._replace(values=times.days.astype("datetime64[s]")))

    def places(self, rows: _Rows, layout: Layout, skipped: list[int]) -> Places | None:
        """None if no time is repeated."""
        sheet, reading = rows.sheet, self.reading
        if np.bincount(layout.slots).max() == 1:
            return None
        slots = np.unique(layout.slots, return_inverse=True)[1]
        named = [at for at, heading in enumerate(sheet.headings) if self.is_named(heading)]
        places = find_places(sheet, slots, skipped + named)
        if not reading.add and places.columns and (places.unique or slots.max() < len(slots) / 2):
            raise several_places(sheet, places.columns, reading, None)
        if not reading.add:
            raise repeated_time(sheet, rows.time, rows.times.values, slots)
        require_no_total(sheet, places.columns, reading)
        if places.unique and (count := layout.absences(places)):
            self.remarks.append(remarks.on_absences(count, bool(reading.difference)))
        return places

    def finished(
        self,
        rows: _Rows,
        layout: Layout,
        tables: dict[str, Any],
        earlier: dict[str, Any],
        shown: Any = slice(None),
    ) -> CaseTable:
        """With a column for each heading and group, and the remarks on each."""
        sheet, time, times = rows
        reading, kept = self.reading, layout.times[shown]
        columns, begins = {}, {}
        for heading, table in tables.items():
            for at, label in enumerate(layout.labels):
                name = heading if reading.by is None else entry_heading(heading, label)
                columns[name] = table if isinstance(table, str) else table[:, at].copy()
                if heading in earlier:
                    begins[name] = earlier[heading][:, at].copy()
                if not isinstance(table, str):
                    self.remarks += remarks.on_values(
                        name, kept, columns[name], name in begins, reading.corrections
                    )
        lines = np.zeros(len(layout.times), dtype=np.intp)
        lines[layout.slots[::-1] // len(layout.labels)] = np.asarray(sheet.rows)[::-1]
        skipped = (*tables, sheet.headings[time], "")
        return CaseTable(
            sheet._replace(
                headings=list(columns), columns=list(columns.values()), rows=lines[shown]
            ),
            sheet.headings[time],
            kept,
            begins,
            times.starts,
            times.durations,
            () if reading.by is None else tuple(layout.labels),
            () if reading.by is None else tuple(tables),
            tuple(heading for heading in sheet.headings if heading not in skipped),
            (*self.remarks, *remarks.on_spacing(kept)),
        )


def _as_mark(text: str) -> str:
    return text.strip().casefold().removesuffix(".0")


def _dated(cells: list[Any]) -> Any:
    """A cell with a digit is meant as a date. One without is a word such as "unknown"."""
    verdicts = {text: any(map(str.isdigit, text)) for text in set(map(str, cells))}
    return np.array([verdicts[str(cell)] for cell in cells])
