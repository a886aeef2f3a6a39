"""What stands in square brackets after a name: axes, moves along them, positions and labels."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from epicore._base.checks import brief, suggestion
from epicore._base.errors import InputError, UnknownName
from epicore._formulas.parser import NAME, SUBSCRIPT

Axes: TypeAlias = tuple[str, ...]
Groups: TypeAlias = Mapping[str, tuple[str, ...]]  # each axis and its labels

_KEY = re.compile(rf"\s*({NAME})\s*({SUBSCRIPT})\s*")
_ITEM = re.compile(
    rf"""\s* (?: (?P<axis>{NAME}) \s* (?: (?P<sign>[-+]) \s* (?P<shift>[0-9]{{1,9}}) )?
               | (?: (?P<named>{NAME}) \s* = \s* )?
                 (?: (?P<position>-?[0-9]{{1,9}}) | '(?P<single>[^']*)' | "(?P<double>[^"]*)" )
             ) \s* (?: , | \]\[ | \]\Z )""",
    re.VERBOSE,
)


class Pick(NamedTuple):
    """Along one axis: a single position or, if the axis is `kept`, a shift."""

    start: int = 0
    kept: bool = True


def split_key(key: str) -> tuple[str, str]:
    """A name and its subscript. Any other text is all name."""
    match = _KEY.fullmatch(key) if "[" in key else None
    return (match[1], match[2]) if match else (key, "")


def named_axes(subscript: str) -> Axes | None:
    """None unless the subscript is nothing but names."""
    parts = tuple(part.strip() for part in subscript[1:-1].replace("][", ",").split(","))
    return parts if all(re.fullmatch(NAME, part) for part in parts) else None


def sized(axes: Sequence[str], groups: Groups) -> str:
    return ", ".join(f"{axis} ({len(groups[axis])})" for axis in axes)


def read_subscript(
    name: str, subscript: str, axes: Axes, groups: Groups, by_position: bool = False
) -> tuple[Pick, ...]:
    """A pick for each axis. With `by_position`, a number is never taken for a label."""
    if not subscript:
        return (Pick(),) * len(axes)
    whole = name + subscript
    if not axes:
        raise InputError(f"there is no entry {whole}: {name} has no axes (a product needs its *)")
    items, at = [], 1
    while at < len(subscript):
        if (item := _ITEM.match(subscript, at)) is None:
            raise InputError(
                f"cannot read {brief(whole)}: in brackets write an axis, as {axes[0]} or "
                f"{axes[0]} + 1; a position from 0; or a label in quotes, as {groups[axes[0]][0]!r}"
            )
        items.append(item)
        at = item.end()
    if len(items) > len(axes):
        raise InputError(f"there is no entry {whole}: {name} has the axes {sized(axes, groups)}")
    picks: dict[int, Pick] = {}
    for index, item in enumerate(items):
        label = item["single"] if item["double"] is None else item["double"]
        if axis := item["axis"] or item["named"]:
            if axis not in axes:
                raise InputError(
                    f"{name} has no axis {axis}: its axes are {sized(axes, groups)}"
                    + f" (a label needs quotes: {axis!r})" * any(axis in groups[a] for a in axes)
                )
            places = [i for i, each in enumerate(axes) if each == axis and i not in picks]
            places = [index] if len(items) == len(axes) and index in places else places
        elif len(items) == len(axes):
            places = [index] if index not in picks else []
        else:
            places = [i for i, each in enumerate(axes) if label is None or label in groups[each]]
            if not places:
                raise _unknown_label(label, name, axes, groups)
        if len(places) != 1 or places[0] in picks:
            raise InputError(
                f"the axis is ambiguous in {whole}: {name} has the axes {sized(axes, groups)}, so "
                f"name each in that order, as in {name}[{', '.join((*axes[:-1], '0'))}]"
            )
        axis = axes[places[0]]
        if item["axis"]:
            picks[places[0]] = Pick(int(f"{item['sign']}{item['shift']}") if item["sign"] else 0)
        elif label is None:
            number = int(item["position"])
            picks[places[0]] = Pick(_position(number, whole, axis, groups, by_position), False)
        elif label in groups[axis]:
            picks[places[0]] = Pick(groups[axis].index(label), False)
        else:
            raise _unknown_label(label, name, (axis,), groups)
    return tuple(picks.get(i, Pick()) for i in range(len(axes)))


def _position(number: int, whole: str, axis: str, groups: Groups, by_position: bool) -> int:
    labels = groups[axis]
    inside = -len(labels) <= number < len(labels)
    if not by_position and str(number) in labels:
        position = labels.index(str(number))
        if inside and position != number % len(labels):
            raise InputError(
                f"{number} is ambiguous in {whole}, as it is a label of {sized([axis], groups)} "
                f"too: write '{number}' for that label, or {labels[number]!r} for that position"
            )
        return position
    if not inside:
        raise InputError(
            f"there is no entry {whole}: the axis {axis} has {len(labels)} groups, counted from 0"
        )
    return number % len(labels)


def _unknown_label(label: str, name: str, axes: Axes, groups: Groups) -> UnknownName:
    known = (each for axis in dict.fromkeys(axes) for each in groups[axis])
    return UnknownName(
        f"{name}: unknown label {brief(label)} for {sized(axes, groups)}; "
        + suggestion(label, known)
    )
