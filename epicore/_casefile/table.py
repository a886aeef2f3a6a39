"""Cases as they were read: a row a time, with remarks on what was found."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._base.errors import InputError
from epicore._base.storage import record
from epicore._casefile import remarks
from epicore._casefile.options import Reading
from epicore._casefile.remarks import Remark
from epicore._casefile.sheet import Sheet
from epicore._casefile.times import Times
from epicore._casefile.totals import Layout


@record("case table")
class CaseTable(NamedTuple):
    sheet: Sheet  # a column is an array, or the text of the error that it gave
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
        return np.asarray(values)

    def error(self, index: int, problem: str) -> InputError:
        """About the time of a row."""
        return self.sheet._replace(headings=[self.time]).error(index, 0, problem)


class Rows(NamedTuple):
    """A sheet whose times are read."""

    sheet: Sheet
    time: int
    times: Times

    def only(self, kept: Any) -> "Rows":
        if kept.all():
            return self
        rows = np.flatnonzero(kept)
        return Rows(self.sheet.only(rows.tolist()), self.time, self.times.only(rows))

    def require_some(self, kept: Any) -> None:
        if not kept.any():
            first, last = map(remarks.when, (self.times.values.min(), self.times.values.max()))
            raise InputError(
                f"{self.sheet.name} has no rows between since and until: its rows run from {first} "
                f"to {last}"
            )


def entry_heading(heading: str, label: str) -> str:
    return f"{heading}[{label!r}]"


def make_table(
    rows: Rows,
    layout: Layout,
    shown: Any,
    found: tuple[dict[str, Any], dict[str, Any]],
    reading: Reading,
    noted: list[Remark],
) -> CaseTable:
    """`found` has by heading the values, or an error, and when any new counts begin. Each is by
    time and group, for the times of the layout that are `shown`."""
    (sheet, time, times), (tables, earlier) = rows, found
    kept, columns, begins = layout.times[shown], {}, {}
    noted = [Remark(times.note)] * bool(times.note) + noted
    for heading, table in tables.items():
        for at, label in enumerate(layout.labels):
            name = heading if reading.by is None else entry_heading(heading, label)
            columns[name] = table
            if heading in earlier:
                begins[name] = earlier[heading][:, at].copy()
            if not isinstance(table, str):
                columns[name] = own = table[:, at].copy()
                noted += remarks.on_values(name, kept, own, name in begins, reading.corrections)
    lines = np.zeros(len(layout.times), dtype=np.intp)
    lines[layout.slots[::-1] // len(layout.labels)] = np.asarray(sheet.rows)[::-1]
    used = (*tables, sheet.headings[time], *reading.where, reading.by, "")
    return CaseTable(
        sheet._replace(headings=list(columns), columns=list(columns.values()), rows=lines[shown]),
        sheet.headings[time],
        kept,
        begins,
        times.starts,
        times.durations,
        () if reading.by is None else tuple(layout.labels),
        () if reading.by is None else tuple(tables),
        tuple(heading for heading in sheet.headings if heading not in used),
        (*noted, *remarks.on_spacing(kept)),
    )
