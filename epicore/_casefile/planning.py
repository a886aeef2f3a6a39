"""From a sample of a large file: refuse what the whole would be refused for, and read no more of
it than is needed."""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np

from epicore._casefile import across
from epicore._casefile.dates import cell_readings, is_date
from epicore._casefile.options import Reading
from epicore._casefile.places import find_places, is_text, several_places
from epicore._casefile.request import Request
from epicore._casefile.selection import Plan, Records
from epicore._casefile.sheet import Sheet, factorised, tidy
from epicore._casefile.spellings import ORDERS
from epicore._casefile.time_column import joined
from epicore._casefile.times import DAY, window
from epicore._casefile.totals import make_layout

_SLACK = 8 * DAY  # for weeks and time zones


def make_plan(request: Request, labels: Callable[[str], list[str]], sample: Sheet) -> Plan:
    """`labels` gives all that a column holds in the file."""
    reading, everything = request.reading, range(len(sample.headings))
    if dates := across.date_columns(sample.headings, reading):
        across.require_one_place(sample, dates, reading, labels)
        return Plan(everything)
    parts = request.time_parts(sample)
    needed = {*parts, *({request.by(sample)} - {None})}
    if reading.count_by:
        request.reading = reading._replace(time=tuple(sample.headings[at] for at in parts))
        return Plan([at for at in everything if at in needed], tally=True)
    keys = _keys(sample, parts)
    if reading.add:
        needed.update(keys)
    else:
        # The cells of the times serve, since the sample may not settle how they are read.
        sheet, time = joined(sample, parts)
        slots = make_layout(sheet, np.array(sheet.columns[time]), request.by(sheet)).cells()
        places = find_places(sheet, slots, [time])
        if places.columns and places.unique:
            raise several_places(sheet, places.columns, reading, labels)
    needed.update(request.value_columns(sample, parts))
    kept = [at for at in everything if at in needed or not reading.columns]
    if len(parts) > 1 or not is_date(sample.columns[parts[0]][0]):
        return Plan(kept)
    totals = [sample.require(name, "difference") for name in reading.difference]
    keys = [at for at in keys if at not in totals]
    return Plan(kept, _Window(sample, parts[0], reading, keys, totals).narrow)


def _keys(sample: Sheet, times: list[int]) -> list[int]:
    """The columns that may tell places apart: those that do so in the sample, all words, and all
    that have not changed yet."""
    slots = factorised(sample.columns[times[0]])[0]
    places = find_places(sample, slots, times)

    def may_be(cells: list[str]) -> bool:
        # A sample within one date shows no place twice.
        apart = not places.unique and len(set(zip(slots.tolist(), cells, strict=True))) == len(
            cells
        )
        return apart or is_text(cells) or len(set(cells)) == 1

    columns = enumerate(sample.columns)
    return [
        at for at, cells in columns if at not in times and (at in places.columns or may_be(cells))
    ]


class _Window:
    """Keeps the rows from about `since` to `until`, and each place's last total before them."""

    def __init__(
        self, sample: Sheet, time: int, reading: Reading, keys: list[int], totals: list[int]
    ) -> None:
        self._time, self._keys, self._totals = time, keys, totals
        first, last = window(reading)
        self._ends = (first - _SLACK).astype(np.int64), (last + _SLACK).astype(np.int64)
        found = list(filter(None, map(cell_readings, set(sample.columns[time]))))
        orders = [reading.date_order] if reading.date_order else ORDERS
        self._orders = [order for order in orders if all(order in each for each in found)]

    def _moment(self, cell: str) -> float:
        """In seconds if it is early; infinite if it is late; NaN if it may be within."""
        found = cell_readings(tidy(cell))
        days = {found[order].date() for order in self._orders if order in found}
        seconds = [np.datetime64(day, "s").astype(np.int64) for day in days]
        if seconds and min(seconds) > self._ends[1]:
            return math.inf
        early = seconds and max(seconds) < self._ends[0]
        return float(seconds[0]) if early and (len(days) == 1 or not self._totals) else math.nan

    def narrow(self, records: Records) -> Records:
        moments: dict[str, float] = {}
        latest: dict[Any, tuple[float, list[Any]]] = {}
        key_of = itemgetter(*self._keys) if self._keys else len
        for record in records:
            cells = record[1]
            if (moment := moments.get(cells[self._time])) is None:
                # The first row of every time stays, as any may settle the order of day and month.
                moments[cells[self._time]] = self._moment(cells[self._time])
                yield record
            elif moment != moment:
                yield record
            elif self._totals and moment < math.inf:
                key = key_of(cells), *[cells[at][:1].isdigit() for at in self._totals]
                if (known := latest.get(key)) is None or moment > known[0]:
                    latest[key] = moment, [record]
                elif moment == known[0]:
                    known[1].append(record)
        for _, rows in latest.values():
            yield from rows
