"""A function of time as polynomial pieces, which the kernels follow without calling Python."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._base.errors import AccuracyWarning, InputError, warn
from epicore._base.grid import Grid
from epicore._base.storage import record

POWERS = 9
# Chebyshev's points, drawn in so that a jump at a piece's end is not within the piece.
NODES = -np.cos(np.pi * np.arange(POWERS) / (POWERS - 1)) * (1 - 2e-9)
_PROBES = 8192  # readings in the search for a pulse, and at least 4 a step
_MOST_PROBES = 2**18  # in a second search, once a pulse is known to fit between two
_TOLERANCE = 1e-10  # of the function's size, for the error's integral over a step
_NOISE = 3e-7  # what single precision leaves, however short the piece
_SPARE_PIECES = 20_000


@record("piecewise polynomial")
class Piecewise(NamedTuple):
    edges: Array
    coefficients: Array  # (pieces, columns, powers), each piece over -1 to 1

    def __call__(self, t: float) -> Any:
        slack = 1e-9 * (self.edges[-1] - self.edges[0])
        if not self.edges[0] - slack <= t <= self.edges[-1] + slack:
            raise InputError(
                f"a stored function of time is known from t = {self.edges[0]:g} to "
                f"{self.edges[-1]:g}, and not at {t:g}: give the schedule again"
            )
        values = self.at(np.array(t))
        return values if len(values) > 1 else values[0]

    def at(self, t: Array, within: Array | None = None) -> Array:
        """Shape (*t.shape, columns), from the pieces that hold `within`, or else each time."""
        piece = np.searchsorted(self.edges[1:-1], t if within is None else within, "right")
        start, end = self.edges[piece], self.edges[piece + 1]
        place = ((2 * t - start - end) / (end - start))[..., None]
        total: Array = self.coefficients[piece, :, -1] + 0 * place
        for power in range(self.coefficients.shape[2] - 2, -1, -1):
            total = total * place + self.coefficients[piece, :, power]
        return total

    def on(self, edges: Array) -> Array:
        """Its coefficients on finer pieces."""
        return _interpolant(
            self.at(_within(edges[:-1], edges[1:], NODES), _middles(edges)[:, None])
        )

    def held(self, edges: Array) -> Array:
        """Values to hold over each half of each piece, shape (2 * pieces, columns).

        They have the function's mean and first moment there. That keeps RK4's order where the
        equations are linear in them (Blanes and Moan, 2006, doi 10.1016/j.apnum.2005.11.004).
        """
        finer = np.union1d(edges, self.edges[(self.edges > edges[0]) & (self.edges < edges[-1])])
        owner = np.searchsorted(edges[1:-1], _middles(finer), "right")
        points, weights = np.polynomial.legendre.leggauss(5)
        t, half = _within(finer[:-1], finer[1:], points), np.diff(edges)[owner, None] / 2
        shares = weights * np.diff(finer)[:, None] / (4 * half)
        values, place = self.at(t), (t - _middles(edges)[owner, None]) / half
        firsts = np.searchsorted(finer, edges[:-1])
        mean, moment = (
            np.add.reduceat(np.einsum("ij,ijk->ik", factors, values), firsts)
            for factors in (shares, shares * place)
        )
        # A rate that is never negative may stand under a root, so its halves are not either.
        reach = np.where(values.min(axis=(0, 1)) >= 0, mean, np.inf)
        tilt = np.clip(2 * moment, -reach, reach)
        return np.stack([mean - tilt, mean + tilt], axis=1).reshape(-1, mean.shape[1])

    def varies_within(self, grid: Grid) -> bool:
        """Whether holding it over each step would change it."""
        inner = self.edges[(self.edges > grid.at(0)) & (self.edges < grid.at(grid.steps))]
        places = (inner - grid.at(0)) / grid.h
        between = np.abs(places - np.round(places)) > 1e-7
        return bool(between.any() or self.coefficients[:, :, 1:].any())


def _middles(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


def _within(starts: Array, ends: Array, places: Array) -> Array:
    return ((starts + ends)[:, None] + (ends - starts)[:, None] * places) / 2


@cache
def _inverse_vandermonde() -> Array:
    return np.asarray(np.linalg.inv(np.vander(NODES, increasing=True)), dtype=np.float64)


def _interpolant(values: Array) -> Array:
    """From values of shape (pieces, nodes, columns). A constant stays exactly one."""
    centre = values[:, POWERS // 2]
    coefficients: Array = np.einsum("pn,inc->icp", _inverse_vandermonde(), values - centre[:, None])
    coefficients[:, :, 0] += centre
    return coefficients


def approximate(read: Callable[[Array], Array], grid: Grid, jumps: Any, what: str) -> Piecewise:
    """Halve pieces until each polynomial matches the function. `read` gives a row for each time,
    and `jumps` are times at which the function is known to jump."""
    # With one more the readings drift against the grid, and so meet some of a train of pulses.
    count = grid.steps * max(_PROBES // grid.steps, 4) + 1
    found, narrowest = _approximate(read, grid, jumps, what, count)
    needed = min(1.5 * grid.steps * grid.h / narrowest, _MOST_PROBES)
    if needed > 1.5 * count:
        return _approximate(read, grid, jumps, what, int(needed))[0]
    return found


def _approximate(
    read: Callable[[Array], Array], grid: Grid, jumps: Any, what: str, count: int
) -> tuple[Piecewise, float]:
    """From `count` readings. Also the width of the narrowest pulse that they led to."""
    times = grid.times()
    probes = grid.at((np.arange(count) + 0.5) * (grid.steps / count))
    probed = read(probes)
    least_size = 1e-6 * np.abs(probed).max(axis=0)
    edges = np.unique(np.clip([times[0], *jumps, times[-1]], times[0], times[-1]))
    starts, ends, kept = edges[:-1], edges[1:], []
    # Between the nodes, and near the ends, where an interpolant is at its worst.
    tests = np.array([-0.97, 0.19, 0.83])
    rough = False
    while len(starts):
        t = _within(starts, ends, np.concatenate([NODES, tests]))
        values = read(t.ravel()).reshape(*t.shape, -1)
        coefficients = _interpolant(values[:, :POWERS])
        expected = np.einsum("icp,tp->itc", coefficients, np.vander(tests, POWERS, increasing=True))
        error = np.abs(expected - values[:, POWERS:]).max(axis=1)
        piece = np.maximum(np.searchsorted(starts, probes, "right") - 1, 0)
        inside = (starts[piece] < probes) & (probes < ends[piece])
        if inside.any():
            own = piece[inside]
            place = (2 * probes[inside] - starts[own] - ends[own]) / (ends - starts)[own]
            powers = np.vander(place, POWERS, increasing=True)
            misses = np.einsum("icp,ip->ic", coefficients[own], powers) - probed[inside]
            np.maximum.at(error, own, np.abs(misses))
        size = np.maximum(np.abs(values).max(axis=1), least_size) + 1e-300
        error, share = (error / size).max(axis=1), np.minimum((ends - starts) / grid.h, 1.0)
        good = (error * share <= _TOLERANCE) | ((share < 0.1) & (error <= _NOISE))
        good |= ends - starts <= 1e-13 * np.abs(ends)
        if len(starts) > 4 * grid.steps + _SPARE_PIECES and not good.all():
            warn(
                f"{what} is too rough to follow, near t = {starts[~good][0]:.6g}: give it as one "
                "value a step, or as a function that is smooth between its jumps",
                AccuracyWarning,
            )
            good[:] = rough = True
        # Across a jump a polynomial would swing, so the sliver that holds one is constant.
        coefficients[error > 1e-3, :, 1:] = 0.0
        kept.append((starts[good], coefficients[good]))
        starts, ends = starts[~good], ends[~good]
        # Jumps tend to lie on the grid.
        middles = (starts + ends) / 2
        nearest = times[np.round((middles - times[0]) / grid.h).astype(np.intp)]
        middles = np.where((starts < nearest) & (nearest < ends), nearest, middles)
        starts, ends = (
            np.column_stack(pair).ravel() for pair in ((starts, middles), (middles, ends))
        )
    starts, coefficients = map(np.concatenate, zip(*kept, strict=True))
    found = _merged(starts, coefficients, times[-1])
    return found, np.inf if rough else _narrowest_pulse(found)


def _narrowest_pulse(function: Piecewise) -> float:
    """The shortest stay on one side of the middle of a column's range."""
    t = _middles(function.edges)
    narrowest = np.inf
    for values in function.coefficients[:, :, 0].T:
        above = values > (values.min() + values.max()) / 2
        at = np.flatnonzero(above[1:] != above[:-1])
        widths = np.diff(function.edges[at + 1])
        narrowest = widths[widths > 1e-9 * (t[-1] - t[0])].min(initial=narrowest)
    return float(narrowest)


def _merged(starts: Array, coefficients: Array, end: float) -> Piecewise:
    order = np.argsort(starts)
    starts, coefficients = starts[order], coefficients[order]
    repeats = (coefficients[1:] == coefficients[:-1]).all(axis=(1, 2))
    new = np.append(True, ~repeats | coefficients[1:, :, 1:].any(axis=(1, 2)))
    return Piecewise(np.append(starts[new], end), coefficients[new])
