"""Read an own model's groups, and the axes that its names declare, as in ``"S[age]"``."""

import math
import re
from collections.abc import Iterable, Mapping, Set
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import brief, by_name, unknown, whole
from epicore._base.errors import InputError
from epicore._base.labels import Numbered
from epicore._formulas.parser import NAME
from epicore._formulas.subscripts import Axes, Groups, named_axes, sized, split_key
from epicore._model.values import label_of, shape_of

MAX_GROUPS = 100_000  # on one axis
MAX_AXES = 8  # of one name
# Entries, of all names of one kind.
MAX_ENTRIES = {"state": 200_000, "control": 200_000, "flow": 1_000_000, "parameter": 25_000_000}
_NUMBER = int, float, np.integer, np.floating


class Declared(NamedTuple):
    values: dict[str, Any]  # by name
    axes: dict[str, Axes]
    entries: dict[str, Any]  # values for parts of those, such as "I[3]"


def read_groups(groups: Any) -> dict[str, tuple[str, ...]]:
    result = {}
    for axis, given in by_name(groups, "groups").items():
        what = f"groups[{axis!r}]"
        if not re.fullmatch(NAME, axis):
            raise InputError(f"{what}: an axis's name is letters, digits and _")
        if isinstance(given, int | float | np.number):
            given = range(whole(given, what, 1, MAX_GROUPS))
        if isinstance(given, str | bytes | Set | Mapping) or not isinstance(given, Iterable):
            raise InputError(f"{what} must be a count or a list of labels, not {brief(given)}")
        if not 1 <= len(given := list(islice(given, MAX_GROUPS + 1))) <= MAX_GROUPS:
            raise InputError(f"{what} must have from 1 to the limit of {MAX_GROUPS:,} labels")
        labels: dict[str, None] = {}
        for each in given:
            label = label_of(each)
            odd = each is None or each != each if np.ndim(each) == 0 else True
            if odd or not label.strip() or not label.isprintable() or {"'", '"'} <= set(label):
                raise InputError(
                    f"{what}: a label must be a number, or visible text on one line with at most "
                    f"one kind of quotes, not {brief(each)}"
                )
            if label in labels:
                raise InputError(f"{what}: the label {label!r} is repeated")
            labels[label] = None
        numbers = all(type(each) is not bool and isinstance(each, _NUMBER) for each in given)
        result[axis] = Numbered(labels) if numbers else tuple(labels)
    return result


def declared(table: Any, what: str, groups: Groups, *, square: bool = False) -> Declared:
    """With `square`, a name may have one axis twice."""
    result, given = Declared({}, {}, {}), by_name(table, what)
    for key, value in given.items():
        name, subscript = split_key(key)
        axes = named_axes(subscript) if subscript else ()
        if axes is None and groups:
            result.entries[key] = value
            continue
        if axes is None:
            name, axes = key, ()  # which `check_names` refuses
        if name in result.values:
            raise InputError(f"{what}: the name {name!r} is repeated")
        for axis in axes:
            if axis not in groups:
                raise unknown(axis, "axis", groups, f"{what}[{key!r}]; groups declares them")
        if len(axes) > MAX_AXES:
            raise InputError(f"{what}[{key!r}]: a name may have up to the limit of {MAX_AXES} axes")
        if len(axes) - len(set(axes)) > square:
            raise InputError(
                f"{what}[{key!r}] has the axes {sized(axes, groups)}, but only a parameter or a "
                "derived matrix may repeat one, and only once: add an axis with the same labels"
            )
        result.values[name] = value
        if axes:
            result.axes[name] = axes
    return result


def key_of(name: str, axes: Axes) -> str:
    return f"{name}[{', '.join(axes)}]" if axes else name


def require_entries(kind: str, axes: Iterable[Axes], groups: Groups) -> None:
    if (count := sum(math.prod(shape_of(each, groups)) for each in axes)) > MAX_ENTRIES[kind]:
        raise InputError(
            f"the {kind}s have {count:,} entries, past the limit of {MAX_ENTRIES[kind]:,}: use "
            "fewer groups"
        )
