"""Read the value of a NAME=VALUE option, by way of the form that it has in a scenario file."""

import json
import math
import os
import re
import tomllib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import click
import numpy as np

from epicore._base.checks import Array, whole
from epicore._base.errors import InputError
from epicore._formulas.subscripts import Axes, Groups
from epicore._model.model import Model, description_of
from epicore._scenario import values as scenario
from epicore._scenario.by_group import GroupReader, axes_of_key, names_file
from epicore._simulation.by_group import unfolded

OUTPUTS = ("out", "plot", "save", "hub")  # the options that name a file to write
_DATE, _CLOCK = re.compile(r"\s*\d{4}-\d\d-\d\d\s*"), "epicore.clock"
_AXIS_COUNT = 101
_MAX_AXIS_COUNT = 100_000


class Typed(NamedTuple):
    """A value as it was typed, since its meaning depends on the model's axes."""

    text: str
    where: str


def split(text: str, marks: str) -> list[str]:
    """At each mark outside brackets, since a label within them may hold any."""
    parts, start, depth, quote = [], 0, 0, ""
    for at, letter in enumerate(text):
        if quote:
            quote = "" if letter == quote else quote
        elif depth and letter in "'\"":
            quote = letter
        elif letter in "[{]}":
            depth = max(0, depth + (1 if letter in "[{" else -1))
        elif letter in marks and not depth:
            parts.append(text[start:at])
            start = at + 1
    if depth and not parts:
        return re.split(f"[{re.escape(marks)}]", text)
    return [*parts, text[start:]]


def names(given: Iterable[str]) -> list[str]:
    """Of an option that takes NAME,... and may be repeated."""
    return [name.strip() for text in given for name in split(text, ",")]


def assignment(text: str) -> tuple[str, str]:
    """NAME=VALUE. The value is empty if there is no such sign."""
    name = split(text, "=")[0]
    return name.strip(), text[len(name) + 1 :].strip()


def last_assignment(text: str) -> tuple[str, str]:
    """[NAME=]VALUE, for a name that may itself hold the sign, as a heading may."""
    value = split(text, "=")[-1]
    return text[: -len(value) - 1].strip(), value.strip()


def use_dates(clock: Any) -> None:
    """From now on, a switch may be at a date of this fit's calendar."""
    if context := click.get_current_context(silent=True):
        context.meta[_CLOCK] = clock


def by_date(text: str, where: str) -> dict[str, float] | None:
    """Switches such as ``0,0.5@2020-03-23``, for a fit that is still to be made."""
    parts = [part.partition("@") for part in split(text, ",")]
    if not any(_DATE.fullmatch(time) for _, _, time in parts):
        return None
    if not all(_DATE.fullmatch(time) for _, _, time in parts[1:]):
        raise InputError(f"{where}: give every value after the first a date, or every one a time")
    return {time.strip() or "1600-01-01": number(value, where) for value, _, time in parts}


def _switch_time(text: str, where: str) -> Any:
    context = click.get_current_context(silent=True)
    clock = context.meta.get(_CLOCK) if context else None
    if _DATE.fullmatch(text) and clock is None:
        raise InputError(f"{where}: {text} is a date, and only a fit has dates: give a time")
    if _DATE.fullmatch(text):
        return clock.time_of(text.strip(), where)  # type: ignore[union-attr]
    time = number(text, where)
    if clock is not None and 0 < time < clock.t[-1]:
        raise InputError(
            f"{where}: t = {time:g} is past, since the data end at t = {clock.t[-1]:g}: give a "
            "later time" + ", or a date" * (clock.dates is not None)
        )
    return time


def settle(
    model: Model, given: dict[str, Typed], kind: str | None, read: Callable[..., Any]
) -> dict[str, Any]:
    """Read each with the axes of its key, which is a name of this kind or else a formula."""
    description = description_of(model)
    result = {
        key: read(text, where, axes_of_key(description, kind, key, where.split()[0]), model.groups)
        for key, (text, where) in given.items()
    }
    return unfolded(description, result, kind, kind) if kind else result


def protect(path: str) -> None:
    """Refuse an output that would take the place of this input."""
    context = click.get_current_context(silent=True)
    for flag in OUTPUTS if context and os.path.exists(path) else ():
        output = context and context.params.get(flag)
        if output and os.path.exists(output) and os.path.samefile(output, path):
            raise InputError(f"--{flag} must have a file of its own, and {output} is also an input")


def number(text: str, where: str, axes: Axes = (), groups: Groups | None = None) -> Any:
    """``0.3`` or ``1/14``. With axes also a list, a table by label or a CSV file."""
    if axes:
        return _reader(groups).steady(_as_in_file(text.strip(), where), where, axes)
    return scenario.read_number(_atom(text), where)


def numbers(text: str, where: str, axes: Axes = (), groups: Groups | None = None) -> Any:
    """A number, a vector as ``1,2,3`` or ``[1,2,3]``, or a matrix as ``[[1,2],[3,4]]``."""
    if axes:
        return number(text, where, axes, groups)
    return scenario.read_numbers(_nested(text, where), where)


def varying(text: str, where: str, axes: Axes = (), groups: Groups | None = None) -> Any:
    """A number, a formula of t, or switches as ``0,0.5@14,0@34``."""
    if axes:
        return _reader(groups).varying(_as_in_file(text.strip(), where), where, axes)
    return scenario.read_varying(_varying(text, where), where)


def in_parts(text: str, where: str, axes: Axes, groups: Groups) -> Any:
    """As `varying`, but a table by label need not have them all."""
    if axes:
        return _reader(groups).in_parts(_as_in_file(text.strip(), where), where, axes)
    return varying(text, where)


def steady_parts(text: str, where: str, axes: Axes, groups: Groups) -> Any:
    """As `number`, but a table by label need not have them all."""
    if axes:
        return _reader(groups).steady_parts(_as_in_file(text.strip(), where), where, axes)
    return number(text, where)


def interval(text: str, where: str, axes: Axes, groups: Groups, read: Any = varying) -> Any:
    """``LOW:HIGH``, where an empty side is open. Each side may vary in time."""
    ends = split(text, ":")
    if len(ends) != 2:
        raise InputError(f"{where} must be LOW:HIGH, as in 0:0.8, not {text!r}")
    return tuple(read(end, where, axes, groups) if end.strip() else None for end in ends)


def cap(text: str, where: str, axes: Axes, groups: Groups, read: Any = varying) -> Any:
    """``HIGH`` or ``LOW:HIGH``."""
    return interval(text if len(split(text, ":")) > 1 else f":{text}", where, axes, groups, read)


def budget(text: str, where: str, axes: Axes, groups: Groups) -> Any:
    return cap(text, where, axes, groups, number if axes else varying)


def axis(text: str, where: str) -> Array:
    """``LOW:HIGH`` or ``LOW:HIGH:COUNT``, as evenly spaced values."""
    parts = [number(part, where) for part in text.split(":")] if ":" in text else []
    if len(parts) not in (2, 3) or not 0 < parts[1] - parts[0] < math.inf:
        raise InputError(f"{where} must be LOW:HIGH or LOW:HIGH:COUNT, rising, not {text!r}")
    low, high, count = (*parts, _AXIS_COUNT)[:3]
    return np.linspace(low, high, whole(count, f"{where}: COUNT", 2, _MAX_AXIS_COUNT))


def table(text: str, where: str, example: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        raise InputError(
            f"{where} must be a table as in a scenario file, such as {example}"
        ) from None


def _atom(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.strip()


def _nested(text: str, where: str) -> Any:
    if "[" not in text and ("," not in text or "(" in text):
        return _atom(text)
    quoted = re.sub(r"[^\[\],\s][^\[\],]*", lambda entry: json.dumps(_atom(entry[0])), text)
    try:
        return json.loads(quoted if text.startswith("[") else f"[{quoted}]")
    except (ValueError, RecursionError):
        raise InputError(f"{where} must be a list such as 1,2,3 or [[1,2],[3,4]]") from None


def _varying(text: str, where: str) -> Any:
    if "@" not in text:
        if "," in text and "(" not in text:
            raise InputError(
                f"{where} must be one number with a decimal point, a formula of t, or switches "
                f"such as 0,0.5@14, not {text!r}"
            )
        return _atom(text)
    parts = [part.partition("@") for part in split(text, ",")]
    if not all(time.strip() for _, _, time in parts[1:]):
        raise InputError(f"{where}: each value after the first needs its time, as in 0,0.5@14")
    times = [_switch_time(time or "0", where) for _, _, time in parts]
    if times[0] != 0:
        raise InputError(f"{where}: give the value at the start first, as in 0,0.5@14")
    return {"from": times, "values": [_nested(value.strip(), where) for value, _, _ in parts]}


def _as_in_file(text: str, where: str) -> Any:
    if text.startswith("{"):
        return table(text, where, '{ young = 1, "65+" = 2 }')
    if names_file(text):
        return text
    return _varying(text, where) if "@" in text else _nested(text, where)


def _reader(groups: Groups | None) -> GroupReader:
    return GroupReader(groups or {}, "", protect)
