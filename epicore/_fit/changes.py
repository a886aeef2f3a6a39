"""Read `changes`: the parameters and controls that take new values during the data."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import (
    NON_NEGATIVE,
    POSITIVE,
    Array,
    brief,
    by_name,
    is_named,
    number,
    unknown,
)
from epicore._base.errors import InputError
from epicore._base.storage import record
from epicore._fit.clock import Clock
from epicore._fit.series import entries_named
from epicore._fit.unknowns import Unknown, control_unknowns, state_of
from epicore._model.model import Model, description_of

MAX_VALUES = 400  # of all that changes
_USUAL_DRIFT = 0.08  # in a week


@record("change")
class Change(NamedTuple):
    """One number that changes. Its steps are a random walk, in logs or in units of `scale`."""

    name: str
    times: tuple[float, ...]  # of the changes, after t = 0
    first: int  # the place among the unknowns of its first estimated value; the others follow
    given: float | None  # the value before the first change, unless that is estimated too
    scale: float  # 0 for logs
    spacing: float  # between changes, or its mean
    regular: bool
    weeks: float  # that spacing in weeks; 1 if the model's unit of time is not known
    drift: float | None = None  # if it is not to be estimated

    @property
    def places(self) -> range:
        return range(self.first, self.first + len(self.times) + (self.given is None))

    @property
    def usual(self) -> float:
        """The drift that is expected before any data."""
        return _USUAL_DRIFT * math.sqrt(min(self.weeks, 1.0))

    def edges(self, start: float, end: float) -> list[float]:
        """From when each estimated value holds, and until when the last does."""
        return [start, *self.times, end][self.given is not None :]

    def unknowns(self, whole: Unknown) -> list[Unknown]:
        """One for each estimated value."""
        values = (whole._replace(span=span) for span in pairwise(self.edges(-math.inf, math.inf)))
        return [value._replace(name=value.timed_name) for value in values]

    def shown(self, drift: float) -> str:
        return f"{drift * self.scale:.2g}" if self.scale else f"{100 * drift:.3g}%"

    def walk(self, start: Array, steps: Array, low: float, high: float) -> Array:
        """By draw and step. A step that would leave the bounds stops at them."""
        values = [start]
        for step in steps.T:
            moved = values[-1] + self.scale * step if self.scale else values[-1] * np.exp(step)
            values.append(np.clip(moved, low, high))
        return np.column_stack(values[1:])


def read_changes(
    model: Model,
    changes: Any,
    drift: Any,
    unknowns: list[Unknown],
    clock: Clock,
    end: float,
    bounds: dict[str, Any],
) -> tuple[list[Unknown], list[Change]]:
    """With an unknown for each value, after the constant ones. `end` is the last observed time."""
    if changes is None and drift is None:
        return unknowns, []
    given, description = by_name(changes, "changes"), description_of(model)
    drifts = by_name(drift, "drift") if is_named(drift) else dict.fromkeys(given, drift)
    if drift is not None and not given:
        raise InputError("drift is that of the values in changes, and none is given")
    for key in drifts.keys() - given.keys():
        raise unknown(key, "name in changes", given, "drift")
    steady, changing = list(unknowns), list[tuple[Unknown, bool, str]]()
    for key in given:
        for each, is_free in _entries(model, key, unknowns, bounds):
            if any(each.name == other.name for other, _, _ in changing):
                raise InputError(f"changes: {each.name} is given twice")
            changing.append((each, is_free, key))
            steady = [other for other in steady if other is not each]
    found: list[Change] = []
    for each, is_free, key in changing:
        what, is_control = f"changes[{key!r}]", each.span is not None
        times, spacing, regular = _times(given[key], what, clock, end, description.stepper.exact)
        if len(steady) + len(times) >= MAX_VALUES + len(unknowns):
            raise _too_many(what)
        chosen = None if drifts.get(key) is None else number(drifts[key], "drift", POSITIVE)
        scale = (
            each.high - each.low if is_control and each.high - each.low < math.inf else each.size
        )
        found.append(
            Change(
                each.name,
                tuple(times),
                len(steady),
                None if is_free else math.nan,
                0.0 if each.low >= 0 and not is_control else scale,
                spacing,
                regular,
                clock.weeks(spacing),
                chosen,
            )
        )
        steady += found[-1].unknowns(each)
    return steady, found


def _entries(
    model: Model, key: str, unknowns: Sequence[Unknown], bounds: dict[str, Any]
) -> Iterable[tuple[Unknown, bool]]:
    """Each with whether it is free from the start."""
    description, free = description_of(model), {each.columns: each for each in unknowns}
    if description.select(key, "control", "changes"):
        for each in control_unknowns(model, key, bounds):
            yield free.get(each.columns, each), each.columns in free
        return
    if not (found := description.select(key, "parameter", "changes")):
        if key.startswith("reporting") or description.select(key, "state", "changes"):
            raise InputError(
                f"changes: only a parameter or a control can change, and not {key}. Count what is "
                "reported in a flow with a parameter of its own, and let that change"
                if key.startswith("reporting")
                else f"changes: {key} is a state, and only a parameter or a control can change"
            )
        raise unknown(
            key, "parameter or control", (*model.params, *description.controls), "changes"
        )
    columns = set(found.columns.ravel().tolist())
    own = [each for each in unknowns if each.columns and each.columns.start in columns]
    if sum(len(each.columns) for each in own) < len(columns) or state_of(own[0], model):
        raise InputError(f"changes: {key} must also be in free")
    yield from ((each, True) for each in own)


def _times(
    given: Any, what: str, clock: Clock, end: float, whole: bool
) -> tuple[list[float], float, bool]:
    """With their spacing, and whether that was given."""
    if regular := isinstance(given, str) or not isinstance(given, Iterable):
        if isinstance(given, str) or hasattr(given, "year") or isinstance(given, np.datetime64):
            return _times([given], what, clock, end, whole)
        spacing = number(given, what, POSITIVE)
        if end / spacing > MAX_VALUES:
            raise _too_many(what)
        times = (spacing * np.arange(1, math.ceil(end / spacing * (1 - 1e-12)))).tolist()
    else:
        listed = list(given)
        times = sorted({clock.time_of(each, what) for each in listed[: MAX_VALUES + 1]})
        if not times:
            raise InputError(f"{what} needs an interval, or a list of dates or times")
        for each in (each for each in listed if not 0 < clock.time_of(each, what) < end):
            raise InputError(
                f"{what}: a change at {brief(each)} is not within the data, so nothing shows its "
                "size. For one that is still to come, give the forecast a control or a schedule"
            )
        spacing = end / len(times)
        spacing = float(math.ceil(spacing)) if whole else spacing
    if whole and not all(abs(each - round(each)) < 1e-9 for each in (*times, spacing)):
        raise InputError(f"{what}: a discrete model changes at whole times only")
    return times, spacing, regular


def _too_many(what: str) -> InputError:
    return InputError(
        f"{what} makes more than the limit of {MAX_VALUES} changing values: give a longer "
        "interval, or fewer names"
    )


def read_drifts(drift: Any, changes: Sequence[Change]) -> dict[str, float]:
    """Those that a forecast is given, by entry."""
    if drift is None:
        return {}
    if not (names := [each.name for each in changes]):
        raise InputError("drift is that of the values in changes, and the fit has none")
    given, found = by_name(drift, "drift") if is_named(drift) else dict.fromkeys(names, drift), {}
    for key, value in given.items():
        meant = entries_named(key, names, "name in changes", "drift")
        found.update(dict.fromkeys(meant, number(value, "drift", NON_NEGATIVE)))
    return found


def changes_until(
    unknowns: Sequence[Unknown], changes: Sequence[Change], end: float
) -> tuple[list[Unknown], list[Change], list[int]]:
    """For data that stop at `end`: with the places that the unknowns had."""
    kept = list(range(changes[0].first if changes else len(unknowns)))
    found, shorter = [unknowns[at] for at in kept], []
    for change in changes:
        times = tuple(time for time in change.times if time < end * (1 - 1e-12))
        own = change.places[: len(times) + (change.given is None)]
        spacing = change.spacing if change.regular else end / max(len(times), 1)
        shorter.append(change._replace(times=times, first=len(found), spacing=spacing))
        found += [unknowns[at] for at in own]
        kept += own
        if own:
            found[-1] = found[-1]._replace(span=(found[-1].span[0], math.inf))  # type: ignore[index]
    return found, [each for each in shorter if each.places], kept
