"""Read a problem's weights, bounds and constraints."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import ANY, NON_NEGATIVE, Range, brief, number
from epicore._base.errors import InputError
from epicore._formulas.subscripts import Axes
from epicore._model.model import widest_first
from epicore._model.scope import axes_in
from epicore._model.values import aligned, is_labelled
from epicore._simulation.by_group import entries_of, sample_groups
from epicore._simulation.ivp import InitialValueProblem
from epicore._simulation.signals import Sampled


class ProblemTerms(NamedTuple):
    """Where a formula's groups differ, its value has their axes last."""

    running: dict[str, Sampled]
    terminal: dict[str, Sampled]
    effort: dict[str, Sampled]  # by entry of the controls, as are the bounds
    bounds: dict[str, tuple[Sampled, Sampled]]
    limits: dict[str, tuple[Sampled, Sampled]]
    budgets: dict[str, tuple[Sampled, Sampled]]
    final: dict[str, tuple[Sampled, Sampled]]
    peak: dict[str, float]
    hold: dict[str, float]  # by entry of the controls that have one, as is the next
    max_change: dict[str, float]

    def without_constraints(self) -> "ProblemTerms":
        return self._replace(limits={}, budgets={}, final={})


# What the keys of an argument name, where they are no formulas.
KINDS = dict.fromkeys(("effort", "bounds", "hold", "max_change"), "control")
STEADY = ("terminal", "budgets", "final", "peak", "hold", "max_change")  # never vary in time


def is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


class _Reader(NamedTuple):
    ivp: InitialValueProblem

    def varying(
        self, value: Any, what: str, axes: Axes, allowed: Range = ANY, infinite: bool = False
    ) -> Sampled:
        ivp = self.ivp
        read = sample_groups(
            ivp.description, value, what, axes, ivp.grid, allowed, infinite=infinite
        )
        if isinstance(read, np.ndarray):
            read.flags.writeable = False
        return read

    def steady(self, value: Any, what: str, axes: Axes, infinite: bool = False) -> Sampled:
        if not axes or not (is_labelled(value) or np.ndim(value)):
            if not infinite:
                return number(value, what)
            if callable(value) or isinstance(value, list | tuple) or np.ndim(value):
                raise InputError(f"{what} is one number, so it cannot vary in time")
            return self.varying(value, what, (), infinite=True)
        read = aligned(value, what, axes, self.ivp.description.groups, infinite=infinite)
        read.flags.writeable = False
        return read

    def interval(self, value: Any, what: str, axes: Axes, group: str) -> tuple[Any, Any]:
        cap, description = group != "bounds", self.ivp.description
        if (
            cap
            and isinstance(value, list)
            and description.shape_of(axes)[:1] == (2,) == (len(value),)
        ):
            raise InputError(
                f"{what} is ambiguous, since {axes[0]} has 2 groups: write (low, high) as a tuple, "
                "or a cap for each group as (None, [a, b])"
            )
        if not is_pair(value) and not (
            isinstance(value, np.ndarray) and value.shape == (2,) and not cap
        ):
            if not cap or value is None:
                raise InputError(f"{what} must be a pair (low, high), not {brief(value)}")
            value = (None, value)
        read = self.steady if group in STEADY else self.varying
        low, high = (
            open_end if end is None else read(end, what, axes, infinite=True)
            for end, open_end in zip(value, ANY, strict=True)
        )
        # Transposed, one value a step broadcasts against one a step and group.
        crossed = np.transpose(low) > np.transpose(high)
        if np.any(crossed) or np.any(low == math.inf) or np.any(high == -math.inf):
            raise InputError(
                f"{what} is crossed: low must be at most high, not {brief((low, high))}"
            )
        return low, high


def read_terms(
    ivp: InitialValueProblem, given: Mapping[str, Mapping[str, Any]]
) -> tuple[ProblemTerms, dict[str, dict[str, Any]]]:
    """The terms in full, and what was read for each key that was given."""
    model, description, reader = ivp.model, ivp.description, _Reader(ivp)
    usual, controls = description.defaults, model.controls
    effort: dict[str, Sampled] = dict.fromkeys(controls, 0.0)
    for name, weight in usual.effort.items():
        effort |= dict.fromkeys(description.entries(name), weight)
    bounds: dict[str, tuple[Sampled, Sampled]] = dict(model.bounds)
    read: dict[str, dict[str, Any]] = {group: {} for group in ProblemTerms._fields}
    for group in ("effort", "bounds"):
        for key, (columns, axes, _) in widest_first(
            description, given.get(group, ()), "control", group
        ):
            value, what = given[group][key], f"{group}[{key!r}]"
            names = [controls[column] for column in columns.flat]
            if group == "effort":
                read[group][key] = reader.varying(value, what, axes, NON_NEGATIVE)
                effort.update(zip(names, entries_of(read[group][key], len(names)), strict=True))
            else:
                read[group][key] = ends = reader.interval(value, what, axes, group)
                pairs = zip(*(entries_of(end, len(names)) for end in ends), strict=True)
                bounds.update(zip(names, pairs, strict=True))
    for group in ("running", "terminal", "limits", "budgets", "final", "peak"):
        for key, value in given.get(group, {}).items():
            what = f"{group}[{key!r}]"
            axes = axes_in(description, key, f"{group}[{brief(key)}]")
            if group == "running":
                read[group][key] = reader.varying(value, what, axes)
            elif group == "terminal":
                read[group][key] = reader.steady(value, what, axes)
            elif group == "peak":
                read[group][key] = number(value, what, NON_NEGATIVE)
            else:
                read[group][key] = reader.interval(value, what, axes, group)
    running, terminal = (
        read[group] if group in given else dict(getattr(usual, group))
        for group in ("running", "terminal")
    )
    hold, read["hold"] = read_by_control(ivp, given, "hold")
    max_change, read["max_change"] = read_by_control(ivp, given, "max_change")
    as_read = {group: read[group] for group in ("limits", "budgets", "final", "peak")}
    terms = ProblemTerms(
        running, terminal, effort, bounds, **as_read, hold=hold, max_change=max_change
    )
    return terms, read


def read_by_control(
    ivp: InitialValueProblem, given: Mapping[str, Mapping[str, Any]], group: str
) -> tuple[dict[str, float], dict[str, Any]]:
    """`hold` or `max_change`: by entry, and by the keys that were given."""
    by_entry: dict[str, float] = {}
    read, controls = {}, ivp.model.controls
    for key, (columns, axes, _) in widest_first(
        ivp.description, given.get(group, ()), "control", group
    ):
        what = f"{group}[{key!r}]"
        read[key] = _Reader(ivp).steady(given[group][key], what, axes, infinite=True)
        values = np.broadcast_to(read[key], columns.shape).ravel().tolist()
        if min(values) < 0 or (min(values) == 0 and group == "hold"):
            least = "above 0" if group == "hold" else "0 or more"
            raise InputError(f"{what} must be {least}, not {min(values):g}")
        by_entry.update(zip((controls[column] for column in columns.flat), values, strict=True))
    return {name: by_entry[name] for name in controls if name in by_entry} if read else {}, read
