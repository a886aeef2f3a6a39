"""Inputs that differ by group, and also by step or by member."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from epicore._base.checks import ANY, Range, array, by_name
from epicore._base.errors import InputError
from epicore._base.grid import Grid
from epicore._formulas.subscripts import Axes, Groups, sized, split_key
from epicore._model.description import Description, Selection
from epicore._model.values import (
    in_order,
    is_labelled,
    label_of,
    labelled_parts,
    positions_of,
    shape_of,
)
from epicore._simulation.signals import Sampled, sample


def unfolded(description: Description, given: Any, kind: str, what: str) -> dict[str, Any]:
    """By name, with a mapping from labels as one key for each. It need not have them all."""
    result = {}
    for key, value in by_name(given, what).items():
        found = description.select(key, kind, what) if description.is_grouped else None
        if not (found and found.axes and isinstance(value, Mapping)):
            result[key] = value
            continue
        parts = labelled_parts(value, f"{what}[{key!r}]", found.axes, description.groups)
        named = {_key(description, kind, key, found, index): part for index, part, _ in parts}
        result |= unfolded(description, named, kind, what)
    return result


def _key(description: Description, kind: str, key: str, found: Selection, index: Any) -> str:
    name = split_key(key)[0]
    slot = description.layouts[kind][name]
    places = np.unravel_index(found.columns[index] - slot.start, slot.shape)
    parts = (
        axis if np.ptp(at) else description.subscripts((axis,))[np.ravel(at)[0]][1:-1]
        for axis, at in zip(slot.axes, places, strict=True)
    )
    return f"{name}[{', '.join(parts)}]"


def with_rows(value: Any, what: str, axes: Axes, groups: Groups) -> Any:
    """A table of rows whose groups have labels, as an array. Any other is returned as it is."""
    if hasattr(value, "columns") and len(axes) == 1:
        return value.to_numpy()[:, positions_of(value.columns, what, axes[0], groups)]
    if hasattr(value, "dims") and value.ndim == len(axes) + 1:
        rows = next((dim for dim in value.dims if dim not in axes), value.dims[0])
        value = list(value.transpose(rows, ...))
    if isinstance(value, list | tuple) and any(map(is_labelled, value)):
        return [in_order(row, what, axes, groups) for row in value]
    return value


def names_groups(value: Any, axes: Axes, groups: Groups) -> bool:
    """Whether a labelled value's rows are groups, rather than steps or members."""
    if hasattr(value, "dims"):
        return bool(value.ndim <= len(axes))
    if not hasattr(value, "iloc"):
        return isinstance(value, Mapping)
    labels = set(map(label_of, value.index[:1000]))
    counted = labels <= set(map(str, range(len(value))))
    if hasattr(value, "columns") and len(axes) == 1:
        return bool(value.shape[1] == 1 < len(groups[axes[0]]) and not counted)
    return not counted or any(len(value) == len(groups[axis]) for axis in axes)


def ordered_function(function: Any, what: str, axes: Axes, groups: Groups) -> Any:
    return partial(_ordered_value, function, what, axes, groups)


def _ordered_value(function: Any, what: str, axes: Axes, groups: Groups, t: float) -> Any:
    return in_order(function(t), what, axes, groups)


def sample_groups(
    description: Description,
    value: Any,
    what: str,
    axes: Axes,
    grid: Grid,
    allowed: Range = ANY,
    **options: bool,
) -> Sampled:
    """As `sample`. Where the groups differ, the shape is (steps, *groups)."""
    groups, stepper = description.groups, description.stepper
    shape = shape_of(axes, groups)
    if axes and description.is_grouped:
        if callable(value):
            value = ordered_function(value, what, axes, groups)
        elif is_labelled(value) and names_groups(value, axes, groups):
            labelled = array(in_order(value, what, axes, groups), what, infinite=True)
            value = np.broadcast_to(labelled, (grid.steps, *shape))
        else:
            value = array(with_rows(value, what, axes, groups), what, infinite=True)
            if value.shape not in ((), shape, (grid.steps,), (grid.steps, *shape)):
                raise InputError(
                    f"{what} must be one number, have the groups of {sized(axes, groups)}, or have "
                    f"either for each of the {grid.steps} steps, not shape {value.shape}"
                )
    read = sample(value, what, grid, stepper, allowed, shape=shape, **options)
    if description.is_grouped and np.shape(read) == shape == (grid.steps,):
        return np.repeat(np.asarray(read)[:, None], grid.steps, axis=1)  # lest it be read by group
    return read


def entries_of(value: Sampled, count: int) -> list[Sampled]:
    """What `sample_groups` gave, for each of so many entries."""
    if not isinstance(value, np.ndarray) or value.ndim == 1:
        return [value] * count
    columns = value.reshape(len(value), count).T
    steady = (columns == columns[:, :1]).all(axis=1).tolist()
    return [float(each[0]) if same else each for each, same in zip(columns, steady, strict=True)]
