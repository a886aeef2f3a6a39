"""Read the value of a NAME=VALUE option, by way of the form that it has in a scenario file."""

import json
import math
import re
from typing import Any

import numpy as np

from epicore._base.checks import Array, whole
from epicore._base.errors import InputError
from epicore._scenario import values as scenario

_AXIS_COUNT = 101
_MAX_AXIS_COUNT = 100_000


def number(text: str, where: str) -> float:
    """``0.3`` or ``1/14``."""
    return scenario.read_number(_atom(text), where)


def numbers(text: str, where: str) -> Any:
    """A number, a vector as ``1,2,3`` or ``[1,2,3]``, or a matrix as ``[[1,2],[3,4]]``."""
    return scenario.read_numbers(_nested(text, where), where)


def varying(text: str, where: str) -> Any:
    """A number, a formula of t, or switches as ``0,0.5@14,0@34``."""
    return scenario.read_varying(_varying(text, where), where)


def interval(text: str, where: str) -> Any:
    """``LOW:HIGH``, where an empty side is open. Each side may vary in time."""
    ends = text.split(":")
    if len(ends) != 2:
        raise InputError(f"{where} must be LOW:HIGH, as in 0:0.8, not {text!r}")
    return tuple(varying(end, where) if end.strip() else None for end in ends)


def cap(text: str, where: str) -> Any:
    """``HIGH`` or ``LOW:HIGH``."""
    return interval(text if ":" in text else f":{text}", where)


def axis(text: str, where: str) -> Array:
    """``LOW:HIGH`` or ``LOW:HIGH:COUNT``, as evenly spaced values."""
    parts = [number(part, where) for part in text.split(":")] if ":" in text else []
    if len(parts) not in (2, 3) or not 0 < parts[1] - parts[0] < math.inf:
        raise InputError(f"{where} must be LOW:HIGH or LOW:HIGH:COUNT, rising, not {text!r}")
    low, high, count = (*parts, _AXIS_COUNT)[:3]
    return np.linspace(low, high, whole(count, f"{where}: COUNT", 2, _MAX_AXIS_COUNT))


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
    parts = [part.partition("@") for part in text.split(",")]
    if not all(time.strip() for _, _, time in parts[1:]):
        raise InputError(f"{where}: each value after the first needs its time, as in 0,0.5@14")
    times = [number(time or "0", where) for _, _, time in parts]
    if times[0] != 0:
        raise InputError(f"{where}: give the value at the start first, as in 0,0.5@14")
    return {"from": times, "values": [_atom(value) for value, _, _ in parts]}
