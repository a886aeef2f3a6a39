"""Values for names that have axes. Whatever has labels is aligned by them, never by position."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from epicore._base.checks import ANY, Array, Range, array, brief, suggestion
from epicore._base.errors import InputError, UnknownName
from epicore._formulas.subscripts import Axes, Groups, sized


def label_of(key: Any) -> str:
    """A whole number is the same label as its digits."""
    key = key.item() if isinstance(key, np.generic) else key
    return str(int(key) if isinstance(key, float) and key.is_integer() else key)


def is_labelled(value: Any) -> bool:
    """A mapping, a Series, a DataFrame or a DataArray."""
    return isinstance(value, Mapping) or hasattr(value, "iloc") or hasattr(value, "dims")


def shape_of(axes: Axes, groups: Groups) -> tuple[int, ...]:
    return tuple(len(groups[axis]) for axis in axes)


def aligned(
    value: Any, what: str, axes: Axes, groups: Groups, allowed: Range = ANY, infinite: bool = False
) -> Array:
    """A new array with these axes. One number serves all groups."""
    values = array(in_order(value, what, axes, groups), what, allowed, infinite=infinite)
    if values.ndim and values.shape != shape_of(axes, groups):
        raise wrong_shape(what, values.shape, axes, groups)
    return values if values.ndim else np.full(shape_of(axes, groups), values)


def wrong_shape(what: str, shape: tuple[int, ...], axes: Axes, groups: Groups) -> InputError:
    if not axes:
        return InputError(f"{what} must be one number, not an array of shape {shape}")
    return InputError(
        f"{what} must be one number or have the ax{'i' if len(axes) == 1 else 'e'}s "
        f"{sized(axes, groups)}, not shape {shape}"
    )


def in_order(value: Any, what: str, axes: Axes, groups: Groups) -> Any:
    """A labelled value as an array in the groups' order. Any other is returned as it is."""
    if not axes or not is_labelled(value):
        return value
    if hasattr(value, "dims"):
        return _from_data_array(value, what, axes, groups)
    if hasattr(value, "columns"):
        if len(axes) == 2 and value.index.nlevels == 1 == value.columns.nlevels:
            return _from_frame(value, what, axes, groups)
        if value.shape[1] == 1 and value.index.nlevels == len(axes):
            value = value.iloc[:, 0]
    result = np.empty(shape_of(axes, groups))
    seen = np.zeros(result.shape, dtype=bool)
    for index, part, rest in labelled_parts(value, what, axes, groups):
        where = f"{what}[{', '.join(repr(groups[a][i]) for a, i in _pinned(axes, index))}]"
        if seen[index].any():
            raise InputError(f"{where} is given twice")
        result[index], seen[index] = aligned(part, where, rest, groups, infinite=True), True
    if not seen.all():
        missing = np.argwhere(~seen)[0]
        labels = ", ".join(repr(groups[axis][i]) for axis, i in zip(axes, missing, strict=True))
        raise InputError(
            f"{what} has no value for {labels}: it gives {seen.sum()} of the {seen.size} that "
            f"{sized(axes, groups)} needs"
        )
    return result


def _pinned(axes: Axes, index: tuple[Any, ...]) -> list[tuple[str, int]]:
    return [(axis, i) for axis, i in zip(axes, index, strict=True) if isinstance(i, int)]


def labelled_parts(
    value: Any, what: str, axes: Axes, groups: Groups
) -> Iterator[tuple[tuple[Any, ...], Any, Axes]]:
    """Of a mapping or of pandas' rows: each index into the array, its value, and the axes left."""
    items = list(value.iterrows() if hasattr(value, "columns") else value.items())
    keys = [tuple(map(label_of, key if isinstance(key, tuple) else (key,))) for key, _ in items]
    depth = len(keys[0]) if keys else 0
    if depth > len(axes) or any(len(key) != depth for key in keys):
        raise InputError(
            f"{what}: each key must be a label, or one for each of the axes {sized(axes, groups)}"
        )
    names = list(value.index.names) if hasattr(value, "iloc") else [None] * depth
    places = _places(list(zip(*keys, strict=True)), names, axes, groups)
    rest = tuple(axis for i, axis in enumerate(axes) if i not in places)
    positions = [{label: i for i, label in enumerate(groups[axes[at]])} for at in places]
    for key, (_, part) in zip(keys, items, strict=True):
        index: list[Any] = [slice(None)] * len(axes)
        for at, label, known in zip(places, key, positions, strict=True):
            if label not in known:
                raise _unknown_label(what, label, len(set(keys)), axes[at], groups)
            index[at] = known[label]
        yield tuple(index), part, rest


def _places(levels: list[Any], names: list[Any], axes: Axes, groups: Groups) -> list[int]:
    """The axis of each level of labels: that of its name, or the first that has those labels."""
    free = list(range(len(axes)))
    places: dict[int, int] = {}
    for fits in (
        lambda level, axis: names[level] == axis,
        lambda level, axis: set(levels[level]) == set(groups[axis]),
        lambda level, axis: set(levels[level]) <= set(groups[axis]),
        lambda level, axis: not set(levels[level]).isdisjoint(groups[axis]),
        lambda level, axis: True,
    ):
        for level in (level for level in range(len(levels)) if level not in places):
            if (at := next((i for i in free if fits(level, axes[i])), None)) is not None:
                places[level] = free.pop(free.index(at))
    return [places[level] for level in range(len(levels))]


def _unknown_label(what: str, label: str, count: int, axis: str, groups: Groups) -> UnknownName:
    return UnknownName(
        f"{what}: unknown label {brief(label)}, among {count} given for {sized([axis], groups)}; "
        f"{suggestion(label, groups[axis])} (to go by position, give a list or an array)"
    )


def positions_of(labels: Any, what: str, axis: str, groups: Groups) -> list[int]:
    """Where each of the axis's groups stands among these labels."""
    given = list(map(label_of, labels))
    found = {label: i for i, label in enumerate(given)}
    for label in found.keys() - set(groups[axis]):
        raise _unknown_label(what, label, len(given), axis, groups)
    if len(found) < len(given):
        twice = next(label for i, label in enumerate(given) if found[label] != i)
        raise InputError(f"{what}: the label {twice!r} of {axis} is repeated")
    for label in (label for label in groups[axis] if label not in found):
        raise InputError(
            f"{what} has no value for {label!r}: it has {len(given)} labels, for "
            f"{sized([axis], groups)}"
        )
    return [found[label] for label in groups[axis]]


def _reordered(
    values: Any, labels: list[Any], names: list[Any], what: str, axes: Axes, groups: Groups
) -> Any:
    places = _places([list(map(label_of, each)) for each in labels], names, axes, groups)
    for level, at in enumerate(places):
        values = values.take(positions_of(labels[level], what, axes[at], groups), axis=level)
    values = values.transpose(np.argsort(places))
    absent = [at for at in range(len(axes)) if at not in places]
    return np.broadcast_to(np.expand_dims(values, absent), shape_of(axes, groups))


def _from_frame(frame: Any, what: str, axes: Axes, groups: Groups) -> Any:
    # A square matrix's rows are its first axis, whatever they are called.
    names = [frame.index.name, frame.columns.name] if axes[0] != axes[1] else [None, None]
    return _reordered(frame.to_numpy(), [frame.index, frame.columns], names, what, axes, groups)


def _from_data_array(data: Any, what: str, axes: Axes, groups: Groups) -> Any:
    if data.ndim > len(axes):
        raise wrong_shape(what, data.shape, axes, groups)
    names = list(data.dims) if len(set(axes)) == len(axes) else [None] * data.ndim
    labels = [data[dim].to_numpy() for dim in data.dims]
    return _reordered(data.to_numpy(), labels, names, what, axes, groups)


def compact(values: Array, shape: tuple[int, ...]) -> Any:
    """As plain data: one number if all are the same, or else nested lists."""
    return (
        values.flat[0].item()
        if (values == values.flat[0]).all()
        else values.reshape(shape).tolist()
    )
