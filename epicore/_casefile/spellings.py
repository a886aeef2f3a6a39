"""Read one date, in its usual spellings."""

import re
import unicodedata
from datetime import date, datetime, timedelta, timezone
from functools import lru_cache

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WEEKDAY = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b\.?")
_CLOCK = re.compile(
    r"(?:t|,?\s+(?:at\s+)?)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(z|utc|gmt)?(?:([+-])(\d\d):?(\d\d)?)?$"
)
_WEEK = re.compile(r"(\d{4})-?w(\d\d?)(?:-?([1-7]))?")
_COMPACT = re.compile(r"((?:1[6-9]|2[01])\d\d)(\d\d)(\d\d)")
_FILLER = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b|\bof\b|[年月日년월일]")


@lru_cache(maxsize=4096)
def readings(text: str) -> dict[str, datetime]:
    """What the text means in each order of day, month and year in which it is a date.

    A spelling that shows its own order, as 2020-04-03 and 3 Apr 2020 do, means the same in all.
    """
    text = unicodedata.normalize("NFKC", text).casefold()
    text = _WEEKDAY.sub("", text).strip(" ,")
    clock = _CLOCK.search(text)
    days = _days(text[: clock.start()] if clock else text)
    try:
        return {order: _at(day, clock) for order, day in days.items()}
    except ValueError:
        return {}


def is_month(text: str) -> bool:
    """As 2020-04 and April 2020 are."""
    return len(re.findall(r"\d+|[^\W\d_]+", _FILLER.sub(" ", text))) == 2 and bool(readings(text))


def _at(day: date, clock: re.Match[str] | None) -> datetime:
    if clock is None:
        return datetime(day.year, day.month, day.day)
    hours, minutes, seconds, half, utc, sign, zone_hours, zone_minutes = clock.groups()
    hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
    offset = timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
    zone = timezone(-offset if sign == "-" else offset) if utc or sign else None
    moment = datetime(day.year, day.month, day.day, hour, int(minutes), tzinfo=zone)
    return moment + timedelta(seconds=float((seconds or "0").replace(",", ".")))


def _days(text: str) -> dict[str, date]:
    if week := _WEEK.fullmatch(text):
        try:  # a week's count is dated by its last day
            day = date.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 7))
        except ValueError:
            return {}
        return dict.fromkeys(ORDERS, day)
    if compact := _COMPACT.fullmatch(text):
        text = "-".join(compact.groups())
    text = _FILLER.sub(" ", text)
    if re.search(r"[^\w\s,./\-\u2010-\u2013]", text):
        return {}
    fields = re.findall(r"\d+|[^\W\d_]+", text)
    words = [field for field in fields if not field.isdecimal()]
    numbers = [field for field in fields if field.isdecimal()]
    if len(words) == 1 and len(words[0]) >= 3:
        months = [str(i + 1) for i, name in enumerate(_MONTHS) if name.startswith(words[0])]
        if not months or len(numbers) not in (1, 2):
            return {}
        if len(numbers) == 1:
            return _settled(numbers[0], months[0], "1") if len(numbers[0]) == 4 else {}
        day_text, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return _settled(year, months[0], day_text)
    if words:
        return {}
    if re.fullmatch(r"\d{4}[-/]\d\d?|\d\d?[-/]\d{4}", text.strip()):
        month, year = sorted(numbers, key=len)
        return _settled(year, month, "1")
    if len(numbers) != 3:
        return {}
    if len(numbers[0]) == 4:
        return _settled(*numbers)
    found = {order: _day(*(numbers[order.index(part)] for part in "ymd")) for order in ORDERS}
    return {order: day for order, day in found.items() if day is not None}


def _settled(year: str, month: str, day: str) -> dict[str, date]:
    found = _day(year, month, day)
    return {} if found is None else dict.fromkeys(ORDERS, found)


def _day(year: str, month: str, day: str) -> date | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    # Two digits stand for 1969 to 2068, as in POSIX.
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        return date(century + int(year), int(month), int(day))
    except ValueError:
        return None
