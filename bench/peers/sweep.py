"""The forward-backward sweep of the papers, in Python and NumPy."""

import numpy as np

from bench.equations import Plain
from bench.harness import Array

MOST_ROUNDS = 1000
_IMAGINARY_STEP = 1e-100


def sweep(plain: Plain, good_enough: float) -> Array:
    """Damped by a half, as taught, and further whenever a round fails to lower the cost."""
    u, damping = np.zeros((plain.steps, len(plain.effort))), 0.5
    x, cost = plain.rollout(u)
    aim = None
    for _ in range(MOST_ROUNDS):
        if cost <= good_enough:
            break
        if aim is None:
            aim = u - _gradient(plain, x, u) / (plain.h * np.array(plain.effort))
            aim = aim.clip(plain.low, plain.high)
        trial = u + damping * (aim - u)
        trial_x, trial_cost = plain.rollout(trial)
        if trial_cost < cost and trial_x.min() >= 0:
            u, x, cost, aim = trial, trial_x, trial_cost, None
            damping = min(1.5 * damping, 0.5)
        else:
            damping /= 2
    return u


def _gradient(plain: Plain, x: Array, u: Array) -> Array:
    """Every step is linearised at once, by complex steps, which leaves one product in the loop."""
    n, point = x.shape[1], np.hstack([x[:-1], u]).T
    nudged = point[:, :, None] + 1j * _IMAGINARY_STEP * np.eye(len(point))[:, None, :]
    after, cost = plain.advance(nudged[:n], nudged[n:])
    by_state = np.stack([state.imag for state in after], axis=-1) / _IMAGINARY_STEP
    slopes = cost.imag / _IMAGINARY_STEP
    costate = np.array(plain.terminal)
    for k in reversed(range(plain.steps)):
        slopes[k] += by_state[k] @ costate
        costate = slopes[k, :n]
    return slopes[:, n:]
