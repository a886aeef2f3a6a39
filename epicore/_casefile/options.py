"""The options that say what to read from a file, and settle what it leaves open."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from epicore._base.checks import as_list, brief, by_name, choice, instance, unknown
from epicore._base.errors import InputError
from epicore._casefile.spellings import ORDERS

CHOICES = {
    "date_order": ORDERS,
    "weeks": ("iso", "mmwr"),
    "dated": ("start", "end"),
    "count": ("day", "week"),
    "corrections": ("keep", "gap"),
}


class Reading(NamedTuple):
    """The arguments of `read_cases`."""

    time: Any = None  # a heading, or a tuple of those that together give a date
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    where: Mapping[str, Any] = {}  # by heading: a list of values, or a test
    since: Any = None
    until: Any = None
    difference: tuple[str, ...] = ()
    add: bool = False
    by: str | None = None
    count_by: str | None = None  # `count`, a name that tuples have taken
    columns: tuple[str, ...] = ()
    corrections: str | None = None
    missing: tuple[str, ...] = ()
    weeks: str | None = None
    dated: str | None = None
    clock_times: bool | None = None
    sheet: str | None = None

    @property
    def time_headings(self) -> tuple[str, ...]:
        return (self.time,) if isinstance(self.time, str) else self.time or ()


USUAL_READING = Reading()
OPTIONS = tuple(name.removesuffix("_by") for name in Reading._fields)


class Without(NamedTuple):
    """In `where`: all values but these, each of which must occur."""

    values: list[Any]


def read_options(**given: Any) -> Reading:
    for name in given:
        if name not in OPTIONS:
            raise unknown(name, "option", OPTIONS)
    options = {name: value for name, value in given.items() if value is not None}
    if not options:
        return USUAL_READING
    for name, value in options.items():
        if name in ("decimal", "encoding", "by", "sheet", *CHOICES):
            instance(value, str, name)
        if name in CHOICES:
            options[name] = choice(value.lower(), name, CHOICES[name])
        elif name in ("add", "clock_times") and value not in (True, False):
            raise InputError(f"{name} must be True or False, not {brief(value)}")
        elif name == "missing":
            options[name] = tuple(map(str, as_list(value)))
        elif name in ("difference", "columns", "time"):
            if not all(isinstance(each, str) for each in as_list(value)):
                raise InputError(f"{name} must name columns by their headings, not {brief(value)}")
            names = tuple(dict.fromkeys(map(str, as_list(value))))
            options[name] = names[0] if name == "time" and len(names) == 1 else names
    if options.get("decimal") not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {brief(options["decimal"])}')
    if "where" in options:
        options["where"] = {
            heading: _condition(heading, wanted)
            for heading, wanted in by_name(options["where"], "where").items()
        }
    if "count" in options and (options.get("difference") or options.get("columns")):
        raise InputError("count counts the rows, so it goes with neither difference nor columns")
    return Reading(count_by=options.pop("count", None), **options)


def _condition(heading: str, wanted: Any) -> Any:
    if callable(wanted) or isinstance(wanted, Without):
        return wanted
    if not (values := as_list(wanted)):
        raise InputError(f"where[{heading!r}] needs at least one value")
    return values
