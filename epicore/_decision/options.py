"""Read a table of costs and effects."""

import math
from collections.abc import Iterable, Set
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from epicore._base.checks import array, brief, is_named
from epicore._base.errors import InputError

Name: TypeAlias = str | int

_LARGEST = 1e300  # so that no difference overflows


class Option(NamedTuple):
    name: Name
    cost: float
    effect: float


def ratio(cost: float, effect: float) -> float:
    """The cost of a unit of effect, or NaN where nothing is gained."""
    return cost / effect if effect > 0 else math.nan


def step_ratio(start: Option, end: Option) -> float:
    return ratio(end.cost - start.cost, end.effect - start.effect)


def read_options(costs: Any, effects: Any, names: Any) -> list[Option]:
    """In the order of their names, so that no tie depends on the order of the input."""
    columns = {"costs": costs, "effects": effects}
    names = None if names is None else _read_names(names)
    for what, column in columns.items():
        if is_named(column):
            keys = _read_names([key for key, _ in column.items()])
            given = {key: value for key, (_, value) in zip(keys, column.items(), strict=True)}
            names = list(given) if names is None else names
            if set(names) != given.keys():
                raise InputError(
                    f"{what} must have the names {brief(names)}, not {brief(list(given))}"
                )
            column = [given[name] for name in names]
        columns[what] = array(column, what, (-_LARGEST, _LARGEST))
        if columns[what].ndim != 1:
            raise InputError(f"{what} must hold one number for each strategy, not {brief(column)}")
    costs, effects = (column.tolist() for column in columns.values())
    names = list(range(len(costs))) if names is None else names
    for what, column in (("effects", effects), ("names", names)):
        if len(column) != len(costs):
            raise InputError(
                f"costs and {what} must be of equal length, not {len(costs)} and {len(column)}"
            )
    if not costs:
        raise InputError("costs and effects are empty: the table needs at least one strategy")
    options = map(Option, names, costs, effects)
    return sorted(options, key=lambda option: (len(str(option.name)), repr(option.name)))


def _read_names(names: Any) -> list[Name]:
    if isinstance(names, str | bytes | Set) or not isinstance(names, Iterable):
        raise InputError(f"names must be a list with one name a strategy, not {brief(names)}")
    seen: dict[Name, None] = {}
    for given in names:
        name = given.item() if isinstance(given, np.generic) else given
        if not isinstance(name, str | int):
            raise InputError(f"names: a name must be text or a whole number, not {brief(name)}")
        if name in seen:
            raise InputError(f"names: the name {name!r} is repeated")
        seen[name] = None
    return list(seen)
