"""Numbered weeks. ISO's run from Monday to Sunday, and the CDC's MMWR weeks a day earlier."""

import re
from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any, TypeAlias

import numpy as np

from epicore._casefile.sheet import Sheet, folded

Week: TypeAlias = tuple[int, int]  # the year and the number

LAST_DAYS = {"iso": "Sunday", "mmwr": "Saturday"}
_YEAR = r"((?:1[6-9]|2[01])\d\d)"
_MARKED = re.compile(rf"{_YEAR}[-_/, ]*(?:w|wk|week|ew|kw|se|s)[ .]?(\d\d?)")
_NUMBER_FIRST = re.compile(rf"(?:w|wk|week|kw)[ .]?(\d\d?)[-_/, ]+{_YEAR}")
_BARE = re.compile(rf"{_YEAR}(?:[-_/ ](\d\d?)|(\d\d))")
_OF_THE_CDC = re.compile(r"mmwr|ilitotal|\bili\b")


def week_of(cell: Any, bare: bool = False) -> Week | None:
    """With `bare`, as under a heading that says so, 2020-14 and 202014 are weeks too."""
    text = str(cell).casefold().removesuffix(".0") if bare or isinstance(cell, str) else ""
    if found := _MARKED.fullmatch(text) or (bare and _BARE.fullmatch(text)):
        return int(found[1]), int(found[found.lastindex or 2])
    found = _NUMBER_FIRST.fullmatch(text)
    return (int(found[2]), int(found[1])) if found else None


def last_day(week: Week, system: str) -> date | None:
    """None if the year has no such week."""
    year, number = week
    day = _first_end(year, system) + timedelta(weeks=number - 1)
    return day if number and day < _first_end(year + 1, system) else None


def _first_end(year: int, system: str) -> date:
    """Week 1 is the one that holds 4 January."""
    fourth = date(year, 1, 4)
    return fourth + timedelta((6 - (system == "mmwr") - fourth.weekday()) % 7)


def week_ends(days: Any, system: str) -> Any:
    """The last day of the week of each."""
    return np.busday_offset(days, 0, roll="forward", weekmask=LAST_DAYS[system][:3])


def choose_system(
    sheet: Sheet, column: int, weeks: Sequence[Week], given: str | None
) -> tuple[str, str]:
    """The system, and a note on why unless it was given. The weeks are those of the rows."""
    fitting = [each for each in ([given] if given else LAST_DAYS) if _holds(weeks, each)]
    for index, week in enumerate(() if fitting else weeks):
        if not last_day(week, given or "iso") and (given or not last_day(week, "mmwr")):
            kind = given.upper() if given else "ISO or MMWR"
            raise sheet.error(index, column, f"{week[0]} has no {kind} week {week[1]}: correct it")
    if not fitting:
        index = next(index for index, week in enumerate(weeks) if not last_day(week, "iso"))
        raise sheet.error(index, column, "some weeks are only ISO's and this only MMWR's")
    if given:
        return given, ""
    spans = [np.ptp([last_day(week, each).toordinal() for week in weeks]) for each in fitting]  # type: ignore[union-attr]
    hinted = any(_OF_THE_CDC.search(folded(heading)) for heading in sheet.headings)
    if len(fitting) == 1 or spans[0] != spans[1]:
        system, reason = fitting[int(np.argmin(spans))], "as the years with a week 53 show"
    elif hinted:
        system, reason = "mmwr", "as the headings suggest"
    else:
        system, reason = "iso", "since nothing shows otherwise"
    other = "iso" if system == "mmwr" else "mmwr"
    advice = f' For {other.upper()} weeks give weeks="{other}".' * (other in fitting)
    note = f"The weeks are read as {system.upper()} weeks, {reason}, and dated by their last day"
    return system, f"{note}, a {LAST_DAYS[system]}.{advice}"


def _holds(weeks: Sequence[Week], system: str) -> bool:
    return all(last_day(week, system) for week in weeks)
