"""Fans of an ensemble, and bars of sensitivity indices."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epicore._base.checks import Array
from epicore._plots.style import (
    GREY,
    PALETTE,
    TimeAxis,
    finish,
    label_time,
    panels,
    text,
    with_unit,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BANDS = {0.95: "#CCE3F0", 0.8: "#99C7E0", 0.5: "#59A3CD"}  # tints of the palette's blue
_LEGEND = {"first": "first order", "total": "total"}
_MOST_BARS = 60


def plot_fan(
    t: Array, time_unit: TimeAxis, values: Sequence[tuple[str, str, Array]], title: str, path: Any
) -> "Figure":
    """Each of `values` is a name, a unit, and an array of shape (members, times)."""
    figure, axes = panels(len(values), path, size=(3.6, 2.6) if len(values) > 1 else (5.6, 3.4))
    for panel, (name, unit, members) in zip(axes, values, strict=True):
        draw_fan(panel, t, time_unit, with_unit(name, unit), members)
    figure.suptitle(text(title), fontsize="medium")
    if len(t) > 1:
        entries = axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
    return finish(figure, path)


def band_of(members: Array, share: float) -> Array:
    return np.asarray(np.quantile(members, [(1 - share) / 2, (1 + share) / 2], axis=0))


def draw_fan(panel: "Axes", t: Array, time_unit: TimeAxis, label: str, members: Array) -> None:
    label = label.replace(" (", "\n(") if len(label) > 24 else label
    if len(t) == 1:
        low, high = members.min(), members.max()
        # Values that differ only by rounding cannot be cut into bins.
        margin = (1e-3 * abs(high) or 0.5) if high - low <= 1e-12 * abs(high) else 0.0
        panel.hist(members[:, 0], 30, range=(low - margin, high + margin), color=PALETTE[0])
        panel.set(xlabel=label, ylabel="members")
        return
    for share, colour in BANDS.items():
        panel.fill_between(t, *band_of(members, share), color=colour, lw=0, label=f"{share:.0%}")
    panel.plot(t, np.median(members, axis=0), color=PALETTE[-1], lw=1.2, label="median")
    label_time(panel, t, time_unit)
    panel.set(ylabel=label)


def plot_indices(
    kinds: Mapping[str, Mapping[str, tuple[float, float, float]]],
    xlabel: str,
    title: str,
    path: Any,
) -> "Figure":
    """By kind of index and by input: the index, and the ends of its interval."""
    *_, leading = kinds.values()
    names = sorted(leading, key=lambda name: -abs(leading[name][0]))
    if len(names) > _MOST_BARS:
        title = f"the largest {_MOST_BARS} of {len(names):,} inputs" + (title and f"; {title}")
        del names[_MOST_BARS:]
    height = 0.8 + len(names) * (0.16 + 0.14 * len(kinds))
    figure, (panel,) = panels(1, path, size=(5.6, max(height, 1.8)))
    thickness = 0.8 / len(kinds)
    for j, (kind, index) in enumerate(kinds.items()):
        rows = np.arange(len(names)) + (j + 0.5) * thickness - 0.4
        values, low, high = np.transpose([index[name] for name in names])
        panel.barh(rows, values, thickness, color=PALETTE[j], label=_LEGEND.get(kind))
        panel.hlines(rows, low, high, color=PALETTE[-1], linewidth=1.2)
    panel.axvline(0, color=GREY, linewidth=0.8)
    panel.set_yticks(range(len(names)), map(text, names))
    panel.set(xlabel=xlabel, ylabel="input")
    panel.invert_yaxis()
    if len(kinds) > 1:
        figure.legend(loc="outside upper center", ncols=2, frameon=False)
    else:
        panel.set_xlim(-1.02, 1.02)
    panel.set_title(title, size=9)
    return finish(figure, path)
