"""An ensemble by group: a fan for each, or heat maps of the medians."""

from collections.abc import Sequence
from functools import partial
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from epicore._base.checks import Array
from epicore._plots.grouped_runs import multiples_label
from epicore._plots.groups import Tile, View, along_time, compose, noted, over, summed
from epicore._plots.heat import Heat, heat_maps, rows_of
from epicore._plots.runs import Curve
from epicore._plots.style import PALETTE, TimeAxis, finish, line_style, text, with_unit
from epicore._plots.uncertainty import BANDS, band_of, draw_fan

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_grouped_fan(
    t: Array, time_unit: TimeAxis, view: View, curves: Sequence[Curve], title: str, path: Any
) -> "Figure":
    """A curve's values are by member and time. Groups are added up before quantiles are taken."""
    tiles: list[Tile] = []
    small: list[Curve] = []
    for curve in curves:
        kept = view.kept(curve.axes)
        members, note = summed(curve.values, curve.axes, kept), over(curve.axes, kept)
        label = with_unit(curve.name, curve.unit)
        if not kept:
            tiles.append(partial(_draw_total, t, time_unit, label, note, members))
        elif len(t) == 1:
            tiles.append(partial(_draw_intervals, view._replace(by=kept), label, note, members))
        elif view.in_multiples(curve.axes):
            small.append(curve._replace(values=members))
        else:
            for rows in rows_of(view, curve.axes):
                medians = np.median(summed(curve.values, curve.axes, rows), axis=0)
                medians = medians.reshape(-1, *(len(view.groups[axis]) for axis in rows))
                note = noted("median", over(curve.axes, rows))
                heat = Heat(curve.name, curve.unit, note, medians, rows)
                tiles += heat_maps(t, time_unit, view, [heat])
    count = view.count(view.by) if small else 0
    multiples = [partial(_draw_multiple, t, time_unit, small, i) for i in range(count)]
    figure = compose(view, multiples, tiles, multiples_label(small, view), path)
    figure.suptitle(text(title), fontsize="medium")
    key = {
        label: handle
        for panel in figure.axes
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if key:
        figure.legend(key.values(), key, loc="outside lower center", ncols=4, frameon=False)
    return finish(figure, path)


def _draw_total(
    t: Array, time_unit: TimeAxis, label: str, note: str, members: Array, panel: "Axes"
) -> None:
    draw_fan(panel, t, time_unit, label, members)
    panel.set_title(text(note), fontsize=10, loc="right")


def _draw_multiple(
    t: Array, time_unit: TimeAxis, curves: Sequence[Curve], group: int, panel: "Axes"
) -> None:
    if len(curves) == 1:
        draw_fan(panel, t, time_unit, "", curves[0].values[..., group])
    else:
        for index, curve in enumerate(curves):
            members, style = curve.values[..., group], line_style(index)
            panel.fill_between(t, *band_of(members, 0.95), color=style["color"], alpha=0.2, lw=0)
            panel.plot(
                t,
                np.median(members, axis=0),
                lw=1.2,
                label=text(f"{curve.name}: median, 95%"),
                **style,
            )
    along_time(panel, t, time_unit)


def _draw_intervals(view: View, label: str, note: str, members: Array, panel: "Axes") -> None:
    """Where only the end was saved, the groups take the place of time."""
    ends = members[:, 0]
    edges = (np.arange(ends.shape[1])[:, None] + [-0.4, 0.4, np.nan]).ravel()
    for share, colour in BANDS.items():
        low, high = band_of(ends, share).repeat(3, axis=1)
        panel.fill_betweenx(edges, low, high, color=colour, linewidth=0, label=f"{share:.0%}")
    panel.plot(np.median(ends, axis=0).repeat(3), edges, color=PALETTE[-1], lw=1.2, label="median")
    view.mark_rows(panel, view.by)
    panel.ticklabel_format(axis="x", scilimits=(-3, 4), useOffset=False)
    panel.set_xlabel(fill(label, 30))
    panel.set_title(text(note), fontsize=10, loc="right")
