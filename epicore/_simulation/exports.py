"""The flat arrays of runs and ensembles as whole names with their axes, for tables and xarray."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from epicore._base.checks import Array, free_heading
from epicore._base.grid import Calendar
from epicore._base.tidy import Field, Rows, dataset
from epicore._model.model import Model, description_of
from epicore._simulation.members import Variation

if TYPE_CHECKING:
    import xarray


def fields_of(model: Model, x: Array, u: Array, counts: Array) -> dict[str, Field]:
    """States, controls and flows. A built-in model's are known by their entries."""
    description, fields = description_of(model), dict[str, Field]()
    for kind, names, values in (
        ("state", model.states, x),
        ("control", model.controls, u),
        ("flow", model.flows, counts),
    ):
        if not description.is_grouped:
            fields |= {name: Field(values[..., i]) for i, name in enumerate(names)}
            continue
        for name, slot in description.layouts[kind].items():
            whole = values[..., slot.start : slot.stop].reshape(values.shape[:-1] + slot.shape)
            fields[name] = Field(whole, slot.axes, kind != "control")
    return fields


def run_table(
    model: Model, t: Array, fields: Mapping[str, Field], calendar: Calendar | None = None
) -> dict[str, Any]:
    rows = Rows(fields.values(), model.groups)
    columns = rows.columns(fields, t.shape, 1)
    times = {"t": t} | ({"date": calendar.date_at(t)} if calendar else {})
    return {
        free_heading(name, columns): own.repeat(rows.count) for name, own in times.items()
    } | columns


def _varied_arrays(model: Model, variation: Variation) -> dict[str, tuple[str, Field]]:
    """By key: the heading and the values of each that was varied group by group."""
    description, found = description_of(model), {}
    for key, values in variation.named().items():
        if description.is_grouped and values.ndim > 1:
            state = description.select(key, "state")
            selection = state or description.select(key, "parameter")
            assert selection is not None
            found[key] = key + "(0)" * bool(state), Field(values, selection.axes, bool(state))
    return found


def _without(variation: Variation, keys: Mapping[str, Any]) -> Variation:
    return variation._replace(places={k: at for k, at in variation.places.items() if k not in keys})


def ensemble_table(
    model: Model, variation: Variation, t: Array, ok: Any, fields: Mapping[str, Field]
) -> dict[str, Any]:
    """A varied array is one column if the rows have its axes, and otherwise one for each entry."""
    layouts = [set(field.axes) for field in fields.values()]
    arrays = {
        key: (heading, field._replace(values=field.values[:, None]))
        for key, (heading, field) in _varied_arrays(model, variation).items()
        if len(set(field.axes)) == len(field.axes)
        and any(
            set(field.axes) == axes or (set(field.axes) < axes and not field.adds)
            for axes in layouts
        )
    }
    fields = {**dict(arrays.values()), **fields}
    rows, others = Rows(fields.values(), model.groups), _without(variation, arrays)
    width = 3 + sum(values[0].size for values in others.named().values())
    columns, each = rows.columns(fields, (len(ok), len(t)), width), len(t) * rows.count
    ours = {"t": np.tile(t.repeat(rows.count), len(ok)), "ok": ok.repeat(each)}
    return others.table(model, each, ours, columns)


def ensemble_dataset(
    model: Model, variation: Variation, t: Array, fields: Mapping[str, Field], ours: dict[str, Any]
) -> "xarray.Dataset":
    arrays, count = _varied_arrays(model, variation), len(variation.values)
    _, *numbers = _without(variation, arrays).table(model, 1, {}, {}).items()
    varied = {heading: Field(values) for heading, values in numbers} | dict(arrays.values())
    whole = {
        name: field._replace(values=np.broadcast_to(field.values, (count, *field.values.shape[1:])))
        for name, field in fields.items()
    }
    return dataset({"member": np.arange(count), "t": t}, whole | varied, ours, model.groups)
