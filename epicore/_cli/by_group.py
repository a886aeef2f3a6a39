"""Results of a model with groups: totals for people, and values by label for JSON."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from epicore._base.checks import Array
from epicore._formulas.subscripts import Axes, split_key
from epicore._model.model import Model, description_of


def columns(model: Model, kind: str) -> Iterator[tuple[str, slice, Axes]]:
    """Each name by which users know those of a kind, with its columns and its axes."""
    description = description_of(model)
    if description.is_grouped:
        for name, slot in description.layouts[kind].items():
            yield name, slice(slot.start, slot.stop), slot.axes
    else:
        for name, at in description.columns[kind].items():
            yield name, slice(at, at + 1), ()


def totals(model: Model, kind: str, values: Array) -> dict[str, Any]:
    """By name, over the groups. The last axis of `values` has a column for each entry."""
    return {name: values[..., at].sum(axis=-1) for name, at, _ in columns(model, kind)}


def labelled(model: Model, kind: str, values: Any) -> dict[str, Any]:
    """By name, and then by label on each axis. `values` has an item for each entry."""
    return {name: nested(model, axes, values[at]) for name, at, axes in columns(model, kind)}


def nested(model: Model, axes: Axes, entries: Any) -> Any:
    if not axes:
        return entries[0]
    labels = model.groups[axes[0]]
    size = len(entries) // len(labels)
    return {
        label: nested(model, axes[1:], entries[i * size : (i + 1) * size])
        for i, label in enumerate(labels)
    }


def layout(model: Model) -> dict[str, Any]:
    """What a reader of JSON needs to know the levels of labels."""
    description = description_of(model)
    if not description.is_grouped:
        return {}
    names = (name for layout in description.layouts.values() for name in layout.items())
    return {"groups": model.groups, "axes": {name: slot.axes for name, slot in names}}


def by_entry(model: Model, values: Mapping[str, Any]) -> dict[str, Any]:
    """From values by entry or by array."""
    if not description_of(model).is_grouped:
        return dict(values)
    result: dict[str, Any] = {}
    for key, value in values.items():
        names = description_of(model).entries(key) if np.ndim(value) else (key,)
        result |= dict(zip(names, np.ravel(value).tolist(), strict=True))
    return result


def summed(model: Model, values: Mapping[str, Any]) -> dict[str, Any]:
    """By whole name, from values by entry or by array."""
    if not description_of(model).is_grouped:
        return dict(values)
    result: dict[str, Any] = {}
    for key, value in values.items():
        name = split_key(key)[0]
        result[name] = result.get(name, 0.0) + float(np.sum(value))
    return result


def regrouped(model: Model, values: Mapping[str, Any]) -> dict[str, Any]:
    """By name and label, from values by entry or by array. An entry that is left out is None."""
    description, entries = description_of(model), by_entry(model, values)
    result = {}
    for name in dict.fromkeys(split_key(key)[0] for key in entries):
        own = [entries.get(entry) for entry in description.entries(name)]
        whole = name in entries
        result[name] = entries[name] if whole else nested(model, description.axes_of(name), own)
    return result
