"""Find the column of times, or the columns of year, month, week and day that together give one."""

import re
from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np

from epicore._base.checks import brief
from epicore._base.errors import InputError
from epicore._casefile.dates import cell_readings, is_date
from epicore._casefile.numbers import parse_number
from epicore._casefile.options import Reading
from epicore._casefile.sheet import Sheet, folded, is_gap, label_of, listing
from epicore._casefile.spellings import ORDERS
from epicore._casefile.weeks import week_of

DATE_HEADINGS = ("date", "dates", "datum", "fecha", "data", "datetime", "timestamp")
_UNITS = ("day", "week", "month", "year", "hour")
_UNIT_HEADINGS = tuple(unit + ending for unit in _UNITS for ending in ("", "s"))
_TIME_HEADINGS = ("t", *DATE_HEADINGS, "time", "times", *_UNIT_HEADINGS)
_PARTS_OF = {"day": "month", "week": "year", "month": "year"}
_WITH_UNIT = re.compile(r"(\w+) ?[(\[](?:in )?(\w+)[)\]]")
_SYSTEM = r"(?:(?:epi|epidemiological|mmwr|iso|calendar|report(?:ing)?) ?)?"
_PARTS = {
    "year": re.compile(rf"{_SYSTEM}year|(melde)?jahr|ann[eé]e|a[nñ]n?o"),
    "week": re.compile(rf"{_SYSTEM}week( (no\.?|number))?|kw|(melde)?woche|semaine|semana"),
    "month": re.compile("month|monat|mois|mes"),
    "day": re.compile("day|tag|jour|d[ií]a"),
}
_OF_WEEKS = re.compile(r"week|woche|semaine|semana|\bkw\b")
_START = re.compile(r"\b(start(ing)?|begin(ning)?|commencing)\b|^week of$|^w/c$|^weekstart")
_END = re.compile(r"\b(end(ing)?)\b|^w/e$|^weekend")


@lru_cache(maxsize=1024)
def _split(heading: str) -> tuple[str, str]:
    """The name and the unit in "Time (days)". A heading without brackets is both."""
    match = _WITH_UNIT.fullmatch(folded(heading))
    if match and match[2].removesuffix("s") in _UNITS:
        return match[1], match[2]
    return folded(heading), folded(heading)


def is_usual(heading: str) -> bool:
    return _split(heading)[0] in _TIME_HEADINGS


def heading_unit(heading: str) -> str | None:
    """The unit of time that a heading such as "Weeks" names."""
    unit = _split(heading)[1].removesuffix("s")
    return unit if unit in _UNITS else None


def names_weeks(heading: str) -> bool:
    return bool(_OF_WEEKS.search(folded(heading)))


def names_a_start(heading: str) -> bool:
    return bool(_START.search(folded(re.sub("(?<=[a-z])(?=[A-Z])", " ", heading))))


def find_time(
    sheet: Sheet, reading: Reading, taken: Collection[int], dated: bool, numbers: bool
) -> list[int]:
    """The named column, or one with a usual heading, or else the only one that holds dates.

    With `numbers`, a column such as `day` wins over dates under another heading, if it rises with
    them.
    """
    others = [column for column in range(len(sheet.headings)) if column not in taken]
    if named := [sheet.require(name, "time") for name in reading.time_headings]:
        parts = _parts(sheet, others) if len(named) == 1 else []
        return parts if parts[1:] == named and _wraps(sheet, *parts) else named
    names = [_split(sheet.headings[column])[0] for column in others]
    usual = [name for name in (DATE_HEADINGS if dated else ()) + _TIME_HEADINGS if name in names]
    # Beside a month, a day is likely to be only part of a date.
    whole = usual and _PARTS_OF.get(usual[0])
    parts = _parts(sheet, others)
    column = others[names.index(usual[0])] if usual and whole not in names else None
    if column is not None and column not in parts:
        sheet.find(sheet.headings[column])  # refuses a repeated heading
        ours = numbers and sheet.headings[column] == "t"
        if ours or usual[0] in DATE_HEADINGS or _holds_dates(sheet, column):
            return [column]
    dates = [at for at in others if _holds_dates(sheet, at, bool(reading.count_by))]
    if (
        column is not None
        and column not in parts
        and (not dates or (numbers and _rise_together(sheet, column, dates[0])))
    ):
        return [column]
    dates = [at for at in dates if folded(sheet.headings[at]) in DATE_HEADINGS][:1] or dates
    ends = [column for column in dates if _END.search(folded(sheet.headings[column]))]
    starts = [column for column in dates if names_a_start(sheet.headings[column])]
    if len(dates) == 1 or (len(dates) == 2 and len(ends) == len(starts) == 1):
        return ends or dates
    if parts:
        return parts
    if usual and not dates:
        raise InputError(
            f"{sheet.name} has columns for both {usual[0]} and {whole}: join them into dates, "
            f'or give time="{usual[0]}" if that column alone counts the time'
        )
    if headings := [sheet.headings[column] for column in dates]:
        raise InputError(
            f"{sheet.name} has dates in the columns {listing(headings)}: choose one, as in "
            f'time="{headings[0]}"'
        )
    raise InputError(
        f"{sheet.name} has no column headed t, time, day or date, only {brief(sheet.headings)}: "
        'name the column of times with time="HEADING"'
    )


def _filled(sheet: Sheet, column: int) -> list[object]:
    """Its first few cells that are no gaps."""
    cells = sheet.columns[column]
    if isinstance(cells, np.ndarray):
        return list(cells[~np.isnan(cells)][:5])
    return list(islice((cell for cell in cells if str(cell) and not is_gap(cell)), 5))


def _holds_dates(sheet: Sheet, column: int, or_will: bool = False) -> bool:
    """`or_will` is for a column that is headed as dates, and has none so far."""
    heading, cells = sheet.headings[column], sheet.columns[column]
    if isinstance(cells, np.ndarray) and not names_weeks(heading):
        return bool(cells.dtype.kind == "M")
    cells = _filled(sheet, column)
    if not cells:
        return or_will and "date" in folded(heading).split()
    bare = names_weeks(heading)
    return 2 * sum(is_date(cell) or bool(week_of(cell, bare)) for cell in cells) > len(cells)


def _rise_together(sheet: Sheet, numbers: int, dates: int) -> bool:
    """In some order of day and month."""
    rows = islice(zip(sheet.columns[numbers], sheet.columns[dates], strict=True), 5000)
    pairs = [(parse_number(label_of(number), "."), cell_readings(day)) for number, day in rows]
    for order in ORDERS:
        known = {(x, found[order].date()) for x, found in pairs if x is not None and order in found}
        days = [day for _, day in sorted(known)]
        whole = all(order in found for _, found in pairs if found)
        if whole and days == sorted(days) and len({x for x, _ in known}) == len(known):
            return True
    return False


@lru_cache(maxsize=256)
def _part(cell: Any) -> str:
    """A whole number in its plain form, which a data frame may have saved as 2020.0."""
    number = parse_number(label := label_of(cell), ".")
    return str(int(number)) if number is not None and number.is_integer() else label


def _parts(sheet: Sheet, columns: Sequence[int]) -> list[int]:
    """Those of year, month and day; of year and week; or of year and month."""
    found = {
        part: column
        for column in reversed(columns)
        for part, pattern in _PARTS.items()
        if pattern.fullmatch(folded(sheet.headings[column]))
    }
    years = [_part(cell) for cell in _filled(sheet, found["year"])] if "year" in found else []
    if any(re.fullmatch(r"(1[6-9]|2[01])\d\d", year) for year in years):
        for parts in (("month", "day"), ("week",), ("month",)):
            if found.keys() >= set(parts) and not _holds_dates(sheet, found[parts[-1]]):
                return [found[part] for part in ("year", *parts)]
    return []


def _wraps(sheet: Sheet, year: int, part: int) -> bool:
    """Whether the weeks or months start again with a new year."""
    labels = (map(_part, sheet.columns[column]) for column in (year, part))
    pairs = {pair for pair in zip(*labels, strict=True) if all(map(str.isdecimal, pair))}
    numbers = [number for _, number in sorted((int(a), int(b)) for a, b in pairs)]
    return numbers != sorted(set(numbers))


def joined(sheet: Sheet, parts: list[int]) -> tuple[Sheet, int]:
    """With one column of times in the place of its parts, and the position of that."""
    if len(parts) == 1:
        return sheet, parts[0]
    if len(parts) > 3:
        raise InputError("time takes the columns of year and week, or of year, month and day")
    by_month = len(parts) == 3 or _PARTS["month"].fullmatch(folded(sheet.headings[parts[1]]))
    cells = [
        "-".join(row) if by_month or not row[1].isdecimal() else "-W".join(row)
        for row in zip(*(map(_part, sheet.columns[part]) for part in parts), strict=True)
    ]
    rest = sheet.narrowed([at for at in range(len(sheet.headings)) if at not in parts])
    heading = " and ".join(sheet.headings[part] for part in parts)
    columns = [*rest.columns, [cell.strip("-W") for cell in cells]]
    return rest._replace(headings=[*rest.headings, heading], columns=columns), len(rest.headings)
