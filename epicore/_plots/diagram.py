"""Draw a model's flow diagram. Lengths are in points, and positions are complex, x + iy."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epicore._base.files import optional
from epicore._plots.layout import Array, bounds, place, route
from epicore._plots.style import PALETTE, finish, panels, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text

_INK = "#333333"
_STACK = (3 + 3j, 0j, -3 - 3j)  # the cards of a stacked box, from back to front
_MOST_LABELS = 120  # more could not be told apart, and mathtext is slow
_LONGEST, _LARGEST = 7200, 1800**2  # a drawing with a longer side or a larger area is scaled down


class Box(NamedTuple):
    label: str  # ready for matplotlib, so it may be mathtext
    meaning: str = ""  # plain text
    infected: bool = False
    stacked: bool = False  # it stands for several groups


class Arrow(NamedTuple):
    source: int | None  # the index of a box, or None for the outside
    target: int | None
    label: str  # ready for matplotlib


def plot_diagram(
    boxes: Sequence[Box], arrows: Sequence[Arrow], title: str, path: Any, dashed: bool = False
) -> "Figure":
    figure, (panel,) = panels(1, path)
    figure.set_layout_engine("none")
    panel.set_position((0, 0, 1, 1))
    panel.set_axis_off()
    renderer = optional("matplotlib.backends.backend_agg", "plot").RendererAgg(1, 1, figure.dpi)

    def write(words: str, size: float) -> "tuple[Text, complex]":
        """The text, to be moved later, and half its size."""
        artist = panel.text(0, 0, words, size=size, ha="center", va="center")
        half = complex(*artist.get_window_extent(renderer).size) * 36 / figure.dpi
        return artist, half if words else 0

    heading, heading_half = write(text(textwrap.fill(title, 80)), 12)
    names = [write(box.label, 14) for box in boxes]
    meanings = [write(text(textwrap.fill(box.meaning, 16)), 7) for box in boxes]
    labelled = sum(bool(arrow.label) for arrow in arrows) <= _MOST_LABELS
    labels = [write(arrow.label if labelled else "", 10) for arrow in arrows]
    width = max(17, *(half.real for _, half in names + meanings)) + 7
    height = max(11, *(a[1].imag + b[1].imag for a, b in zip(names, meanings, strict=True))) + 6
    card = complex(width, height)
    halves = np.array([card + _STACK[0] * box.stacked for box in boxes])
    sizes = [half for _, half in labels]
    centres = _centres(boxes, arrows, sizes, card)
    routes = route(centres, halves, [(arrow.source, arrow.target) for arrow in arrows], sizes)

    extent = [*(centres - halves), *(centres + halves)]
    for (corners, spot), (label, half) in zip(routes, labels, strict=True):
        extent += [*corners] if spot is None else [*corners, spot - half, spot + half]
        if spot is None:
            label.remove()
        else:
            label.set_position(_xy(spot))
    low, high = bounds(np.array(extent))
    top = complex((low + high).real / 2, high.imag + heading_half.imag + 12 * bool(title))
    heading.set_position(_xy(top))
    low, high = bounds(np.array([low, high, top - heading_half, top + heading_half]))
    low, high = low - 12 - 12j, high + 12 + 12j
    size = np.array(_xy(high - low))
    scale = min(1, _LONGEST / size.max(), (_LARGEST / size.prod()) ** 0.5)
    figure.set_size_inches(*(size * scale / 72))
    panel.set(xlim=(low.real, high.real), ylim=(low.imag, high.imag))

    for box, centre, name, meaning in zip(boxes, centres, names, meanings, strict=True):
        front = _draw_box(panel, box, centre, card, scale)
        name[0].set_position(_xy(front + 1j * meaning[1].imag))
        meaning[0].set(position=_xy(front - 1j * (name[1].imag + 1)), color=_INK)
    for arrow, (corners, _) in zip(arrows, routes, strict=True):
        for end, tip, inner in ((arrow.source, 0, 1), (arrow.target, -1, -2)):
            if end is not None and boxes[end].stacked:
                corners[tip] = _touch(corners[tip], corners[inner], centres[end], card)
        _draw_arrow(panel, corners, dashed, scale)
    for artist in panel.texts:
        artist.set_fontsize(scale * float(artist.get_fontsize()))
    return finish(figure, path)


def _xy(point: complex) -> tuple[float, float]:
    return point.real, point.imag


def _centres(
    boxes: Sequence[Box], arrows: Sequence[Arrow], sizes: Sequence[complex], card: complex
) -> Array:
    """Spread the grid until the labels fit between its columns."""
    links = {
        k: (source, target)
        for k, (source, target, _) in enumerate(arrows)
        if source is not None and target is not None
    }
    cells = place([box.infected for box in boxes], list(links.values()))
    columns = cells.real.astype(int)
    gaps = np.full(columns.max() + 1, 52.0)
    for k, size in enumerate(sizes):
        ends = [columns[end] for end in arrows[k][:2] if end is not None]
        if max(ends) - min(ends) == 1:
            gaps[max(ends)] = max(gaps[max(ends)], 2 * size.real + 28)
        else:  # a label above or below its box reaches into the gaps on both sides
            for column in ends:
                beside = gaps[column : column + 2]
                beside[:] = np.maximum(beside, size.real - card.real + 28)
    # Room for the arrows that pass between the boxes of a dense model.
    room = min(40, 12 * max(0, len(links) / len(boxes) - 1.5))
    x = np.cumsum(gaps + room + 2 * card.real)[columns]
    return np.asarray(x + 1j * cells.imag * (2 * card.imag + 62 + room))


def _touch(tip: complex, inner: complex, centre: complex, card: complex) -> complex:
    """Lengthen an arrow to the nearest card: a stack leaves two corners of its frame empty."""
    points = tip + np.arange(0, 10, 0.5) * (tip - inner) / abs(tip - inner)
    apart = points[:, None] - centre - np.array(_STACK)
    inside = (abs(apart.real) < card.real + 0.1) & (abs(apart.imag) < card.imag + 0.1)
    return complex(points[inside.any(1).argmax()])


def _draw_box(panel: "Axes", box: Box, centre: complex, card: complex, scale: float) -> complex:
    """Returns the centre of the front card."""
    from matplotlib.colors import to_rgb
    from matplotlib.patches import FancyBboxPatch

    colour = PALETTE[1 if box.infected else 0]
    tint = 0.86 + 0.14 * np.array(to_rgb(colour))  # opaque, to hide the cards behind
    style: dict[str, Any] = {"facecolor": tint, "edgecolor": colour, "linewidth": 1.2 * scale}
    for shift in _STACK if box.stacked else (0,):
        corner = _xy(centre + shift - card)
        panel.add_artist(
            FancyBboxPatch(corner, *_xy(2 * card), "round,pad=0,rounding_size=4", **style)
        )
    return centre + shift


def _draw_arrow(panel: "Axes", corners: Array, dashed: bool, scale: float) -> None:
    from matplotlib.patches import PathPatch, Polygon
    from matplotlib.path import Path

    steps = np.diff(corners)
    ways = steps / abs(steps)
    points, codes = [corners[0]], [Path.MOVETO]
    for k, corner in enumerate(corners[1:-1]):
        radius = min(8, *abs(steps[k : k + 2]) / 2)
        points += [corner - radius * ways[k], corner, corner + radius * ways[k + 1]]
        codes += [Path.LINETO, Path.CURVE3, Path.CURVE3]
    points.append(corners[-1] - 6 * ways[-1])
    line = Path([_xy(point) for point in points], [*codes, Path.LINETO])
    dashes = "--" if dashed else "-"
    panel.add_artist(PathPatch(line, fill=False, color=_INK, linewidth=scale, linestyle=dashes))
    # The head is a patch of its own, so that it stays solid on a dashed line.
    head = corners[-1] - ways[-1] * np.array([0.5, 7.5 + 2.7j, 7.5 - 2.7j])
    panel.add_artist(Polygon([_xy(point) for point in head], color=_INK, linewidth=0))
