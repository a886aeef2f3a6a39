"""What a figure shows, as numbers and labels."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, Protocol

from epicore._base.checks import Array
from epicore._decision import IcerTable
from epicore._decision.frontier import points_of
from epicore._model.model import description_of, dynamics_of
from epicore._plots.chart import Panel
from epicore._plots.decision import plot_plane
from epicore._plots.style import time_label, with_unit
from epicore._simulation.run import Run


class Drawable(Protocol):
    def plot(self, path: Path, /) -> object: ...


class Plane(NamedTuple):
    """A cost-effectiveness plane whose effect has a name."""

    table: IcerTable
    effect: str

    def plot(self, path: Path) -> object:
        return plot_plane(points_of(self.table), path, self.effect)


def over_time(runs: Mapping[str, Run], *names: str, title: str = "", case: str = "") -> Panel:
    """The sum of these states or flows in each run. `case` tells like panels apart."""
    model = next(iter(runs.values())).model
    title = (title or description_of(model).meanings.get(names[0], "")) + (
        f"\n{case}" if case else ""
    )
    curves = {label: (run.t, total(run, *names)) for label, run in runs.items()}
    unit = dynamics_of(model).state_unit
    return Panel(title, time_label(model.time_unit), with_unit(" + ".join(names), unit), curves)


def control_panels(runs: Mapping[str, Run]) -> list[Panel]:
    model = next(iter(runs.values())).model
    return [
        Panel(
            model.info[name].meaning,
            time_label(model.time_unit),
            with_unit(name, model.info[name].unit),
            {label: (run.t[:-1], run[name]) for label, run in runs.items()},
        )
        for name in model.controls
    ]


def total(run: Run, *names: str) -> Array:
    first, *others = (run[name] for name in names)
    return sum(others, first)
