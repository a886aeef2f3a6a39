"""The points from which the starts of a search are chosen."""

import numpy as np

from epicore._base.checks import Array
from epicore._fit.predictor import Predictor
from epicore._fit.unknowns import state_of


def candidates(predictor: Predictor, starts: int, seed: int) -> Array:
    """The guess, then points around it, a row each.

    For a guess that is far out, a third lie anywhere within the bounds, or where there is no upper
    bound, at rates that show within the time of the data.
    """
    design = predictor.design
    unknowns, model = design.unknowns, design.ivp.model
    count = 1 if starts == 1 else max(128, 16 * starts)
    fastest = min(max(50, *(4 * len(series.t) for series in design.series)), 1000)
    shares = np.random.default_rng(seed).random((len(unknowns), count))
    rates = [u.low == 0 and u.high == np.inf and not state_of(u, model) for u in unknowns]
    return predictor.ranges.candidates(shares, rates, fastest, design.horizon)
