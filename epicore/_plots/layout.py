"""Place the boxes, arrows and labels of a diagram. Positions and sizes are complex, x + iy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Half rows let a box sit midway between two branches.
_STEPS = (np.arange(-1, 3)[:, None] + 0.5j * np.arange(-4, 5)).ravel()
_PIXEL = 2  # points
_MARGIN = 120  # points around the boxes, for arrows that go around them all
# The cost of a point of arrow, which is 1 on blank paper.
_LINE, _LABEL, _BOX = 7, 40, 10**6


def place(infected: Sequence[bool], links: Sequence[tuple[int, int]]) -> Array:
    """The cell of each box, with disconnected parts one below the other."""
    count = len(infected)
    linked = np.zeros((count, count), bool)
    for source, target in links:
        linked[source, target] = source != target
    # Returns and shortcuts can go around, so they must not fold the main chain.
    onward = linked & ~np.tril(_reach(linked).T)
    weight = np.where(onward & (onward @ _reach(onward)), 0.15, onward) + 0.03 * linked
    ties, sick = weight + weight.T, np.array(infected)
    cells, left, top = np.zeros(count, complex), list(range(count)), 0.0
    while left:
        part = [left.pop(0)]
        # Roughly breadth first, so that branches meet while their rivals are still in the beam.
        while (pull := ties[np.ix_(left, part)] @ 0.9 ** np.arange(len(part))).any():
            part.append(left.pop(pull.round(9).argmax()))
        found = _beam_search(weight[np.ix_(part, part)], sick[part], 6000 // (count + len(links)))
        cells[part] = found - found.real.min() + 1j * (top - found.imag.max())
        top = cells.imag.min() - 1
    return cells


def _reach(linked: Array) -> Array:
    """The transitive closure, by Warshall's algorithm."""
    reach = linked.copy()
    for via in range(len(reach)):
        reach |= reach[:, [via]] & reach[via]
    return reach


def _beam_search(weight: Array, sick: Array, width: int) -> Array:
    """Add one box at a time near a neighbour, and keep the `width` tidiest drawings so far."""
    beam, costs = np.zeros((1, 1), complex), np.zeros(1)
    for new in range(1, len(weight)):
        both = weight[new, :new] + weight[:new, new]
        # A new column is always free, so the search cannot run out of cells.
        spare = beam.real.max(1, keepdims=True) + 1
        cells = np.hstack([beam[:, [new - 1 - both[::-1].argmax()]] + _STEPS, spare])
        old, here = beam[:, None], cells[..., None]
        taken = ((here.real == old.real) & (abs(here.imag - old.imag) < 1)).any(2)
        cost = costs[:, None] + 1e6 * taken + 0.01 * abs(cells.imag) + 0.002 * cells.imag
        ends = np.nonzero(weight[:new, :new] > 0.1)
        a, b = old[..., ends[0]], old[..., ends[1]]
        cost += 2 * _on(here, a, b) @ weight[ends]
        for other in np.flatnonzero(both):
            there = old[..., [other]]
            step = (here - there)[..., 0] * (1 if weight[other, new] >= weight[new, other] else -1)
            # Rightwards is best and downwards next, but infection and recovery read across.
            upright = 0.88 + 0.4 * (step.imag > 0) + 0.6 * (sick[new] != sick[other])
            length = np.where(step.real == 0, upright, abs(step.real) + 3 * (step.real < 0))
            crossed = (_side(a, here, there) * _side(b, here, there) < 0) & (
                _side(here, a, b) * _side(there, a, b) < 0
            )
            clutter = 2 * _on(old, here, there).any(2) + 1.5 * crossed @ weight[ends]
            cost += both[other] * (length + 0.55 * abs(step.imag) ** 1.2 + clutter)
        best = np.argsort(cost.round(6), axis=None, kind="stable")[: max(width, 1)]
        beam = np.column_stack([beam[best // cells.shape[1]], cells.flat[best]])
        costs = cost.flat[best]
    return np.asarray(beam[0])


def _side(point: Array, a: Array, b: Array) -> Array:
    """Positive to the left of the line from a to b, negative to its right."""
    return np.asarray(((point - a) * (b - a).conj()).imag)


def _on(point: Array, a: Array, b: Array) -> Array:
    """Whether a box at this point is in the way from a to b."""
    between = ((point - a) * (point - b).conj()).real < 0
    return np.asarray(between & (abs(_side(point, a, b)) < 0.35 * abs(b - a)))


def route(
    centres: Array,
    halves: Array,
    ends: Sequence[tuple[int | None, int | None]],
    labels: Sequence[complex],
) -> list[tuple[Array, complex | None]]:
    """Each arrow's corners and its label's centre, in points. Sizes are half sizes.

    Each arrow takes the cheapest of its candidate routes over a cost map of what is drawn already.
    A second pass rips each up and reroutes it, now that it can see the later ones.
    """
    sheet = _Sheet(centres, halves, max(labels, key=abs, default=0))
    boxes = list(zip(centres, halves, strict=True))
    options, rank = [], []
    for index, (source, target) in enumerate(ends):
        if source is None or target is None:
            options.append(_stubs(*boxes[source or target or 0], inflow=source is None))
            rank.append(2.0)
            continue
        twins = [k for k, pair in enumerate(ends) if set(pair) == {source, target}]
        shift = 0 if len(twins) == 1 else 6 if twins.index(index) % 2 == 0 else -6
        shift *= 1 if ends[twins[0]][0] == source else -1
        paths, extra = _detours(sheet, boxes[source], boxes[target])
        direct = False
        if source != target:
            straight = _straight(boxes[source], boxes[target], shift)
            paths, extra = np.vstack([straight, paths]), np.append(0, extra)
            direct = sheet.price(straight)[0] < _BOX
        options.append((paths, extra))
        rank.append((0 if direct else 3) + abs(centres[source] - centres[target]) / 1e6)
    chosen: dict[int, tuple[Array, complex | None]] = {}
    for index in sorted(range(len(ends)), key=rank.__getitem__) * (3 if len(ends) <= 60 else 1):
        size, (paths, extra) = labels[index], options[index]
        if index in chosen:
            sheet.mark(*chosen[index], size, -1)
        costs, best = sheet.price(paths) + extra, np.inf
        for k in np.argsort(costs.round(6), kind="stable")[:20]:
            if costs[k] < best:
                corners = paths[k][np.append(True, abs(np.diff(paths[k])) > 1e-6)]
                cost, spot = sheet.label(corners, size, ends[index]) if size else (0, None)
                if costs[k] + cost < best:
                    best, chosen[index] = costs[k] + cost, (corners, spot)
        sheet.mark(*chosen[index], size, 1)
    return [chosen[index] for index in range(len(ends))]


def _straight(
    source: tuple[complex, complex], target: tuple[complex, complex], shift: int
) -> Array:
    """From border to border, `shift` points to the left of the line between the centres."""
    way = (target[0] - source[0]) / abs(target[0] - source[0])
    tips = []
    for (centre, half), out in ((source, way), (target, -way)):
        start = 1j * way * shift
        axes = ((half.real, start.real, out.real), (half.imag, start.imag, out.imag))
        tips += [centre + start + out * min((np.sign(d) * h - s) / d for h, s, d in axes if d)] * 3
    return np.array([tips])


def _stubs(centre: complex, half: complex, inflow: bool) -> tuple[Array, Array]:
    """Short arrows and their surcharges: in from the left or above, and out below."""
    w, h = half.real, half.imag * (1j if inflow else -1j)
    up = h / abs(h)
    ports: list[tuple[complex, complex, int]]
    ports = [(-w, -1, -10 if inflow else 20), (w, 1, 30 if inflow else 12)]
    for side, cost in ((1, 0), (-1, 24)):
        ports.append((side * h, side * up, cost))
        for x in (1, -1):
            ports.append((side * h + 0.6 * x * w, side * up, cost + 12 - x))
            ports.append((side * h + x * (w - 5), (side * up + x) / 2**0.5, cost + 8 - x))
    paths = centre + np.array([[at, at + out * far] for far in (24, 40) for at, out, _ in ports])
    return paths[:, ::-1] if inflow else paths, np.array([cost for *_, cost in ports] * 2)


def _detours(sheet: "_Sheet", *boxes: tuple[complex, complex]) -> tuple[Array, Array]:
    """Routes that leave a box, follow a level lane and enter the other, with their surcharges."""
    offsets = np.array([18, 34, 50, 66])
    lanes = np.concatenate(
        [[c.imag, *(c.imag + h.imag + offsets), *(c.imag - h.imag - offsets)] for c, h in boxes]
    )
    lanes = np.unique([*lanes, *sheet.outer_lanes])[::-1, None]
    legs = []
    for (centre, half), (far, _) in zip(boxes, boxes[::-1], strict=True):
        up = np.sign(lanes - centre.imag)
        # By the top or the bottom, or by a side and then along the gap between two columns.
        level = centre + half.real * np.array([0, 0.6, -0.6, 0.3, -0.3]) + 1j * up * half.imag
        sides = centre + half.real * np.array([1, -1, 1, -1]) + 0.6j * up * half.imag
        elbows = np.hstack([level, sides + np.array([16, -16, 26, -26])])
        leg = np.stack([np.hstack([level, sides]), elbows, elbows.real + 1j * lanes], axis=2)
        cost = sheet.price(leg.reshape(-1, 3)).reshape(elbows.shape)
        cost += abs(elbows.real - far.real) + 30 * (np.arange(9) > 4)
        keep = np.argsort(cost.round(6), kind="stable")[:, : sheet.breadth, None]
        legs.append(np.take_along_axis(leg, keep, axis=1))
    pairs = np.broadcast_arrays(legs[0][:, :, None], legs[1][:, None, :, ::-1])
    paths = np.concatenate(pairs, axis=3).reshape(-1, 6)
    paths = paths[abs(paths[:, 2] - paths[:, 3]) > 14]
    bends = (abs(np.diff(paths)) > 0).sum(1) - 1
    return paths, 20 * bends + 0.01 * (paths[:, 0].imag - paths[:, 2].imag)


class _Sheet:
    """A raster of what it costs to draw at each place."""

    def __init__(self, centres: Array, halves: Array, label: complex) -> None:
        edge = (halves.real.max() + halves.imag.max() + 2 * abs(label) + _MARGIN) * (1 + 1j)
        low, high = bounds(centres)
        self.origin = low - edge
        self.cost = np.zeros(np.add(self._pixels(high + edge), 1), np.int32)
        self.breadth = 4 if len(centres) <= 20 else 2
        # No box reaches these lanes, so that every arrow has a clear route.
        clear = halves.imag.max() + np.array([18, 34, 50])
        self.outer_lanes = [*(high.imag + clear), *(low.imag - clear)]
        for centre, half in zip(centres, halves, strict=True):
            self._area(centre, half + 7 + 7j)[:] += 3
            self._area(centre, half)[:] += _BOX

    def _pixels(self, points: Any) -> tuple[Array, Array]:
        at = np.asarray(points - self.origin) / _PIXEL
        return at.real.astype(int), at.imag.astype(int)

    def _area(self, centre: complex, half: complex) -> Array:
        low, high = (centre - half - self.origin) / _PIXEL, (centre + half - self.origin) / _PIXEL
        return self.cost[int(low.real) : int(high.real) + 1, int(low.imag) : int(high.imag) + 1]

    def _trace(self, paths: Array) -> tuple[Array, tuple[Array, Array]]:
        """The pixels along the paths, short of the boxes at the ends, and the path of each."""
        steps = np.diff(paths).ravel()
        counts = np.ceil(abs(steps) / _PIXEL).astype(int)
        segment = np.repeat(np.arange(len(steps)), counts)
        done = np.arange(len(segment)) - (counts.cumsum() - counts)[segment]
        points = paths[:, :-1].ravel()[segment] + steps[segment] * done / counts[segment]
        owner = segment // (paths.shape[1] - 1)
        inner = np.minimum(abs(points - paths[owner, 0]), abs(points - paths[owner, -1])) > 5
        return owner[inner], self._pixels(points[inner])

    def price(self, paths: Array) -> Array:
        owner, pixels = self._trace(paths)
        crossed = np.bincount(owner, self.cost[pixels], len(paths))
        return np.asarray(abs(np.diff(paths)).sum(1) + _PIXEL * crossed)

    def mark(self, corners: Array, spot: complex | None, size: complex, sign: int) -> None:
        x, y = self._trace(corners[None])[1]
        dx, dy = np.mgrid[-3:4, -3:4].reshape(2, -1, 1)
        self.cost[x + dx, y + dy] += sign * _LINE
        if spot is not None:
            self._area(spot, size + 4 + 1j)[:] += sign * _LABEL

    def label(
        self, corners: Array, size: complex, ends: tuple[int | None, int | None]
    ) -> tuple[float, complex | None]:
        """The clearest spot beside an arrow or past its free end, and its cost."""
        spots: list[tuple[float, complex]] = []
        if None in ends:
            base, tip = corners if ends[1] is None else corners[::-1]
            out = (tip - base) / abs(tip - base)
            x, y = np.sign(np.round([out.real, out.imag], 6))
            for slide in (0,) if x else (0, 1, -1):
                spot = tip + 2 * out + (x + 0.8 * slide) * size.real + 1j * y * size.imag
                spots.append((4 * abs(slide), spot))
        steps = np.diff(corners)
        k = (abs(steps) + 2 * abs(steps.real)).argmax()  # text reads best along a level stretch
        start, step = corners[k], steps[k]
        normal = 1j * step / abs(step) * (1 if (step.real, -step.imag) > (0, 0) else -1)
        away = abs(normal.real) * (size.real + 1) + abs(normal.imag) * size.imag + 2.5
        for share in (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8):
            for side in (1, -1):
                cost = 8 * (None in ends) + 30 * abs(share - 0.5) - side
                spots.append((cost, start + share * step + side * away * normal))
        best: tuple[float, complex | None] = (2000, None)  # no label is better than a hidden one
        own = np.linspace(corners[:-1], corners[1:], 40).ravel()  # not on the sheet yet
        for cost, spot in spots:
            area, apart = self._area(spot, size), own - spot
            cost += 200 * ((abs(apart.real) < size.real) & (abs(apart.imag) < size.imag)).any()
            if area.max() < _LABEL and (cost := cost + 0.5 * area.sum()) < best[0]:
                best = cost, spot
        return best


def bounds(points: Array) -> tuple[complex, complex]:
    x, y = points.real, points.imag
    return complex(x.min(), y.min()), complex(x.max(), y.max())
