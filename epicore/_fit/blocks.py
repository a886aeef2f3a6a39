"""Data given as an array with the groups' axes last, as a run gives it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epicore._base.checks import brief, by_name
from epicore._base.errors import InputError
from epicore._formulas.subscripts import sized
from epicore._model.model import Model, description_of
from epicore._model.values import positions_of, shape_of


def by_column(model: Model, data: Any, observe: Any) -> tuple[Any, Any]:
    """`data` and `observe`, with a column for each entry of such an array."""
    description = description_of(model)
    if not description.is_grouped or not isinstance(data, Mapping):
        return data, observe
    columns, measures = dict(data), dict(by_name(observe, "observe"))
    for heading, block in data.items():
        text = measures.get(heading) if measures else heading
        if not isinstance(text, str) or not (shape := _shape(block))[1:]:
            continue
        name = text.removeprefix("new ").strip()
        found = description.select(name, "state") or description.select(name, "flow")
        if found is None or not found.axes:
            continue
        what, axes, groups = f"data[{brief(heading)}]", found.axes, description.groups
        if hasattr(block, "columns") and len(axes) == 1:
            block = block.iloc[:, positions_of(block.columns, what, axes[0], groups)]
        elif hasattr(block, "dims"):
            raise InputError(f"{what} must be an array with the axes {sized(axes, groups)} last")
        elif shape[1:] != shape_of(axes, groups):
            raise InputError(
                f"{what} must have a row for each time, and then the axes of {name}, "
                f"{sized(axes, groups)}, not shape {shape}"
            )
        del columns[heading]
        observed = measures.pop(heading, None) is not None
        flat = np.asanyarray(block).reshape(shape[0], found.columns.size)
        names = list(description.columns["state" if description.select(name, "state") else "flow"])
        for column, values in zip(found.columns.ravel().tolist(), flat.T, strict=True):
            measure = "new " * text.startswith("new ") + names[column]
            own = heading + measure[measure.index("[") :] if observed else measure
            if own in columns:
                raise InputError(f"data: {brief(own)} is given twice, alone and in {what}")
            columns[own] = values
            if observed:
                measures[own] = measure
    return columns, measures


def _shape(block: Any) -> tuple[int, ...]:
    try:
        return tuple(np.shape(block))
    except ValueError:  # ragged, which the reader of columns reports
        return ()
