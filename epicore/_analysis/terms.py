"""The entries of a model's flows, and the states between which each runs."""

from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from epicore._model.description import Description
from epicore._model.routes import End

Columns: TypeAlias = NDArray[np.intp]


class Terms(NamedTuple):
    """Every flow's entries, or for `Equations` those of the new infections.

    An end is a state's column, or -1 for the outside. Travel has the same column at both ends.
    """

    spans: dict[str, slice]
    sources: Columns
    targets: Columns


@lru_cache(maxsize=8)
def terms_of(description: Description) -> Terms:
    found = {name: _ends(description, name) for name in description.flows}
    for name in (description.new_infections or {}) if description.equations else ():
        slot = description.layouts["state"][name]
        targets = np.arange(slot.start, slot.stop)
        found[name] = np.array([np.full_like(targets, -1), targets])
    spans, at = {}, 0
    for name, ends in found.items():
        spans[name] = slice(at, at := at + ends.shape[1])
    return Terms(spans, *np.hstack([np.zeros((2, 0), dtype=np.intp), *found.values()]))


def _ends(description: Description, flow: str) -> Columns:
    axes = description.axes_of(flow)
    shape = description.shape_of(axes)
    place = dict(zip(axes, np.indices(shape), strict=True))
    exists = np.ones(shape, dtype=bool)

    def columns(end: End) -> Columns:
        slot, found = description.layouts["state"][end.state], np.zeros(shape, dtype=np.intp)
        for (axis, (start, kept)), size in zip(end.picks.items(), slot.shape, strict=True):
            index = start + (place[axis] if kept else 0)
            exists[...] &= (index >= 0) & (index < size)
            found = found * size + index
        return found + slot.start

    ends = [columns(end) if end else np.full(shape, -1) for end in description.ends[flow]]
    return np.where(exists, ends, -1).reshape(2, -1)
