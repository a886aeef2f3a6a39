"""The functions of time that a file can hold. Each keeps the form in which it was written."""

from bisect import bisect_right
from typing import Any

import numpy as np

from epicore._formulas.parser import parse
from epicore._formulas.scope import Scope
from epicore._kernels import core
from epicore._model import Model


class Switches:
    """Each value holds from its time until the next."""

    def __init__(self, times: list[float], values: list[Any]) -> None:
        self.times, self.values = times, values
        self.written = {"from": times, "values": values}

    def __call__(self, t: float) -> Any:
        return self.values[bisect_right(self.times, t) - 1]


class _NoNames(Model):
    """Leaves a formula nothing but t and pi."""

    states = controls = flows = ()
    bounds, _slots, _packed = {}, {}, np.empty(0)


class TimeFormula:
    """A formula of t."""

    def __init__(self, text: str, where: str) -> None:
        self.formula, self.written = parse(text, where), text
        scope = Scope(_NoNames(), flow_inputs=False)
        self._tape = scope.tape([scope.node(self.formula)], reverse=False)

    @property
    def varies(self) -> bool:
        return "t" in self.formula.names()

    def __call__(self, t: float) -> float:
        return float(core.evaluate_tape(self._tape, np.array([[t]]), np.empty((1, 0)))[0, 0])
