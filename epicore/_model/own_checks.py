"""The rules and limits for what a user gives `Compartmental` and `Equations`."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from epicore._base.checks import ANY, Range, array, brief, unknown
from epicore._base.errors import InputError
from epicore._formulas.parser import NAME
from epicore._model.description import Flow

MAX_STATES = 10_000
MAX_NAMES = 100_000
MAX_NAME_LENGTH = 200
MAX_TEXT = 2_000_000  # characters, in all of a model's formulas


def check_names(**groups: Mapping[str, Any]) -> None:
    if not 1 <= len(groups["x0"]) <= MAX_STATES:
        raise InputError(
            f"x0 must name from 1 to the limit of {MAX_STATES:,} states, not {len(groups['x0']):,}"
        )
    if sum(map(len, groups.values())) > MAX_NAMES:
        raise InputError(f"a model may have up to the limit of {MAX_NAMES:,} names")
    seen: dict[str, str] = {}
    for group, names in groups.items():
        for name in names:
            if len(name) > MAX_NAME_LENGTH:
                raise InputError(
                    f"{group}: {brief(name)} is past a name's length limit of {MAX_NAME_LENGTH}"
                )
            if group == "flows":
                if not (name.strip() and name.isprintable()):
                    raise InputError(
                        f"flows: a name must be visible text on one line, not {brief(name)}"
                    )
            elif not re.fullmatch(NAME, name):
                raise InputError(
                    f"{group}: {brief(name)} cannot be used in a formula; a name is letters, "
                    "digits and _, and starts with no digit"
                )
            if seen.setdefault(name, group) != group:
                raise InputError(f"the name {name!r} is repeated: in {seen[name]} and in {group}")


def check_text(formulas: Iterable[Any]) -> None:
    if sum(len(text) for text in formulas if isinstance(text, str)) > MAX_TEXT:
        raise InputError(
            f"a model's formulas may have up to the length limit of {MAX_TEXT:,} characters"
        )


def names_among(names: Any, what: str, kind: str, known: Mapping[str, Any]) -> tuple[str, ...]:
    if names is None:
        return ()
    if not isinstance(names, Iterable) or getattr(names, "ndim", 1) != 1:
        raise InputError(f"{what} must be a list of names, not {brief(names)}")
    result = (names,) if isinstance(names, str) else tuple(names)
    seen = set()
    for name in result:
        if not isinstance(name, str) or name not in known:
            raise unknown(name, kind, known, what)
        if name in seen:
            raise InputError(f"{what}: the name {name!r} is repeated")
        seen.add(name)
    return tuple(map(str, result))


def control_range(pair: Any, name: str) -> Range:
    what = f"controls[{name!r}]"
    if isinstance(pair, np.ndarray):
        pair = pair.tolist()
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{what} must be a pair (low, high), not {brief(pair)}")
    ends = [usual if end is None else end for end, usual in zip(pair, ANY, strict=True)]
    values = array(ends, what, infinite=True)
    if values.ndim != 1:
        raise InputError(f"{what} must be two numbers; a Problem's bounds may vary in time")
    if values[0] > values[1] or values[0] == math.inf or values[1] == -math.inf:
        raise InputError(f"{what} is crossed: low must be at most high, not {brief(pair)}")
    return float(values[0]), float(values[1])


def flow_parts(
    flow: Any, name: str, states: Mapping[str, Any]
) -> tuple[str | None, str | None, Any]:
    where = f"flow {brief(name)}"
    if not isinstance(flow, tuple | list) or len(flow) != 3:
        raise InputError(f"{where} must be (source, target, formula), not {brief(flow)}")
    source, target, formula = flow
    for state in (source, target):
        if state is not None and (not isinstance(state, str) or state not in states):
            raise unknown(state, "state", states, where)
    if source == target and source is not None:
        raise InputError(f"{where} must have a source and a target that differ")
    return source, target, formula


def check_totals(flows: Mapping[str, Flow]) -> None:
    """A flow with no ends is more often a slip than a total, unless it adds other flows."""
    for flow in flows.values():
        for step in flow.rate.steps if flow.source is flow.target is None else ():
            adds = step.kind == "sum" and min(step.argument) > 0
            if not (adds or (step.kind == "name" and step.argument in flows)):
                raise flow.rate.error(
                    "a flow must have a source and a target that differ, unless it is a total: "
                    "a sum of other flows",
                    step.position,
                )


def switch(value: Any, what: str) -> bool:
    if not isinstance(value, int | np.bool_) or value not in (0, 1):
        raise InputError(f"{what} must be True or False, not {brief(value)}")
    return bool(value)
