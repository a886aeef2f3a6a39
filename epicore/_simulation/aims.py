"""What a solve adds to the figure of its run."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

from epicore._base.checks import Array

Reader: TypeAlias = Callable[[str], Array]  # a name's or a formula's values at every time


class Aims(NamedTuple):
    policy: str | None = None  # what to call the controls, which are then drawn even if 0
    limits: Mapping[str, Any] = {}
    final: Mapping[str, Any] = {}
    peaks: Collection[str] = ()
    draws: Reader | None = None  # it gives the values by draw, and then by time
