"""How a rate that changes at even intervals goes on, as far as its own past can tell.

The fit's penalty is a plain random walk. Transmission often does more: its steps keep their
direction for a while, they were larger early on, one was a jump, or people respond so that reports
level off. So a forecast averages over a grid of walks, each weighted by its marginal likelihood
under the fit's normal approximation. In logs, a step is

    momentum * the step before + pull * (the level of steady reports - the value) + noise.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from epicore._base.checks import Array
from epicore._fit.changes import Change
from epicore._fit.gaussian import Gaussian

# For a week, each with its prior weight.
_MOMENTA = {0.0: 0.6, 0.3: 0.25, 0.6: 0.15}
_PULLS = {0.0: 0.4, 0.15: 0.15, 0.3: 0.25, 0.45: 0.2}
_EARLIER = {
    0.6: 0.15,
    1.0: 0.6,
    2.0: 0.1,
    4.0: 0.15,
}  # the size of long past steps, over that of today's
_MEMORY = 2.5  # weeks over which that comes down
_DRIFTS = np.exp(np.linspace(-2.4, 2.4, 13))  # times the usual drift
_DRIFT_SPREAD = 1.0  # of its prior, in logs
_JUMP, _JUMP_ODDS = 0.6, 1.0  # its size in logs, and the prior odds that the past has one
_UNSTEADINESS = 0.4  # in logs: by how much the drift to come may differ from today's
_MOST_VALUES = 60  # that are weighed


class Walks(NamedTuple):
    """By draw."""

    moves: Array  # of all unknowns from the estimate, in the coordinates of the Gaussian
    momentum: Array
    pull: Array
    drift: Array


def weighed(
    gaussian: Gaussian,
    moves: Array,
    change: Change,
    drift: float,
    level: float | None,
    random: "np.random.Generator",
) -> Walks:
    """Choose a walk for each of the Gaussian's `moves`, which assume `drift`, and move it to where
    that walk would have it. `level` is the log of the value at which reports are steady."""
    own = np.array(change.places[-_MOST_VALUES:])
    # The grid allows for the drift's own error, so the Gaussian's allowance is taken out.
    factor, moves = gaussian.factor / gaussian.widening, moves / gaussian.widening
    covariance = factor @ factor[own].T
    known, path, count = np.linalg.inv(covariance[own]), gaussian.centre[own], len(own)
    steps = np.diff(np.eye(count), axis=0)
    # What the data alone say of the path: a log-likelihood of slope @ d - d @ curvature @ d / 2.
    tie = steps.T @ steps / drift**2
    curvature, slope = known - tie, tie @ path
    pulls = {0.0: 1.0} if level is None else _PULLS
    # One step may be a jump, as at a lockdown. Any could have been, which lowers its prior.
    jumps = {0.0: 1.0, _JUMP: _JUMP_ODDS / (count - 1)}
    sized = dict(
        zip(
            change.usual * _DRIFTS,
            np.exp(-((np.log(_DRIFTS) / _DRIFT_SPREAD) ** 2) / 2),
            strict=True,
        )
    )
    options = _MOMENTA, pulls, _EARLIER, sized, jumps
    kinds = np.array(list(product(*options)))
    prior = np.prod(list(product(*(each.values() for each in options))), axis=1)
    weeks = change.weeks
    kinds[:, 0], kinds[:, 1] = kinds[:, 0] ** max(weeks, 1.0), 1 - (1 - kinds[:, 1]) ** weeks
    momentum, pull, earlier, drifts, jump = (each[:, None] for each in kinds.T)
    ages = weeks * np.arange(count - 2, -1, -1.0)
    sizes = drifts * earlier ** (1 - np.exp(-((ages / _MEMORY) ** 2)))
    # A change within an interval shows in two steps.
    jumped = np.abs(np.convolve(steps @ path, [1, 1], "valid")).argmax() + np.arange(2)
    sizes[:, jumped] = np.hypot(sizes[:, jumped], jump)
    before = np.vstack([np.zeros(count), steps[:-1]])
    rows = steps - momentum[..., None] * before + pull[..., None] * np.eye(count)[:-1]
    misses = (rows @ path - pull * (level or 0.0)) / sizes
    rows /= sizes[..., None]
    precisions = curvature + rows.transpose(0, 2, 1) @ rows
    roots = np.linalg.cholesky(precisions + 1e-9 * np.diag(known.diagonal()))
    gradients = slope - (misses[:, None] @ rows)[:, 0]
    centres = np.linalg.solve(precisions, gradients[..., None])[..., 0]
    evidence = ((gradients * centres).sum(axis=1) - (misses**2).sum(axis=1)) / 2
    evidence -= np.log(sizes).sum(axis=1) + np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
    weights = prior * np.exp(evidence - evidence.max())
    chosen = random.choice(len(kinds), len(moves), p=weights / weights.sum())
    normals, wanted = moves[:, own] @ np.linalg.cholesky(known), np.empty((len(moves), count))
    for kind in np.unique(chosen):
        wanted[chosen == kind] = (
            centres[kind] + np.linalg.solve(roots[kind].T, normals[chosen == kind].T).T
        )
    # The other unknowns follow the path, as they do in the Gaussian.
    moves = moves + (wanted - moves[:, own]) @ known @ covariance.T
    drifts = kinds[chosen, 3] * random.lognormal(0.0, _UNSTEADINESS, len(moves))
    return Walks(moves, kinds[chosen, 0], kinds[chosen, 1], drifts)


def continued(walks: Walks, last: Array, level: float | None, noise: Array) -> Array:
    """The steps to come, in logs. `last` has the logs of each draw's last two values."""
    value, step, steps = last[:, 1], last[:, 1] - last[:, 0], np.empty(noise.shape)
    for at in range(noise.shape[1]):
        step = walks.momentum * step + walks.pull * ((level or 0.0) - value)
        steps[:, at] = step = step + walks.drift * noise[:, at]
        value = value + step
    return steps
