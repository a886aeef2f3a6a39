"""The entries of a grouped model's arrays, under any of their names: bounds and estimates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epicore._base.checks import Named, brief
from epicore._base.errors import UnknownName
from epicore._base.storage import record
from epicore._model.description import Description, Selection
from epicore._model.model import Model, description_of
from epicore._model.values import aligned
from epicore._simulation.by_group import unfolded
from epicore._uncertainty.sampling import read_pair


def find_entries(model: Description, key: Any, where: str) -> tuple[str, Selection] | None:
    """The kind, and the columns among the packed parameters followed by the starting state."""
    if not model.is_grouped:
        return None
    if found := model.select(key, "state", where):
        return "state", found._replace(columns=np.asarray(found.columns + model.param_count))
    found = model.select(key, "parameter", where)
    return None if found is None else ("parameter", found)


def bounds_by_entry(
    model: Description, bounds: Mapping[str, Any], free: Mapping[int, str]
) -> dict[str, Any]:
    """With a pair for each of the `free` columns that a key holds, under that column's name. A
    part wins over the whole. Keys that hold none stay as they are."""
    given = unfolded(model, unfolded(model, bounds, "state", "bounds"), "parameter", "bounds")
    found = {key: each[1] for key in given if (each := find_entries(model, key, "bounds"))}
    result = {key: pair for key, pair in given.items() if key not in found}
    for key in sorted(found, key=lambda key: -found[key].columns.size):
        (columns, axes, _), what = found[key], f"bounds[{key!r}]"
        places = np.flatnonzero(np.isin(columns, list(free))).tolist()
        if not places:
            result[key] = given[key]
            continue
        ends = [
            None if end is None else aligned(end, what, axes, model.groups, infinite=True)
            for end in read_pair(given[key], what)
        ]
        for at in places:
            pair = tuple(None if end is None else float(end.flat[at]) for end in ends)
            result[free[int(columns.flat[at])]] = pair
    return result


@record("estimates")
class Estimates(Named[Any]):
    """By free entry, and on request by array. An array of pairs is a pair of arrays."""

    def __init__(self, items: dict[str, Any], model: Model, columns: Sequence[range]) -> None:
        super().__init__(items, "free name")
        self._model = model
        self._names = {own[0]: name for name, own in zip(items, columns, strict=True) if own}

    def __getitem__(self, name: str) -> Any:
        found = None if name in self else find_entries(description_of(self._model), name, "")
        if found is None:
            return super().__getitem__(name)
        columns = found[1].columns
        if not (free := np.isin(columns, list(self._names))).all():
            if not free.any():
                return super().__getitem__(name)
            raise UnknownName(
                f"only {free.sum()} of the {free.size} entries of {brief(name)} are free: name "
                "one, or read the whole array from the fit's model"
            )
        values = [self._items[self._names[column]] for column in columns.ravel().tolist()]
        if not columns.ndim:
            return values[0]
        if isinstance(values[0], tuple):
            return tuple(_shaped(ends, columns.shape) for ends in zip(*values, strict=True))
        return _shaped(values, columns.shape)


def _shaped(values: Sequence[Any], shape: tuple[int, ...]) -> Any:
    """With the values of what changes along a last axis."""
    if len(set(map(np.shape, values))) > 1:
        raise UnknownName("these entries do not all change at the same times: name one")
    return np.reshape(values, shape + np.shape(values[0]))
