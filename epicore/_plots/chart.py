"""Panels of labelled curves."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._plots.style import GREY, finish, line_style, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NO_CONTROL = "no control"
_LETTERS = 42  # of a title or a legend, over the width of one panel
_GUIDE: dict[str, Any] = {"color": "black", "linewidth": 0.7, "linestyle": ":"}
# Curves often nearly coincide, so dashes and a broad baseline let the one below show through.
_DASHES = ("-", (0, (6, 2)), (0, (3, 2)), (0, (5, 2, 1, 2)))
_BASELINE: dict[str, Any] = {"color": GREY, "linewidth": 4, "alpha": 0.45}


class Panel(NamedTuple):
    title: str
    xlabel: str
    ylabel: str
    curves: Mapping[str, tuple[Array, Array]]
    log: bool = False
    level: float | None = None  # a horizontal line to read the curves against
    event: float | None = None  # a vertical one
    ends: bool = False  # mark where each curve ends


class Chart(NamedTuple):
    """A label has one colour in all panels."""

    title: str
    panels: Sequence[Panel]
    columns: int = 3

    def plot(self, path: Path) -> object:
        return _draw(self, path)


def _draw(chart: Chart, path: Path) -> "Figure":
    figure, axes = panels(len(chart.panels), path, chart.columns, (3.8, 3.0))
    labels = dict.fromkeys(label for panel in chart.panels for label in panel.curves)
    styles = {NO_CONTROL: _BASELINE} | {
        label: line_style(index) | {"linestyle": _DASHES[index % len(_DASHES)]}
        for index, label in enumerate(label for label in labels if label != NO_CONTROL)
    }
    for axis, panel in zip(axes, chart.panels, strict=True):
        _draw_panel(axis, panel, styles)
    width = _LETTERS * chart.columns
    figure.suptitle(fill(chart.title, width), fontsize=11)
    lines = {line.get_label(): line for axis in axes for line in axis.lines}
    figure.legend(
        handles=[lines[label] for label in labels],
        loc="outside lower center",
        ncols=max(1, width // (sum(map(len, labels)) // len(labels) + 8)),
        frameon=False,
    )
    return finish(figure, path)


def _draw_panel(axis: "Axes", panel: Panel, styles: dict[str, dict[str, Any]]) -> None:
    for label, (x, y) in panel.curves.items():
        ends: dict[str, Any] = {"marker": "o", "markevery": [-1]} if panel.ends else {}
        axis.plot(x, y, label=label, **styles[label], **ends)
    if panel.level is not None:
        axis.axhline(panel.level, **_GUIDE)
    if panel.event is not None:
        axis.axvline(panel.event, **_GUIDE)
    if panel.log:
        low, high = np.log10(axis.dataLim.intervaly)
        axis.set(yscale="log", ylim=(10 ** np.floor(low), 10 ** np.ceil(high)))
        axis.tick_params(which="minor", labelleft=False)
    else:
        # With 0 in view, and 1 if all is 0, a steady curve does not show as magnified rounding.
        top = 0.0 if axis.dataLim.intervaly.any() else 1.0
        axis.update_datalim([(axis.dataLim.x0, 0.0), (axis.dataLim.x0, top)])
        axis.autoscale_view()
        axis.ticklabel_format(scilimits=(-3, 5), useOffset=False)
    axis.set_title(panel.title, fontsize=10, loc="right")
    axis.set(xlabel=panel.xlabel, ylabel=fill(panel.ylabel, 28))
