"""Read a result by a name, an entry or a part of an array, in any spelling."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import Array, Named, unknown
from epicore._base.storage import record
from epicore._formulas.subscripts import Axes
from epicore._model.description import Description


@record("labels")
class Labels(NamedTuple):
    """The names whose entries follow one another in a flat array. It pickles without a model."""

    groups: tuple[tuple[str, tuple[str, ...]], ...]
    axes: tuple[tuple[str, Axes], ...]
    kind: str

    def pick(self, values: Array, key: str) -> Any:
        """From the last axis of `values`, with the groups' axes in its place."""
        if (found := _described(self).select(key, "state")) is None:
            raise unknown(key, self.kind, dict(self.axes))
        part = np.take(values, found.columns, axis=-1)
        return part if part.ndim else float(part)


@lru_cache(maxsize=8)
def _described(labels: Labels) -> Description:
    axes = dict(labels.axes)
    return Description(states=dict.fromkeys(axes, ""), groups=dict(labels.groups), axes=axes)


@lru_cache(maxsize=8)
def labels_of(description: Description, kind: str = "state") -> Labels:
    if description.is_grouped:
        axes = tuple((name, slot.axes) for name, slot in description.layouts[kind].items())
        # As plain tuples, since results are pickled with them.
        groups = tuple((axis, tuple(labels)) for axis, labels in description.groups.items())
        return Labels(groups, axes, kind)
    return Labels((), tuple((name, ()) for name in description.known(kind)), kind)


class ByEntry(Named[Any]):
    """A mapping by entry. With `labels`, it also answers what they do, from all the `values`."""

    _labels: Labels | None = None

    def __init__(
        self, items: dict[str, float], kind: str, labels: Labels | None = None, values: Any = None
    ) -> None:
        super().__init__(items, kind)
        if labels is not None:
            self._labels, self._values = labels, values

    def __getitem__(self, name: str) -> Any:
        if self._labels is None or name in self:
            return super().__getitem__(name)
        return self._labels.pick(self._values, name)


@record("parts")
class Parts(ByEntry):
    """Of R0, in a grouped model."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


class ByState:
    """For a named tuple with the states as `x`: ``item["I"]`` reads them."""

    _labels: Labels | None = None

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and self._labels is not None:
            return self._labels.pick(self.x, key)  # type: ignore[attr-defined]
        return super().__getitem__(key)  # type: ignore[misc]
