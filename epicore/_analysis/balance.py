"""Solve for the states at which the equations balance, keeping conserved totals."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from epicore._analysis.system import Mask, System
from epicore._base.checks import Array

DUST = 1e-14  # of the population: an amount that rounding cannot tell from 0
_NEWTON_STEPS = 70
_SETTLING_STEPS = 800
_EMPTY = np.array([1e-9, 1e-15, 0.0])[:, None, None]  # shares of the population, tried in turn
_SMALL = 100  # states, for which dense eigenvalues cost less than looking for blocks


def equilibrated(matrix: Array) -> tuple[Array, Array, Array]:
    """The matrix with rows and columns of size 1, and the divisors of each."""
    rows = np.abs(matrix).max(axis=1, initial=0.0)
    rows[rows == 0] = 1.0
    columns = np.abs(matrix / rows[:, None]).max(axis=0, initial=0.0)
    columns[columns == 0] = 1.0
    return matrix / rows[:, None] / columns, rows, columns


def null_space(matrix: Array, tolerance: float) -> Array:
    """Rows that span the vectors which the matrix, with no fewer rows than columns, takes to 0."""
    scaled, _, columns = equilibrated(matrix)
    _, singular, vectors = np.linalg.svd(scaled, full_matrices=False)
    result: Array = vectors[singular <= tolerance * singular.max(initial=0.0)]
    result[np.abs(result) < 1e-13] = 0.0
    return result / columns


def spectrum(matrix: Array) -> NDArray[np.complex128]:
    """The eigenvalues. Those of a large matrix are found block by block, if it is reducible."""
    if len(matrix) <= _SMALL:
        return np.linalg.eigvals(matrix).astype(np.complex128)
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(csr_array(matrix != 0), connection="strong")
    blocks = (np.flatnonzero(labels == label) for label in range(count))
    values = [np.linalg.eigvals(matrix[np.ix_(block, block)]) for block in blocks]
    return np.concatenate(values).astype(np.complex128)


def conservation_laws(values: Array, slopes: Array) -> tuple[Array, list[int]]:
    """The weighted sums that no sample changes, and for each a state that it alone holds."""
    samples = np.concatenate([values[:, None, :], slopes.transpose(0, 2, 1)], axis=1)
    laws, pivots = null_space(samples.reshape(-1, values.shape[1]), 1e-12), []
    for k in range(len(laws)):
        pivots.append(int(np.abs(laws[k]).argmax()))
        row = laws[k] / laws[k, pivots[k]]
        laws -= np.outer(laws[:, pivots[k]], row)
        laws[k] = row
    return laws, pivots


def solve_each(matrices: Array, vectors: Array) -> Array:
    """A batch of linear systems; a singular one gets its shortest least-squares solution."""
    scale = np.abs(matrices).max(axis=-1, keepdims=True)
    scale[scale == 0] = 1.0
    matrices, sides = matrices / scale, vectors[..., None] / scale
    try:
        result: Array = np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        result = np.empty(sides.shape)
        for index in np.ndindex(matrices.shape[:-2]):
            try:
                result[index] = np.linalg.solve(matrices[index], sides[index])
            except np.linalg.LinAlgError:
                result[index] = np.linalg.pinv(matrices[index]) @ sides[index]
    return result[..., 0]


class Balance:
    """The equations of the `moving` states, with the others held as they are in `start`.

    Each total that the equations conserve takes its value at `start`, and stands in for one
    equation, which the others imply. Methods take and return whole states, one a row.
    """

    def __init__(
        self, system: System, start: Array, moving: Mask, empty: Mask | None = None
    ) -> None:
        self.system, self.start, self.moving = system, start, np.flatnonzero(moving)
        values, slopes = system.sample(empty)
        slopes = self.block(slopes)
        self.linear = bool((np.abs(slopes - slopes[0]) <= 1e-12 * np.abs(slopes[0])).all())
        self.laws, self.pivots = conservation_laws(values[:, self.moving], slopes)
        self.totals = self.laws @ start[self.moving]
        self.floored = system.floored[self.moving]
        self.size, self._slopes = system.size, slopes

    def block(self, slopes: Array) -> Array:
        return slopes[..., self.moving[:, None], self.moving]

    def equations(self, x: Array) -> tuple[Array, Array]:
        values, slopes = self.system.field(x)
        values, slopes = values[..., self.moving], self.block(slopes)
        if self.pivots:
            values[..., self.pivots] = x[..., self.moving] @ self.laws.T - self.totals
            slopes[..., self.pivots, :] = self.laws
        return values, slopes

    def holds(self, x: Array, rtol: float = 1e-9) -> Mask:
        return self.system.rests_at(x, self.moving, DUST * self.size, rtol)

    @cached_property
    def drifts(self) -> bool:
        """Whether a total changes at a constant rate, which rounding hides once it is large."""
        constant = conservation_laws(np.zeros(self._slopes.shape[:-1]), self._slopes)[0]
        return len(constant) > len(self.laws)

    def keeps_totals(self, x: Array) -> bool:
        room = 1e-9 * np.abs(self.laws) @ (np.abs(x) + np.abs(self.start))[self.moving]
        return bool((np.abs(self.laws @ x[self.moving] - self.totals) <= room).all())

    def roots(
        self, starts: Array, deflated: Mask | None = None, steps: int = _NEWTON_STEPS
    ) -> Array:
        """The equilibria that Newton's method reaches, with exact zeros where a state is empty.

        From a start marked `deflated`, the infected equations are divided by the number infected,
        so that the disease-free state attracts nothing.
        """
        x = self._newton(starts, deflated, steps)
        x = x[(np.abs(x) < 1e13 * self.size).all(axis=1)]
        # The most that can be taken for 0 is, but a steep term may live on a minute state.
        tried = np.stack([x, x, x])
        tried[..., self.moving] *= np.abs(x[:, self.moving]) > _EMPTY * self.size
        sound = self.holds(tried)
        # Newton's method may creep up on an empty population, at which S I / N has no value.
        if (doubtful := ~np.isfinite(self.system.field(tried[0])[0].sum(axis=1))).any():
            sound[:, doubtful] = self.system.rests_at(tried[:, doubtful], self.moving)
        return np.asarray(tried[sound.argmax(axis=0), np.arange(len(x))][sound.any(axis=0)] + 0.0)

    def _newton(self, starts: Array, deflated: Mask | None, steps: int) -> Array:
        x, moving = starts.copy(), self.moving
        ill = self.system.infected[moving]
        ill_rows = ill.copy()
        ill_rows[self.pivots] = False
        live, last = np.arange(len(x)), np.full(len(x), np.inf)
        converged = np.zeros(len(x), dtype=bool)
        for _ in range(steps):
            if not len(live):
                break
            values, slopes = self.equations(x[live])
            now = x[live[:, None], moving]
            if deflated is not None:
                weight = np.where(deflated[live], 1 / now[:, ill].sum(axis=1), 0.0)
                slopes -= (values * ill_rows * weight[:, None])[..., None] * ill
            if not np.isfinite(slopes.sum() + values.sum()):
                finite = np.isfinite(slopes).all(axis=(1, 2)) & np.isfinite(values).all(axis=1)
                live, now, values, slopes = (
                    live[finite],
                    now[finite],
                    values[finite],
                    slopes[finite],
                )
            step = -solve_each(slopes, values)
            change = (np.abs(step) / (np.abs(now) + 1e-7 * self.size)).max(axis=1)
            new = now + step
            x[live[:, None], moving] = np.where(self.floored & (new < 0), 0.01 * now, new)
            # Rounding sets a floor under the steps, which is high near a fold.
            done = (change < 1e-12) | ((change < 1e-6) & (change > 0.9 * last[live]))
            converged[live], last[live] = change < 1e-6, change
            live = live[~done]
        return x[converged]

    def settled(self, start: Array) -> Array:
        """Roughly where the flow from `start` leads, by implicit Euler steps that keep growing."""
        x, moving, h, last = start.copy(), self.moving, None, 0.0
        floor = np.where(self.floored, 1e-9, 1e-3) * self.size
        for _ in range(_SETTLING_STEPS):
            values, slopes = self.system.field(x)
            values, slopes = values[moving], self.block(slopes)
            if not np.isfinite(slopes.sum() + values.sum()):
                break
            h = h or 0.1 / (np.abs(slopes).max() or 1.0)
            present = np.ix_(*[(x[moving] != 0) | (values != 0)] * 2)
            for _ in range(60):
                matrix = np.eye(len(moving)) / h - slopes
                step = solve_each(matrix[None], values[None])[0]
                change = (np.abs(step) / (np.abs(x[moving]) + floor)).max()
                # A step longer than a rate of growth allows goes back, to an unstable state.
                if change <= 0.5 and np.linalg.slogdet(matrix[present])[0] >= 0:
                    break
                h /= 3
            x[moving] += step
            # While the changes grow, a fast exchange may be hiding a slow one.
            if change < 1e-5 and self.holds(x, 1e-9 if change <= last else 1e-14):
                break
            last = change
            h *= 4 if change < 0.05 else 1.5 if change < 0.25 else 1
        return x

    def isolated(self, x: Array) -> bool:
        """False if other equilibria with the same totals lie arbitrarily near."""
        slopes = self.equations(x)[1]
        if not np.isfinite(slopes).all():
            return True
        # A singular Jacobian also marks a bifurcation, so look for an equilibrium a step away.
        for direction in null_space(slopes, 1e-10)[-4:]:
            direction, near = direction / np.abs(direction).max(), x.copy()
            near[self.moving] += 1e-3 * self.size * direction
            for _ in range(8):
                values, slopes = self.equations(near)
                if not np.isfinite(slopes.sum() + values.sum()):
                    break
                if self.holds(near):
                    return False
                matrix, rows, columns = equilibrated(np.vstack([slopes, direction]))
                step = np.linalg.lstsq(matrix, np.append(values, 0.0) / rows, rcond=1e-12)[0]
                near[self.moving] -= step / columns
        return True
