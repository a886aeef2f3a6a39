"""How a figure shows groups: which axes it keeps, their labels, and a grid that fits them."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import product
from textwrap import fill
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from epicore._base.checks import Array, brief, choice, unknown
from epicore._base.errors import InputError
from epicore._plots.style import PALETTE, TimeAxis, add_panel, label_time, new_figure, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Names: TypeAlias = tuple[str, ...]
Tile: TypeAlias = "Callable[[Axes], object]"  # draws one panel

_USUAL_MULTIPLES, _MOST_MULTIPLES = 20, 100
_MOST_TICKS = 16
_LONGEST_LABEL = 24  # letters


class View(NamedTuple):
    groups: Mapping[str, Sequence[str]]
    by: Names = ()
    lines: bool = False  # a small panel for each group, rather than a heat map

    def kept(self, axes: Names) -> Names:
        return tuple(axis for axis in self.by if axis in axes)

    def in_multiples(self, axes: Names) -> bool:
        return self.lines and self.kept(axes) == self.by

    def count(self, axes: Names) -> int:
        return math.prod(len(self.groups[axis]) for axis in axes)

    def labels(self, axes: Names) -> list[str]:
        parts = ([shortened(label) for label in self.groups[axis]] for axis in axes)
        return [text(", ".join(each)) for each in product(*parts)]

    def mark_rows(self, panel: "Axes", axes: Names) -> None:
        """Row i lies at height i, the first on top."""
        count, labels = self.count(axes), self.labels(axes)
        step = -(-count // _MOST_TICKS)
        if step > 1:  # a step that is in phase with the last axis would name only one of its groups
            inner = self.count(axes[1:])
            labels = [label for label in self.labels(axes[:1]) for _ in range(inner)]
            step = inner * -(-step // inner)
        panel.set_yticks(range(0, count, step), labels[::step], fontsize=8)
        name = ", then ".join(axes) if step > 1 else ", ".join(axes)
        panel.set(ylim=(count - 0.5, -0.5), ylabel=text(name))


def shortened(label: str) -> str:
    half = _LONGEST_LABEL // 2 - 1
    return label if len(label) <= _LONGEST_LABEL else f"{label[:half]}...{label[-half:]}"


def read_view(
    groups: Mapping[str, Sequence[str]], by: Any, kind: Any, drawn: Collection[Names], curves: int
) -> View:
    """`drawn` has the axes of all that the figure shows, and `curves` is the number that would
    share a small panel."""
    if kind is not None:
        choice(kind, "kind", ("lines", "heatmap"))
    elif by is None:
        return View(groups)
    if not groups:
        raise InputError("by and kind need a model that was given groups, and this one was not")
    by = max(drawn, key=len, default=()) if by is None else by
    axes = tuple(by) if isinstance(by, list | tuple) else (by,)
    for axis in axes:
        if not isinstance(axis, str) or axis not in groups:
            raise unknown(axis, "axis", groups, "by")
        if not any(axis in each for each in drawn):
            raise InputError(f"by: nothing that is drawn has the axis {axis}")
        if any(each.count(axis) > 1 for each in drawn):
            raise InputError(f"by: the axis {axis} is ambiguous, since a matrix has it twice")
    if not axes or len(set(axes)) < len(axes):
        raise InputError(f"by must name one or more axes of what is drawn, not {brief(by)}")
    count = View(groups).count(axes)
    if kind == "lines" and count > _MOST_MULTIPLES:
        raise InputError(
            f"{count:,} groups are past the limit of {_MOST_MULTIPLES} panels: use kind='heatmap'"
        )
    few = count <= _USUAL_MULTIPLES and curves <= len(PALETTE)
    return View(groups, axes, few if kind is None else kind == "lines")


def summed(values: Array, axes: Names, kept: Names = ()) -> Array:
    """Over all other axes. Those that are kept become one last dimension."""
    lead = values.ndim - len(axes)
    order = [*range(lead), *(lead + axes.index(axis) for axis in kept)]
    others = tuple(i for i in range(values.ndim) if i not in order)
    total = values.sum(axis=others, keepdims=True) if others else values
    return total.transpose(*order, *others).reshape(values.shape[:lead] + (-1,) * bool(kept))


def over(axes: Names, kept: Names = (), word: str = "total") -> str:
    """What `summed` did, in words."""
    others = dict.fromkeys(axis for axis in axes if axis not in kept)
    return f"{word} over {', '.join(others)}" if others else ""


def noted(*parts: str) -> str:
    return "; ".join(filter(None, parts))


def compose(
    view: View, multiples: Sequence[Tile], tiles: Sequence[Tile], ylabel: str, path: Any
) -> "Figure":
    """Small panels on one scale, a group each, and the other panels below them."""
    across = min(len(multiples), max(4, math.ceil(len(multiples) ** 0.5)))
    columns = min(len(tiles), 2 if len(tiles) == 4 else 3 if len(tiles) < 10 else 4)
    down, rows = -(-len(multiples) // (across or 1)), -(-len(tiles) // (columns or 1))
    width = max(2.6 * across, 4.2 * columns, 5.6)
    heights = [height for height in (down and 1.7 * down + 0.7, 3.0 * rows) if height]
    figure = new_figure(path, width, sum(heights) + 0.4)
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    if multiples:
        cells = grid[0].subgridspec(down, across)
        small = [add_panel(figure, cells[i]) for i in range(len(multiples))]
        for panel, draw, label in zip(small, multiples, view.labels(view.by), strict=True):
            draw(panel)
            title = f"{text(', '.join(view.by))}: {label}"
            panel.set_title(
                title if len(title) <= _LONGEST_LABEL else fill(label, 26), fontsize=9, loc="right"
            )
        # Set once, since shared axes take a time that grows with the square of their number.
        ends = np.array([panel.dataLim.intervaly for panel in small])
        low, high = (end(ends[np.isfinite(ends)], initial=0.0) for end in (np.min, np.max))
        margin = 0.05 * (high - low) or 1.0
        for i, panel in enumerate(small):
            panel.set_ylim(low - margin, high + margin)
            panel.ticklabel_format(axis="y", scilimits=(-3, 5), useOffset=False)
            if i % across:
                panel.tick_params(labelleft=False)
                panel.yaxis.offsetText.set_visible(False)
            else:
                panel.set_ylabel(ylabel, fontsize=9)
            if i + across < len(small):
                panel.tick_params(labelbottom=False)
                panel.set_xlabel("")
    if tiles:
        # Beside many small panels, a single large one would be stretched across the figure.
        cells = grid[-1].subgridspec(rows, max(columns, int(width / 5)))
        for i, draw in enumerate(tiles):
            draw(add_panel(figure, cells[divmod(i, columns)]))
    return figure


def along_time(panel: "Axes", t: Array, time_unit: TimeAxis) -> None:
    label_time(panel, t, time_unit)
    panel.set(xlim=(t[0], t[-1]))
