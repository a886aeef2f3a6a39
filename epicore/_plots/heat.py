"""Heat maps of group against time."""

from collections.abc import Sequence
from functools import partial
from textwrap import fill
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._plots.groups import Names, Tile, View, along_time, noted, over, summed
from epicore._plots.style import TimeAxis, text, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Beyond these, a cell would be smaller than a pixel, and might not be drawn at all.
_MOST_ROWS, _MOST_COLUMNS = 300, 450
_USUAL_NESTED_ROWS = 120


class Heat(NamedTuple):
    name: str
    unit: str
    note: str
    values: Array  # by time or, for a control, by step; and then by each axis
    axes: Names
    control: bool = False  # it is averaged over the other axes, where people are added


def rows_of(view: View, axes: Names) -> list[Names]:
    """The axes of each map. Those whose groups are too many to nest get a map each."""
    kept = view.kept(axes) or axes
    most = _MOST_ROWS if view.kept(axes) else _USUAL_NESTED_ROWS
    return [kept] if view.count(kept) <= most else [(axis,) for axis in kept]


def heat_maps(t: Array, time_unit: TimeAxis, view: View, heats: Sequence[Heat]) -> list[Tile]:
    """Maps of one name and the same rows share their colours."""
    maps = []
    for heat in heats:
        for axes in rows_of(view, heat.axes):
            values = summed(heat.values, heat.axes, axes)
            if heat.control:
                values = values * (view.count(axes) / view.count(heat.axes))
            note = noted(heat.note, over(heat.axes, axes, "mean" if heat.control else "total"))
            maps.append(heat._replace(note=note, values=values, axes=axes))
    alike: dict[tuple[str, Names], list[Heat]] = {}
    for heat in maps:
        alike.setdefault((heat.name, heat.axes), []).append(heat)
    scales = {key: _scale(each) for key, each in alike.items()}
    return [partial(_draw, t, time_unit, view, heat, scales[heat.name, heat.axes]) for heat in maps]


def _scale(maps: Sequence[Heat]) -> tuple[float, float]:
    """With 0 in view, a steady value does not show as magnified rounding."""
    finite = np.concatenate([heat.values[np.isfinite(heat.values)] for heat in maps])
    top = float(np.abs(finite).max(initial=0.0)) or 1.0
    return -top if finite.min(initial=0.0) < -1e-6 * top else 0.0, top


def _binned(values: Array, edges: Array, most: int) -> tuple[Array, Array, int]:
    size = -(-len(values) // most)
    cuts = np.append(np.arange(0, len(values), size), len(values))
    return np.add.reduceat(values, cuts[:-1]) / np.diff(cuts)[:, None], edges[cuts], size


def _draw(
    t: Array, time_unit: TimeAxis, view: View, heat: Heat, scale: tuple[float, float], panel: "Axes"
) -> None:
    times = t if heat.control else np.concatenate([t[:1], (t[1:] + t[:-1]) / 2, t[-1:]])
    values, times, _ = _binned(heat.values, times, _MOST_COLUMNS)
    values, rows, size = _binned(values.T, np.arange(values.shape[1] + 1) - 0.5, _MOST_ROWS)
    colours = "RdBu_r" if scale[0] < 0 else "Greens" if heat.control else "Blues"
    panel.grid(False)
    mesh = panel.pcolormesh(
        times, rows, values, cmap=colours, vmin=scale[0], vmax=scale[1], rasterized=True
    )
    bar = panel.figure.colorbar(mesh, cax=panel.inset_axes((1.03, 0, 0.045, 1)))
    # On its side, a lone v or u would read as another sign.
    bar.set_label(fill(with_unit("control " * heat.control + heat.name, heat.unit), 30))
    bar.ax.ticklabel_format(axis="y", scilimits=(-3, 5), useOffset=False)
    bar.ax.yaxis.set_offset_position("left")
    view.mark_rows(panel, heat.axes)
    along_time(panel, t, time_unit)
    note = noted(heat.note, f"a row is the mean of {size} groups" * (size > 1))
    panel.set_title(fill(text(note), 34), fontsize=10, loc="left")
