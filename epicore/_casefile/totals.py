"""From rows to one value a time and group: added up, counted or differenced."""

import re
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import Array, require_size
from epicore._casefile.places import Places
from epicore._casefile.sheet import Sheet, factorised, label_of


class Layout(NamedTuple):
    """Where each row goes in a table of times and groups."""

    times: Any  # the different ones, rising
    labels: list[str]  # of the groups; one empty label if there are none
    slots: Any  # by row: its place in the flattened table

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.times), len(self.labels)

    def cells(self) -> Any:
        """The slots, numbered without gaps."""
        return np.unique(self.slots, return_inverse=True)[1]

    def added(self, values: Any, empty: float = np.nan) -> Array:
        """A gap in any row is a gap in the sum."""
        size = len(self.times) * len(self.labels)
        table = np.bincount(self.slots, values, size).astype(np.float64)
        table[np.bincount(self.slots, minlength=size) == 0] = empty
        return table.reshape(self.shape)

    def running_totals(self, values: Array, places: Places | None) -> Array:
        """Between two of its reports, a place's cumulative count stays at the earlier one."""
        if places is None or not places.columns:
            return self.added(values)
        known = np.flatnonzero(~np.isnan(values))
        width = len(self.labels)
        owners = places.codes[known] * width + self.slots[known] % width
        size = (len(self.times) + 1) * width
        cells, rows = np.unique(owners * size + self.slots[known], return_inverse=True)
        (owners, slots), totals = np.divmod(cells, size), np.bincount(rows, values[known])
        goes_on = np.append(owners[1:] == owners[:-1], False)[: len(owners)]
        ends = np.where(goes_on, np.roll(slots, -1), slots + width)
        steps = np.bincount(slots, totals, size) - np.bincount(ends, totals, size)
        table = steps.astype(np.float64).reshape(-1, width).cumsum(axis=0)[:-1]
        table[np.bincount(slots, minlength=size - width).reshape(self.shape) == 0] = np.nan
        return table

    def absences(self, places: Places | None) -> Any:
        """By time: whether a group has no row, or a place that has begun to report has none."""
        width, count = len(self.labels), len(self.times)
        empty = (np.bincount(self.slots, minlength=count * width) == 0).reshape(self.shape)
        if places is None or not places.columns:
            return empty.any(axis=1)
        owners, firsts = factorised(places.codes * width + self.slots % width)
        begins = np.full(len(firsts), count)
        np.minimum.at(begins, owners, self.slots // width)
        present = np.bincount(np.unique(owners * count + self.slots // width) % count, None, count)
        return empty.any(axis=1) | (present < np.bincount(begins, minlength=count).cumsum())


def make_layout(sheet: Sheet, times: Any, by: int | None, all_times: Any = None) -> Layout:
    if all_times is None and by is None and (times[1:] > times[:-1]).all():
        return Layout(times, [""], np.arange(len(times)))
    distinct = np.unique(times) if all_times is None else all_times
    rows = distinct.searchsorted(times)
    if by is None:
        return Layout(distinct, [""], rows)
    codes, firsts = factorised(sheet.columns[by])
    found = [label_of(sheet.columns[by][first]) for first in firsts.tolist()]
    labels = sorted(set(found), key=_naturally)
    require_size(100 * len(distinct) * len(labels), "by", "keep fewer groups or dates")
    places = {label: place for place, label in enumerate(labels)}
    groups = np.array([places[label] for label in found])[codes]
    return Layout(distinct, labels, rows * len(labels) + groups)


def _naturally(label: str) -> list[Any]:
    """So that 5-9 comes before 10-14."""
    return [int(part[:18]) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", label))]


def differenced(totals: Array, times: Any) -> tuple[Array, Any]:
    """The rise since the last total before each, and the time of that. The first total has none
    before it, so its rise is unknown unless it is 0."""
    known = np.flatnonzero(~np.isnan(totals))
    rises, earlier = np.full(len(totals), np.nan), times.copy()
    rises[known[1:]], earlier[known[1:]] = np.diff(totals[known]), times[known[:-1]]
    if len(known) and totals[known[0]] == 0:
        rises[known[0]] = 0.0
    return rises, earlier
