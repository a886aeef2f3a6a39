"""Controls and schedules that are given by date."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from epicore._base.checks import Array, by_name, is_named
from epicore._casefile.dates import is_date
from epicore._fit.clock import Clock
from epicore._model.model import Model, description_of, selected
from epicore._simulation.carried import Continued
from epicore._simulation.time_functions import Switches


class Deferred(Switches):
    """Until `since`, all goes on as it did."""

    def __init__(
        self, times: list[float], values: list[Any], earlier: Callable[[float], Any] | None
    ) -> None:
        super().__init__(times, values)
        self.since, self._earlier = times[1], earlier

    def __call__(self, t: float) -> Any:
        return self._earlier(t) if self._earlier and t < self.since else super().__call__(t)


def by_time(
    given: Any,
    kind: str,
    model: Model,
    clock: Clock,
    before: Array,
    carried: Mapping[str, Continued] | None = None,
) -> Any:
    """With a function of time for each mapping from dates, or the data's times, to values.

    Up to its first date a name keeps its value among the packed ones `before`. After a fit it goes
    on as that has `carried` it.
    """
    if not is_named(given):
        return given
    what = "controls" if kind == "control" else "schedule"
    found, now = by_name(given, what), 0.0 if carried is None else float(clock.t[-1])
    for name, value in found.items():
        if not ((isinstance(value, Mapping) or hasattr(value, "to_frame")) and len(value)):
            continue
        columns, keys = (
            selected(description_of(model), name, kind, what).columns,
            list(value.keys()),
        )
        # Numbers could also be the labels of groups, or the index of a Series of values by step.
        timed = (
            isinstance(value, Mapping)
            and not np.ndim(columns)
            and all(isinstance(k, Real) for k in keys)
        )
        if not (timed or all(map(is_date, keys))):
            continue
        values = {clock.time_of(key, f"{what}[{name!r}]"): each for key, each in value.items()}
        started = [time for time in sorted(values) if time <= now]
        later = sorted(values)[len(started) :]
        first = values[started[-1]] if started else before[columns].tolist()
        switches = [0.0, *later], [first, *(values[time] for time in later)]
        if started or carried is None:
            found[name] = Switches(*switches)
        else:
            signal = carried[name].signal() if name in carried else None
            found[name] = Deferred(*switches, signal if callable(signal) else None)
    return found
