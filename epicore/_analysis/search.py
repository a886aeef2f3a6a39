"""Look for all the equilibria of a model that has no closed form for them."""

import numpy as np

from epicore._analysis.balance import Balance
from epicore._analysis.system import Mask, reachable
from epicore._base.checks import Array


def same_state(x: Array, others: Array, size: float) -> Mask:
    room = 1e-6 * np.maximum(np.abs(x), np.abs(others)) + 1e-13 * size
    return np.asarray((np.abs(others - x) <= room).all(axis=-1))


def distinct(states: Array, size: float) -> list[Array]:
    kept = []
    while len(states):
        kept.append(states[0])
        states = states[~same_state(states[0], states, size)]
    return kept


def search(balance: Balance, centre: Array) -> Array:
    """Newton's method from starts over many orders of magnitude. The same for every call."""
    system, moving = balance.system, balance.moving
    count = max(8, min(256, 4000 // len(moving)))
    random = np.random.default_rng(0)
    ill = system.infected[moving]
    shape = (count, len(moving))
    # States of a like size, then states of any size, then the same far outside the population.
    decades = random.choice([1.0, 1.0, 3.0, 6.0], (count, 1))
    values = 10 ** (-decades * random.random(shape))
    values *= balance.size / values.sum(axis=1, keepdims=True)
    values[::4] *= 10 ** random.uniform(-3, 4, (len(values[::4]), 1))
    if ill.any():
        values[1::2] = np.where(ill, values[1::2], centre[moving] + 0.1 * values[1::2])
        values[:, ill] *= 10 ** (-8 * random.random((count, 1)) ** 3)
        values *= _some_strains(balance, count, random)
    else:
        values[2::8] *= random.random(values[2::8].shape) < 0.6
    signed = ~balance.floored & (not ill.any())
    values *= np.where(signed, random.choice([-1.0, 1.0], shape), 1.0)
    starts = np.tile(centre, (count, 1))
    starts[:, moving] = values
    deflated = (np.arange(count) % 5 > 0) & values[:, ill].any(axis=1)
    return balance.roots(starts, deflated if ill.any() else None)


def _some_strains(balance: Balance, count: int, random: np.random.Generator) -> Mask:
    """For each start, the states to fill: all, or all but some strains, or but every strain."""
    system = balance.system
    ill = system.infected[balance.moving]
    links = (balance.block(system.sample(system.infected)[1]) > 0).any(axis=0) & np.outer(ill, ill)
    strains = np.unique([reachable(links, seed) for seed in np.diag(ill)[ill]], axis=0)
    chosen = random.random((count, len(strains))) < random.choice([0.3, 1.0], (count, 1))
    chosen[np.arange(count), np.arange(count) // 2 % len(strains)] = True
    chosen[7::16] = False
    result: Mask = (chosen @ strains) | ~ill
    return result
