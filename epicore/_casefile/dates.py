"""Read a column of dates, which share one order of day, month and year."""

from datetime import UTC, date, datetime, time, timedelta
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from epicore._base.checks import Array, brief
from epicore._casefile.numbers import is_number
from epicore._casefile.sheet import Sheet, tidy
from epicore._casefile.spellings import ORDERS, readings
from epicore._casefile.weeks import week_of

Dates: TypeAlias = NDArray[np.datetime64]

_EXCEL_EPOCH = np.datetime64("1899-12-30", "s")
_UNIX_SECONDS = (3e8, 4e9)  # 1979 to 2096
_EXCEL_DAYS = (10_000, 80_000)  # 1927 to 2119


def cell_readings(cell: Any) -> dict[str, datetime]:
    if hasattr(cell, "to_timestamp"):  # a pandas Period, dated as its spelling would be
        cell = cell.end_time.normalize() if cell.freqstr[0] == "W" else cell.to_timestamp()
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[s]").item()
    if isinstance(cell, date) and cell == cell:  # pandas's NaT is a date too
        moment = cell if isinstance(cell, datetime) else datetime.combine(cell, time())
        return dict.fromkeys(ORDERS, moment)
    return readings(tidy(cell)[:100]) if isinstance(cell, str) else {}


def is_date(cell: Any) -> bool:
    if isinstance(cell, str) and (is_number(tidy(cell)) or not any(map(str.isdigit, cell[:100]))):
        return False
    return bool(cell_readings(cell)) or week_of(cell) is not None


def show(moment: Any) -> str:
    return str(np.datetime64(moment, "s")).removesuffix("T00:00:00")


def plainest(times: Any) -> Any:
    """A copy, in which dates without times of day are in days."""
    if times.dtype.kind == "M" and (times == (days := times.astype("datetime64[D]"))).all():
        return days
    return times.copy()


def read_dates(sheet: Sheet, column: int, order: str | None) -> tuple[Dates, Dates]:
    """The moments, and the calendar days on which they fall in their own time zones."""
    cells = sheet.columns[column]
    if isinstance(cells, np.ndarray):
        return cells.astype("datetime64[s]"), cells.astype("datetime64[D]")
    options = list(map(cell_readings, cells))
    orders = [order] if order else list(ORDERS)
    for index, found in enumerate(options):
        if not any(each in found for each in orders):
            problem = (
                f"is no date in the order {' or '.join(orders)} of "
                f"{'date_order' if order else 'the rows above'}: correct it"
                if found
                else "is not a date: write it as in 2020-04-03"
            )
            raise sheet.error(index, column, f"{brief(cells[index])} {problem}")
        orders = [each for each in orders if each in found]
    # A year of two digits seldom comes first, unless dashes follow it or it brings the rows closer.
    if "ymd" in orders[1:] and not any("-" in str(cell)[:3] for cell in cells):
        spans = [np.ptp([found[each].toordinal() for found in options]) for each in orders]
        if spans[-1] >= min(spans[:-1]):
            orders.pop()
    for index, found in enumerate(options):
        if len({found[each] for each in orders}) > 1:
            ways = [f'date_order="{each}" for {found[each].date()}' for each in orders]
            raise sheet.error(
                index,
                column,
                f"the date {brief(cells[index])} is ambiguous, and no other row settles it: "
                f"give {', or '.join(ways)}",
            )
    moments = [found[orders[0]] for found in options]
    return as_dates(moments), np.array([each.date() for each in moments], dtype="datetime64[D]")


def as_dates(moments: list[datetime]) -> Dates:
    """Times of day with a zone count in UTC. Midnights are calendar days, whatever their zone."""
    if any(moment.time() != time() for moment in moments):
        moments = [moment.astimezone(UTC) if moment.tzinfo else moment for moment in moments]
    return np.array([moment.replace(tzinfo=None) for moment in moments], dtype="datetime64[s]")


def numbered_dates(values: Array, epochs: bool = False) -> Dates | None:
    """Dates that were saved as numbers: 20200403, or a spreadsheet's count of days. With `epochs`,
    also Unix's seconds or milliseconds."""
    for seconds in (values, values / 1000) if epochs else ():
        if _UNIX_SECONDS[0] <= seconds.min() and seconds.max() <= _UNIX_SECONDS[1]:
            return np.round(seconds).astype(np.int64).astype("datetime64[s]")
    if _EXCEL_DAYS[0] <= values.min() and values.max() <= _EXCEL_DAYS[1]:
        seconds = np.round(values * timedelta(days=1).total_seconds())
        return np.asarray(_EXCEL_EPOCH + seconds.astype("timedelta64[s]"))
    options = [readings(f"{value:.12g}") for value in values.tolist()]
    return as_dates([found["ymd"] for found in options]) if all(options) else None
