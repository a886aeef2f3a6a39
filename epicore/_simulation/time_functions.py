"""The functions of time that a file can hold. Each keeps the form in which it was written."""

from bisect import bisect_right
from typing import Any

import numpy as np

from epicore._base.errors import AccuracyWarning, warn
from epicore._base.grid import Grid
from epicore._formulas.parser import Formula
from epicore._kernels import core
from epicore._model.description import Description
from epicore._model.scope import Scope
from epicore._model.stepper import Stepper


class Switches:
    """Each value holds from its time until the next."""

    def __init__(self, times: list[float], values: list[Any]) -> None:
        self.times, self.values = times, values
        self.written = {"from": times, "values": values}

    def __call__(self, t: float) -> Any:
        return self.values[bisect_right(self.times, t) - 1]


def warn_of_skipped(given: Any, grid: Grid, stepper: Stepper, what: str = "") -> None:
    """Warn of a value that no step reads. Probing a function, as the core does, can miss one."""
    if isinstance(given, dict):
        for key, value in given.items():
            # Only a map holds a schedule without measuring what that costs.
            if what or key != "schedule" or stepper.exact:
                warn_of_skipped(value, grid, stepper, f"{what}[{key!r}]" if what else key)
    elif isinstance(given, tuple):
        for value in given:
            warn_of_skipped(value, grid, stepper, what)
    elif isinstance(given, Switches):
        readings = grid.at(np.arange(grid.steps) + stepper.reading)
        counts = np.diff(np.searchsorted(readings, [*given.times, np.inf]))
        for time, count in zip(given.times, counts, strict=True):
            if count == 0 and grid.at(0) <= time < grid.at(grid.steps):
                warn(
                    f"{what}: the value from t = {time:g} is skipped, since it lasts less than a "
                    f"step of {grid.h:g}; raise steps, or move its times to where steps end",
                    AccuracyWarning,
                )
                return


class TimeFormula:
    """A formula of t."""

    def __init__(self, formula: Formula) -> None:
        self.written = formula.text
        scope = Scope(Description(), flow_inputs=False)
        self._tape = scope.tape([scope.read(formula)], reverse=False)

    def __call__(self, t: float) -> float:
        return float(core.evaluate_tape(self._tape, np.array([[t]]), np.empty((1, 0)))[0, 0])
