"""What a user should know of the values that were read: corrections, gaps and missing rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import Array, brief
from epicore._base.storage import record
from epicore._casefile.dates import show


@record("remark on cases")
class Remark(NamedTuple):
    text: str
    column: str = ""  # or it is about all
    kind: str = "note"  # or "gap" or "spacing"; a "warning" and a "correction" are also warned of


def when(time: Any) -> str:
    return show(time) if isinstance(time, np.datetime64) else f"t = {time:g}"


def rows_at(times: Any, values: Array | None = None) -> str:
    """The first few."""
    shown = [when(time) for time in times[:3]]
    if values is not None:
        shown = [f"{value:.12g} on {time}" for value, time in zip(values, shown, strict=False)]
    return ", ".join(shown) + (f" and {len(times) - 3:,} more" if len(times) > 3 else "")


def on_values(
    name: str, times: Any, values: Array, is_new: bool, corrections: str | None
) -> Iterator[Remark]:
    """Of one column, whose corrections are treated in place."""
    if (gaps := np.isnan(values)).any():
        how = "; a difference is the rise since the last total, and the first has none" * is_new
        text = f"{brief(name)} has no value on {rows_at(times[gaps])}. A gap is NaN, never 0{how}."
        yield Remark(text, name, "gap")
    rows, known = np.flatnonzero(values < 0), values[~gaps]
    # A column in which many values are negative holds no counts.
    rare = len(rows) <= max(2, len(known) / 10) and 2 * len(rows) < len(known)
    if not len(rows) or not (is_new or (rare and (known == np.round(known)).all())):
        return
    found = f"{brief(name)} has negative corrections: {rows_at(times[rows], values[rows])}."
    if corrections == "gap":
        values[rows] = np.nan
        yield Remark(f"{found} They are now gaps, so the earlier counts stay too high.", name)
        return
    found += " They are kept, so the total is right; a likelihood of counts takes them for gaps."
    if corrections:
        yield Remark(found, name)
    else:
        advice = 'Choose with corrections="keep" or corrections="gap".'
        yield Remark(f"{found} {advice}", name, "correction")


def on_absences(count: int, differenced: bool) -> Remark:
    held = ", but a total to be differenced stays as it was until the next row" * differenced
    return Remark(
        f"At {count:,} of the times, some of the rows to be added are absent. They count as "
        f"0{held}.",
        kind="warning",
    )


def on_repeats(count: int) -> Remark:
    text = f"{count:,} of the rows have the time and the place of another, and are added to it."
    return Remark(f"{text} If they are copies, delete them.", kind="warning")


def on_weeks_counted(system: str, latest: Any, last_end: Any) -> Iterator[Remark]:
    yield Remark(f"Cases are counted by {system.upper()} week.")
    if latest < last_end.astype("datetime64[D]") and last_end == last_end.astype("datetime64[D]"):
        yield Remark(
            f"The last case is on {show(latest)}, so the week to {show(last_end)} may be "
            f'incomplete. To leave it out give until="{show(latest)}".',
            kind="warning",
        )


def on_outliers(days: Any) -> Iterator[Remark]:
    """A mistyped year would bring a long run of days without cases."""
    days = np.unique(days)
    lengths = np.diff(days) / np.timedelta64(1, "D")
    if len(lengths) > 4 and lengths.max() > max(300, lengths.sum() / 2):
        at = int(lengths.argmax())
        yield Remark(
            f"There is no case between {show(days[at])} and {show(days[at + 1])}. If a date is "
            "mistyped, correct it, or leave it out with since or until.",
            kind="warning",
        )


def on_spacing(times: Any) -> Iterator[Remark]:
    """Dates that a regular series lacks."""
    if times.dtype.kind != "M" or len(times) < 4:
        return
    lengths = np.diff(times)
    usual = np.sort(lengths)[(len(lengths) - 1) // 2]
    if (long := lengths > 1.5 * usual).any() and 2 * (lengths == usual).sum() > len(lengths):
        yield Remark(
            f"Rows are missing after {rows_at(times[:-1][long])}. A fit takes the next new count "
            "to cover the time since the row before, unless it is given an interval.",
            kind="spacing",
        )
