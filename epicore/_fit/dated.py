"""Controls and schedules that are given by date."""

from collections.abc import Callable, Mapping
from typing import Any

from epicore._base.checks import Array, by_name, is_named
from epicore._casefile.dates import is_date
from epicore._fit.clock import Clock
from epicore._model.model import Model, description_of, selected
from epicore._simulation.time_functions import Switches


def by_time(given: Any, what: str, clock: Clock, before: Callable[[str], Any]) -> Any:
    """With a function of the model's time for each mapping from dates to values. `before` gives a
    name's value up to its first date."""
    if not is_named(given):
        return given
    found = by_name(given, what)
    for name, value in found.items():
        is_table = isinstance(value, Mapping) or hasattr(value, "to_frame")
        if is_table and len(value) and all(map(is_date, value.keys())):
            times = {clock.time_of(day, f"{what}[{name!r}]"): each for day, each in value.items()}
            started = [time for time in sorted(times) if time <= 0]
            later = sorted(times)[len(started) :]
            first = times[started[-1]] if started else before(name)
            found[name] = Switches([0.0, *later], [first, *(times[time] for time in later)])
    return found


def value_of(model: Model, values: Array, kind: str, key: str) -> Any:
    """Among the packed `values` of this kind."""
    return values[selected(description_of(model), key, kind, f"{kind}s by date").columns].tolist()
