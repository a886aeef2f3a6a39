"""The points from which the starts of a search are chosen."""

import math

import numpy as np

from epicore._base.checks import Array
from epicore._fit.design import Design
from epicore._fit.unknowns import state_of


def candidates(design: Design, starts: int, seed: int) -> Array:
    """The guess, then points around it, a row each.

    For a guess that is far out, a third lie anywhere within the bounds, or where there is no upper
    bound, at rates that show within the time of the data.
    """
    unknowns, model = design.unknowns, design.ivp.model
    count = 1 if starts == 1 else max(128, 16 * starts)
    fastest = min(max(50, *(4 * len(series.t) for series in design.series)), 1000)
    columns = np.random.default_rng(seed).random((len(unknowns), count))
    # In logs, from a factor of 3 either way to one of 400.
    moves = (2 * columns - 1) * (1 + 5 * (np.arange(count) / count) ** 2)
    for each, column, move in zip(unknowns, columns, moves, strict=True):
        low, high, guess, shares = each.low, each.high, each.guess, column.copy()
        if low == -math.inf and high == math.inf:
            column[:] = guess + each.size * np.sinh(move)
        elif low == -math.inf:
            column[:] = high - (high - guess) * np.exp(move)
        else:
            column[:] = low + (guess - low) * np.exp(move)
        if math.isfinite(high - low):
            anywhere = (column >= high) | (np.arange(count) % 3 == 1)
            column[anywhere] = low + (high - low) * (0.001 + 0.998 * shares[anywhere])
        elif low == 0 and not state_of(each, model):
            column[1::3] = fastest ** shares[1::3] / design.horizon
        column[0] = guess
    return columns.T.copy()
