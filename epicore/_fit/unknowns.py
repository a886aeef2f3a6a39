"""What a fit estimates: parameters, starting states and reporting fractions."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import (
    NON_NEGATIVE,
    SHARE,
    Array,
    Range,
    brief,
    by_name,
    is_named,
    number,
    unknown,
)
from epicore._base.errors import InputError
from epicore._base.storage import record
from epicore._fit.entries import bounds_by_entry, find_entries
from epicore._fit.series import Series
from epicore._model.model import Model, description_of, dynamics_of, parameter_entries, selected

MAX_UNKNOWNS = 200
_ALWAYS = (-math.inf, math.inf)


@record("unknown")
class Unknown(NamedTuple):
    """One number."""

    name: str
    guess: float
    low: float
    high: float
    columns: range  # of the packed parameters followed by the starting state and the controls
    series: tuple[int, ...] = ()  # those of which it is the reporting fraction
    span: tuple[float, float] | None = None  # from and until when it holds, if it is a switch

    @property
    def whole(self) -> str:
        """Its name, without the time from which it holds."""
        return self.name if self.span is None else re.sub(r"@[^\]@]*$", "", self.name)

    @property
    def timed_name(self) -> str:
        return f"{self.whole}@{max(self.span[0], 0):.10g}" if self.span else self.name

    @property
    def size(self) -> float:
        """A change that is large for it."""
        return min(abs(self.guess) or 1.0, self.high - self.low)


def limits(unknowns: Sequence[Unknown]) -> tuple[Array, Array]:
    return np.array([each.low for each in unknowns]), np.array([each.high for each in unknowns])


def state_of(each: Unknown, model: Model) -> str | None:
    """The state of which this is the starting value."""
    position = each.columns.start - description_of(model).param_count
    return model.states[position] if each.columns and position >= 0 and not each.span else None


def is_control(each: Unknown, model: Model) -> bool:
    return each.columns.start >= description_of(model).first_control


def control_unknowns(model: Model, key: str, bounds: dict[str, Any]) -> Iterator[Unknown]:
    """Each entry of a control, as one value that holds throughout."""
    description = description_of(model)
    first = description.first_control
    found = selected(description, key, "control", "changes")
    for name, column in zip(
        description.entries_in(key, "control"), found.columns.ravel().tolist(), strict=True
    ):
        own = range(first + column, first + column + 1)
        each = Unknown(name, 0.0, *found.range, own, (), _ALWAYS)
        keys = [given for given in (name, key, name.partition("[")[0]) if given in bounds]
        low, high = (
            _range(bounds[keys[0]], f"bounds[{keys[0]!r}]", each) if keys else model.bounds[name]
        )
        if not low < high:
            raise InputError(f"the bounds of {name} leave it no room to be estimated in")
        # Well inside, since a logit is flat near its ends.
        guess = 0.75 * low + 0.25 * high if high - low < math.inf else 0.0
        yield _inside(each._replace(guess=guess, low=low, high=high), model)


def read_unknowns(
    model: Model, free: Any, bounds: Any, series: Sequence[Series], changing: Iterable[str] = ()
) -> list[Unknown]:
    """`bounds` may also name a control that is `changing`."""
    if is_named(free) or not isinstance(free, Iterable):
        raise InputError(
            f"free must be a list of names, not {brief(free)}; ranges go in bounds, and first "
            "guesses in the model"
        )
    pairs, description = by_name(bounds, "bounds"), description_of(model)
    found: list[tuple[str, Unknown, Range]] = []
    controls: list[Unknown] = []
    estimated = {key for key in changing if description.select(key, "control")}
    for name in [free] if isinstance(free, str) else free:
        if description.select(name, "control", "free"):
            controls += control_unknowns(model, name, pairs)
            estimated.add(name)
        else:
            found += ((name, *each) for each in _expand(model, name, series, len(found)))
    _require_count(len(found) + len(controls) or len(estimated))
    wholes = {key.partition("[")[0] for key in estimated}
    pairs = {key: pair for key, pair in pairs.items() if key.partition("[")[0] not in wholes}
    if description.is_grouped:
        names = {each.columns.start: each.name for _, each, _ in found if each.columns}
        pairs = bounds_by_entry(description, pairs, names)
    unknowns, used = [], set()
    for name, each, usual in found:
        key = each.name if each.name in pairs else name
        used.add(key)
        ends = _range(pairs[key], f"bounds[{key!r}]", each) if key in pairs else usual
        unknowns.append(_inside(each._replace(low=ends[0], high=ends[1]), model))
    for name in pairs.keys() - used:
        raise unknown(name, "free name", [each.name for each in unknowns], "bounds")
    unknowns += controls
    owners: dict[int, Unknown] = {}
    for each in unknowns:
        for place in (*each.columns, *(-1 - index for index in each.series)):
            if owners.setdefault(place, each) is not each:
                raise InputError(f"free: {each.name} repeats {owners[place].name}")
    return unknowns


def _require_count(count: int, advice: str = "") -> None:
    if not 1 <= count <= MAX_UNKNOWNS:
        raise InputError(
            f"free must name from 1 to the limit of {MAX_UNKNOWNS} parameters or starting states, "
            f"not {count}{advice}"
        )


def _expand(
    model: Model, name: Any, series: Sequence[Series], earlier: int
) -> Iterator[tuple[Unknown, Range]]:
    """Each number that a name stands for, with its widest bounds and its usual ones."""
    description = description_of(model)
    if not isinstance(name, str):
        raise InputError(f"free: a name must be text, not {brief(name)}")
    fractions: dict[str, tuple[int, ...]] = {
        f"reporting[{each.name}]": (i,) for i, each in enumerate(series)
    }
    fractions["reporting"] = tuple(range(len(series)))
    if name in model.x0:
        column = description.param_count + description.columns["state"][name]
        yield _entry(model, name, range(column, column + 1), description.state_range)
    elif name in fractions and name not in model.params:
        share = series[fractions[name][0]].reporting
        yield Unknown(name, 0.5 if share == 1 else share, *SHARE, range(0), fractions[name]), SHARE
    elif found := find_entries(description, name, "free"):
        kind, (columns, axes, allowed) = found
        advice = f": {name} has {columns.size:,} entries. Free a few, or a factor that scales all"
        _require_count(earlier + columns.size, advice if axes else "")
        entries = description.entries_in(name, kind) if axes else [name]
        for entry, column in zip(entries, columns.ravel().tolist(), strict=True):
            yield _entry(model, entry, range(column, column + 1), allowed)
    elif name in model.params and name in description.slots and type(model.params[name]) is tuple:
        for entry, _ in parameter_entries(model):
            if entry.partition("[")[0] == name:
                yield from _expand(model, entry, series, earlier)
    else:
        slot = description.slot(name, "free", (*description.known("state"), "reporting"))
        yield _entry(model, name, range(slot.start, slot.stop), slot.range)


def _entry(model: Model, name: str, columns: range, allowed: Range) -> tuple[Unknown, Range]:
    dynamics = dynamics_of(model)
    position = columns.start - len(dynamics.params)
    value = float(dynamics.params[columns.start] if position < 0 else dynamics.start[position])
    # An own model states no ranges, but the rates between compartments are not negative.
    rate = allowed[0] == -math.inf and value >= 0 and not dynamics.description.signed
    return Unknown(name, value, *allowed, columns), NON_NEGATIVE if rate else allowed


def _range(pair: Any, what: str, widest: Unknown) -> Range:
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise InputError(f"{what} must be a pair (low, high), not {brief(pair)}")
    low, high = (
        widest_end if end is None or end == open_end else number(end, what)
        for end, widest_end, open_end in zip(
            pair, (widest.low, widest.high), (-math.inf, math.inf), strict=True
        )
    )
    # A range that is above 0 starts at the least double.
    low = widest.low if low == 0 and 0 < widest.low < 1e-300 else low
    if not low < high:
        raise InputError(f"{what} must have low below high, not {brief(pair)}")
    if low < widest.low or high > widest.high:
        raise InputError(
            f"{what} must lie within {widest.name}'s own range, {widest.low:.3g} to "
            f"{widest.high:g}, not be {brief(pair)}"
        )
    return low, high


def _inside(each: Unknown, model: Model) -> Unknown:
    """With a guess off the bounds, where its coordinate is finite."""
    if each.low < each.guess < each.high:
        return each
    end, inward = (each.low, 1) if each.guess <= each.low else (each.high, -1)
    usual = min(1.0, 1e-4 * sum(model.x0.values())) if state_of(each, model) else 0.0
    step = min(0.1 * abs(end) or abs(usual) or 0.01, 0.1 * (each.high - each.low))
    return each._replace(guess=end + inward * step)


def with_values(model: Model, unknowns: Sequence[Unknown], values: Array) -> Model:
    """A parameter that changes gets its last value."""
    named: dict[str, float] = {}
    x0: dict[str, float] = {}
    for each, value in zip(unknowns, values.tolist(), strict=True):
        if each.columns and not is_control(each, model):
            (x0 if state_of(each, model) else named)[each.whole] = value
    changed = model.replace(**named)
    return changed.replace(x0=x0) if x0 else changed
