"""Count a line list, which has a row a case, by day or by week."""

from typing import Any

import numpy as np

from epicore._base.checks import brief
from epicore._base.errors import InputError
from epicore._casefile import remarks
from epicore._casefile.across import COUNT
from epicore._casefile.remarks import Remark
from epicore._casefile.request import Request
from epicore._casefile.sheet import Sheet, require_rows
from epicore._casefile.table import CaseTable, Rows, make_table
from epicore._casefile.times import DAY, read_times, window
from epicore._casefile.totals import make_layout
from epicore._casefile.weeks import week_ends


def counted(request: Request, sheet: Sheet, time: int, weights: list[int] | None) -> CaseTable:
    """`weights` says how many cases each row stands for."""
    reading, heading, noted = request.reading, brief(sheet.headings[time]), list[Remark]()
    each = np.ones(len(sheet.rows)) if weights is None else np.array(weights, dtype=np.float64)
    if not (dated := _dated(request.unmarked(sheet.columns[time]))).any():
        raise InputError(f"{sheet.name}: column {heading} holds no dates to count by")
    if lost := int(each[~dated].sum()):
        text = f"{lost:,} of {int(each.sum()):,} rows have no date in {heading}"
        noted.append(Remark(f"{text}, and are not counted.", kind="warning"))
    sheet = sheet.only(np.flatnonzero(dated).tolist())
    rows = Rows(sheet, time, times := read_times(sheet, time, reading))
    if times.days is None:
        raise InputError(f"count needs dates, and column {heading} holds numbers")
    if times.starts or (times.weeks and reading.count_by == "day"):
        raise InputError(f"column {heading} is too coarse to count by {reading.count_by}")
    (first, last), days, step = window(reading, times), times.days, DAY
    if reading.count_by == "week":
        system = times.weeks or reading.weeks or "iso"
        days, step = week_ends(days, system), 7 * DAY
        noted += remarks.on_weeks_counted(system, times.days.max(), min(days.max(), last))
        if reading.dated == "start":
            days, rows = days - 6 * DAY, rows._replace(times=times._replace(starts=True))
    rows.require_some(kept := (first <= days) & (days <= last))
    # A day without a row is a day without a case, from `since` on.
    begin = days.min() if reading.since is None else first.astype("datetime64[D]")
    end = min(days.max(), last.astype("datetime64[D]"))
    require_rows(int((end - begin) // step), sheet.name)
    periods = np.arange(begin + (days.min() - begin) % step, end + DAY, step)
    noted += remarks.on_outliers(days[kept])
    rows = rows.only(kept)
    layout = make_layout(rows.sheet, days[kept], request.by(sheet), periods)
    layout = layout._replace(times=periods.astype("datetime64[s]"))
    earlier = np.broadcast_to((layout.times - step)[:, None], layout.shape)
    found = {COUNT: layout.added(each[dated][kept], 0.0)}, {COUNT: earlier}
    return make_table(rows, layout, slice(None), found, reading, noted)


def _dated(cells: Any) -> Any:
    """A cell with a digit is meant as a date. One without is a word such as "unknown"."""
    if isinstance(cells, np.ndarray):
        return ~np.isnan(cells)
    verdicts = {text: any(map(str.isdigit, text)) for text in set(map(str, cells))}
    return np.array([verdicts[str(cell)] for cell in cells])
