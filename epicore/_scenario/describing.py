"""What a built-in model says about its own names and values, for wherever they are listed."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from epicore._model.model import Model
from epicore.models._builtin import BuiltIn


def state_meaning(model: Model, state: str) -> str:
    """The states of groups and strains share the meaning of their letter."""
    meanings = model._meanings if isinstance(model, BuiltIn) else {}
    return meanings.get(state) or meanings.get(state.rstrip("0123456789"), "")


def state_unit(model: Model) -> str:
    """Compartments that add up to 1 are shares, not people."""
    in_shares = model._state_unit == "people" and math.isclose(sum(model.x0.values()), 1)
    return "share of the population" if in_shares else model._state_unit


def is_derived(model: BuiltIn, name: str) -> bool:
    """Whether a parameter follows other values, as a population follows x0."""
    return model._parameters[name][0] is None and name not in model._arguments()


def is_assumed(model: BuiltIn, name: str) -> bool:
    """Whether a parameter holds a default that no paper gives."""
    usual = is_derived(model, name) or model.params[name] == model._parameters[name][0]
    return model.info[name].assumed and usual


def is_assumed_part(model: Model, part: str, value: Any) -> bool:
    """The same for x0 or a part of the problem."""
    if part not in model._defaults.assumed:
        return False
    if part == "x0":
        return "x0" not in model._arguments()
    if isinstance(value, Mapping) and any(map(np.ndim, value.values())):
        return False
    return bool(value == getattr(model._defaults, part))
