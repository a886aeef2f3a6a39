"""The function `read_cases` and its result."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epicore._base.checks import Array, brief, free_heading, unknown
from epicore._base.errors import EpicoreWarning, InputError, warn
from epicore._base.tables import Table
from epicore._casefile.cases import load
from epicore._casefile.dates import plainest
from epicore._casefile.options import read_options
from epicore._casefile.remarks import when
from epicore._casefile.request import Need
from epicore._casefile.sheet import folded, listing
from epicore._casefile.table import CaseTable, entry_heading

if TYPE_CHECKING:
    from numpy.typing import NDArray

__all__ = ["Cases", "read_cases"]


class Cases(Table):
    """The result of `read_cases`. ``cases[heading]`` gives a column, with NaN at a gap. With `by`,
    it has shape (rows, labels).

    Attributes
    ----------
    dates : ndarray of datetime64, shape (rows,)
        Rising, and in days unless clock times are kept. Numbers, if the times are numbers.
    columns : tuple of str
    labels : tuple of str
        Those of `by`.
    notes : tuple of str
        How all that the file left open was read, and what was done with corrections and gaps.
    """

    __module__ = "epicore"

    def __init__(self, table: CaseTable) -> None:
        self._table = table

    @property
    def dates(self) -> "NDArray[Any]":
        return np.asarray(plainest(self._table.times))

    @property
    def columns(self) -> tuple[str, ...]:
        return self._table.blocks or tuple(self._table.sheet.headings)

    @property
    def labels(self) -> tuple[str, ...]:
        return self._table.labels

    @property
    def notes(self) -> tuple[str, ...]:
        faults = (each for each in self._table.sheet.columns if isinstance(each, str))
        return (
            *(remark.text for remark in self._table.remarks),
            *(f"This column cannot be used: {fault}." for fault in dict.fromkeys(faults)),
        )

    def __getitem__(self, heading: str) -> Array:
        table = self._table
        if not isinstance(heading, str):
            raise unknown(heading, "column", self.columns)
        for block in table.blocks:
            if folded(block) == folded(heading):
                return np.stack([self[entry_heading(block, each)] for each in table.labels], axis=1)
        if (column := table.sheet.find(heading)) is None:
            if heading in table.unread:
                raise InputError(
                    f"column {brief(heading)} was not read, as it is mostly text or was not asked "
                    f'for: give columns=["{heading}"], and for a mark such as <5 missing=["MARK"]'
                )
            raise unknown(heading, "column of numbers", self.columns)
        return table.values(column).copy()

    def __contains__(self, heading: object) -> bool:
        return heading in self.columns or heading in self._table.sheet.headings

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self._table.times)

    def _columns(self) -> dict[str, Any]:
        table = self._table
        columns = {name: table.values(at) for at, name in enumerate(table.sheet.headings)}
        dated = table.times.dtype.kind == "M"
        name = "start date" if table.starts else "date" if dated else table.time
        return {free_heading(name, columns): self.dates} | columns

    def __repr__(self) -> str:
        table, notes = self._table, self.notes
        gaps = {remark.text: remark.column for remark in table.remarks if remark.kind == "gap"}
        if len(gaps) > 3:
            short = f"There are gaps, which are NaN and never 0, in {listing(list(gaps.values()))}."
            notes = (*(note for note in notes if note not in gaps), short)
        groups = f", each for {listing(self.labels, 6)}" * bool(self.labels)
        lines = [
            f"<Cases of {table.sheet.name}: {len(self):,} rows from {when(table.times[0])} to "
            f"{when(table.times[-1])}",
            f"Columns: {listing(self.columns, 30)}{groups}.",
            *[f"Not read: {listing(table.unread)}."] * bool(table.unread),
            *notes[:12],
            *[f"And {len(notes) - 12:,} more notes."] * (len(notes) > 12),
        ]
        return "\n  ".join(lines) + ">"


def table_of(cases: Cases) -> CaseTable:
    return cases._table


def read_cases(
    data: Any,
    *,
    where: Mapping[str, Any] | None = None,
    since: Any = None,
    until: Any = None,
    difference: str | Sequence[str] | None = None,
    add: bool = False,
    by: str | None = None,
    count: str | None = None,
    columns: str | Sequence[str] | None = None,
    corrections: str | None = None,
    missing: Any = None,
    time: str | Sequence[str] | None = None,
    date_order: str | None = None,
    weeks: str | None = None,
    dated: str | None = None,
    clock_times: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Cases:
    """Read an agency's file into columns of numbers, with one row a date, in order of time.

    Where the dates run across the columns, and where rows are counted, the one column is `count`.

    Parameters
    ----------
    data : path, open file, DataFrame or dict
        A CSV file or a workbook, which may be packed with gzip or zip.
    where : mapping, optional
        By heading: the value that the rows to keep have, a list of such, or a test of the text.
    since, until : date, week, month or number, optional
        The first and the last to keep.
    difference : str or list of str, optional
        Cumulative columns to turn into new counts. The total from before `since` is used.
    add : bool
        Add up the rows of one date. Without it, they are an error.
    by : str, optional
        A column of labels, such as ages, each of which gets columns of its own.
    count : "day" or "week", optional
        Each row is one case: count them.
    columns : str or list of str, optional
        The only columns to read. By default, all that hold numbers.
    corrections : "keep" or "gap", optional
        What to do with negative counts. By default they are kept, with a warning.
    missing : value or list, optional
        Further marks of a missing value, such as ``"<5"`` or -999.
    time : str or list of str, optional
        The heading of the times, or those of year and week, or of year, month and day.
    date_order : "dmy", "mdy" or "ymd", optional
    weeks : "iso" or "mmwr", optional
    dated : "start" or "end", optional
        Whether a date is the first or the last day of what its row covers.
    clock_times : bool, optional
        Keep or drop the times of day. By default they are dropped if there is one report a day.
    decimal : "." or ",", optional
    encoding : str, optional
    sheet : str, optional
        A workbook's sheet, or a file in a zip archive.

    Raises
    ------
    InputError
        If the file is ambiguous, with the option that settles it, or if it breaks a rule.

    Warns
    -----
    EpicoreWarning
        Of negative corrections, and of rows that are absent from a sum or have no date to count.
    """
    options = dict(locals())
    if isinstance(options.pop("data"), Cases):
        raise InputError("data is read already: give read_cases the file again, with all options")
    table = load(data, read_options(**options), Need())
    if not table.sheet.headings:
        others = f", only {listing(table.unread)}" * bool(table.unread)
        raise InputError(
            f"{table.sheet.name} has no column of numbers{others}. "
            'If each row is one case, give count="day" or count="week"'
        )
    count_read = len(table.sheet.headings)
    for column in range(count_read) if columns is not None or count_read == 1 else ():
        table.values(column)
    warnings = [each.text for each in table.remarks if each.kind in ("warning", "correction")]
    if warnings:
        more = f" The result's notes have {len(warnings) - 3} more." * (len(warnings) > 3)
        warn(" ".join(warnings[:3]) + more, EpicoreWarning)
    return Cases(table)
