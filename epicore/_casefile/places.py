"""Several rows for one time: find the columns that tell them apart, such as place or age."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import brief
from epicore._base.errors import InputError
from epicore._casefile.dates import show
from epicore._casefile.numbers import is_number
from epicore._casefile.options import Reading
from epicore._casefile.sheet import Sheet, factorised, folded, is_gap, label_of, listing

_ALL = re.compile(
    r"(grand )?total[es]?\b.*|all( \w+){0,2}|alle|tod[oa]s|tous|overall|world|global|national"
    r"|both( sexes)?|(ins)?gesamt"
)


class Places(NamedTuple):
    columns: list[int]  # that tell rows of one time apart, the most telling first
    codes: Any  # by row: the number of its place
    unique: bool  # no place has two rows for one time


def is_text(cells: Any) -> bool:
    """Whether a column mostly holds words. A bad cell leaves one of numbers a column of numbers."""
    if isinstance(cells, np.ndarray):
        return cells.dtype.kind not in "iuf"
    filled = [cell for cell in cells[:: len(cells) // 500 + 1] if not is_gap(cell)]
    filled = filled or [cell for cell in set(map(str, cells)) if not is_gap(cell)]
    return 2 * sum(is_number(label_of(cell)) for cell in filled) < len(filled)


def _pairs(one: Any, other: Any) -> Any:
    return factorised(one * (int(other.max()) + 1) + other)[0]


def find_places(sheet: Sheet, slots: Any, skipped: Collection[int | None]) -> Places:
    """`slots` numbers the rows' times. The fewest columns are chosen, and names before codes."""
    count, most_alike = len(slots), np.bincount(slots).max()
    chosen, codes = [], np.zeros(count, dtype=np.intp)
    others = [at for at in range(len(sheet.headings)) if at not in skipped]
    texts = [at for at in others if is_text(sheet.columns[at])]
    for group in (texts, [at for at in others if at not in texts]):
        if slots.max() + 1 == count:
            break
        found = {at: factorised(sheet.columns[at]) for at in group}
        # A column that differs in nearly all rows holds remarks or measurements.
        most = max(count / 2, most_alike) if group is texts else min(count / 2, 1.5 * most_alike)
        found = {at: each for at, each in found.items() if 1 < len(each[1]) <= most}
        while found and slots.max() + 1 < count:
            ranks = {
                at: (_pairs(slots, own).max(), -len(firsts), _length(sheet.columns[at], firsts))
                for at, (own, firsts) in found.items()
            }
            if ranks[best := max(ranks, key=ranks.__getitem__)][0] == slots.max():
                break
            # Of a code and a name for the same places, a gap in either must not decide.
            alike = (at for at in ranks if ranks[at][0] >= 0.98 * ranks[best][0])
            alike = (at for at in alike if ranks[at][1] >= 1.1 * ranks[best][1])
            chosen.append(best := max(alike, key=lambda at: ranks[at][2]))
            own = found.pop(best)[0]
            slots, codes = _pairs(slots, own), _pairs(codes, own)
    return Places(chosen, codes, slots.max() + 1 == count)


def _length(cells: Any, firsts: Any) -> float:
    return float(np.mean([len(label_of(cells[first])) for first in firsts[:50].tolist()]))


def labels_in(sheet: Sheet, column: int) -> list[str]:
    cells = sheet.columns[column]
    return sorted({label_of(cells[first]) for first in factorised(cells)[1].tolist()})


def several_places(
    sheet: Sheet,
    columns: Sequence[int],
    reading: Reading,
    labels: Callable[[str], list[str]] | None,
    unique: bool = True,
) -> InputError:
    """`labels` knows a column's values in all of a file of which the sheet is a sample."""
    heading = sheet.headings[columns[0]]
    values = labels(heading) if labels else labels_in(sheet, columns[0])
    example = next(filter(None, values), "")
    others = [sheet.headings[column] for column in columns[1:]]
    return InputError(
        f"{sheet.name} has several rows for one time, which differ in column {brief(heading)}"
        f"{f' and also in {listing(others)}' * bool(others)}: keep one of {listing(values)}, as in "
        f'where={{"{heading}": "{example}"}}, or give add=True to add them up'
        + f', or by="{heading}" for a column each' * (reading.by is None)
        + '. If each row is one case, give count="day" or count="week"' * (not unique)
    )


def repeated_time(sheet: Sheet, time: int, times: Any, slots: Any) -> InputError:
    order = np.argsort(slots, kind="stable")
    repeats = np.flatnonzero(np.diff(slots[order]) == 0)
    first, again = order[repeats[0] : repeats[0] + 2].tolist()
    when = f"date {show(times[first])}" if times.dtype.kind == "M" else f"time {times[first]:g}"
    return sheet.error(
        again,
        time,
        f"the {when} is repeated from {sheet.row(first)}: delete one row, give add=True to add "
        'them up, or name another column with time="HEADING". If each row is one case, give '
        'count="day" or count="week"',
    )


def require_no_total(sheet: Sheet, columns: Sequence[int], reading: Reading) -> None:
    """Adding a total to its parts would count everybody twice."""
    named = {folded(name) for name, wanted in reading.where.items() if type(wanted) is list}
    for column in columns:
        heading, labels = sheet.headings[column], labels_in(sheet, column)
        totals = [label for label in labels if _ALL.fullmatch(folded(label))]
        if totals and len(labels) > 1 and folded(heading) not in named:
            raise InputError(
                f"{sheet.name}: column {brief(heading)} holds {brief(totals[0])}, which would be "
                f'added to its own parts: keep it alone, as in where={{"{heading}": '
                f'"{totals[0]}"}}, or list there the parts to add'
            )


def likely_total(sheet: Sheet, columns: Sequence[int], slots: Any, values: Any) -> str | None:
    """A warning of a label whose values are those of all others together, at every time."""
    values, count = np.nan_to_num(values), int(slots.max()) + 1
    whole = np.bincount(slots, values, count)
    for column in columns if count > 1 and whole.any() else ():
        codes, firsts = factorised(sheet.columns[column])
        largest = int(np.bincount(codes, values).argmax())
        own = np.bincount(slots, values * (codes == largest), count)
        if len(firsts) > 2 and np.abs(2 * own - whole).sum() <= 0.01 * np.abs(own).sum():
            label = label_of(sheet.columns[column][firsts[largest]])
            where = f" in column {brief(sheet.headings[column])}" * bool(sheet.headings[column])
            return (
                f"The counts of {brief(label)}{where} are those of all others together. If it is "
                "their total, the sum holds everybody twice: keep it alone with where."
            )
    return None
