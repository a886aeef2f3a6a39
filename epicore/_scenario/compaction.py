"""The shortest forms in which to write values by group, without changing a bit of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epicore._base.checks import Array
from epicore._base.labels import as_given
from epicore._control.terms import STEADY
from epicore._model.declarations import key_of
from epicore._model.description import Description
from epicore._model.model import Model, description_of, dynamics_of
from epicore._model.scope import axes_in
from epicore._model.values import compact
from epicore._scenario.by_group import is_doubtful_pair

CAPPED = ("limits", "budgets", "final")  # whose values are a cap, or [low, high]
_MOST_EXCEPTIONS = 20  # entries that get a line of their own


def model_tables(model: Model) -> dict[str, Any]:
    """groups, x0 and params."""
    description, dynamics = description_of(model), dynamics_of(model)
    tables: dict[str, Any] = {"x0": {}, "params": {}}
    tables["groups"] = {
        axis: len(labels) if labels == tuple(range(len(labels))) else labels
        for axis, labels in zip(model.groups, map(as_given, model.groups.values()), strict=True)
    }
    for part, kind, flat in (
        ("x0", "state", dynamics.start),
        ("params", "parameter", dynamics.params),
    ):
        for name, slot in description.layouts[kind].items():
            values = flat[slot.start : slot.stop].reshape(slot.shape)
            tables[part] |= _with_exceptions(description, name, key_of(name, slot.axes), values)
    return tables


def _with_exceptions(
    description: Description, name: str, key: str, values: Array
) -> dict[str, Any]:
    """A few seeds among zeros are written as 0, and a line for each."""
    usual = np.sort(values, axis=None)[values.size // 2]
    odd = np.argwhere(values != usual)
    if len(odd) > min(_MOST_EXCEPTIONS, values.size // 8):
        return {key: values}
    places = [tuple(at) for at in odd.tolist()]
    return {key: float(usual)} | {description.entry(name, at): float(values[at]) for at in places}


def problem_table(model: Model, part: str, table: Mapping[str, Any]) -> dict[str, Any]:
    """From a table whose values are in the forms of a file."""
    description = description_of(model)
    if part == "x0":
        return _moved_states(model, table)
    if part in STEADY:  # whose arrays go by group alone
        table = {key: _each_end(_by_group_alone, value) for key, value in table.items()}
    else:
        table = {key: _each_end(_steady_if_so, value) for key, value in table.items()}
    if part in CAPPED:
        return {key: _limit(description, key, *ends) for key, ends in table.items()}
    return dict(table)


def _moved_states(model: Model, moved: Mapping[str, float]) -> dict[str, Any]:
    description, table = description_of(model), dict[str, Any]()
    for name, slot in description.layouts["state"].items():
        entries = description.entries(name)
        own: dict[str, Any] = {entry: moved[entry] for entry in entries if entry in moved}
        if len(own) > max(1, min(_MOST_EXCEPTIONS, len(entries) // 8)):
            values = np.array([moved.get(entry, model.x0[entry]) for entry in entries])
            own = {name: compact(values, slot.shape)}
        table |= own
    return table


def _each_end(change: Any, value: Any) -> Any:
    return list(map(change, value)) if isinstance(value, list) else change(value)


def _by_group_alone(value: Any) -> Any:
    return value["by_step"] if isinstance(value, dict) else value


def _steady_if_so(value: Any) -> Any:
    """Values by group that never change need no steps, so the file is not tied to them."""
    if isinstance(value, dict):
        rows = np.asarray(value.get("by_step", value.get("values", ())))
        if rows.ndim > 1 and (rows == rows[0]).all():
            return rows[0]
    return value


def _limit(description: Description, formula: str, low: Any, high: Any) -> Any:
    axes = axes_in(description, formula, formula)
    if isinstance(low, float) and low == -np.inf:
        return [low, high] if isinstance(high, np.ndarray) and len(high) == 2 else high
    if isinstance(low, np.ndarray):
        low = compact(low, low.shape)
    if is_doubtful_pair([low, high], description.shape_of(axes)):
        low = dict.fromkeys(description.groups[axes[0]], low)
    return [low, high]
