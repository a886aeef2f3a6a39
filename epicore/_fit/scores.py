"""The weighted interval score, and the forecast of no change that is its yardstick.

Bracher and others (2021), doi 10.1371/journal.pcbi.1008618.
"""

import numpy as np

from epicore._base.checks import Array
from epicore._fit.forecast import HUB_LEVELS

LEVELS = np.array(HUB_LEVELS)
_LEAST_CHANGES = 5


def interval_score(quantiles: Array, observed: float) -> float:
    """Of quantiles at `LEVELS`. It is twice their mean pinball loss, in the unit of the data."""
    return float(2 * np.mean(((observed < quantiles) - LEVELS) * (quantiles - observed)))


def no_change(past: Array, ahead: int, levels: Array) -> Array | None:
    """Quantiles around the last of evenly spaced values, which may have gaps. They spread as the
    changes over so many rows have done, in either direction."""
    known = np.flatnonzero(~np.isnan(past))
    if len(known) < 2:
        return None
    ahead += len(past) - 1 - known[-1]
    changes = past[ahead:] - past[:-ahead]
    if np.count_nonzero(~np.isnan(changes)) < _LEAST_CHANGES:
        changes = np.diff(past[known]) * np.sqrt(ahead / np.diff(known))
    changes = changes[~np.isnan(changes)]
    found: Array = past[known[-1]] + np.quantile(np.append(changes, -changes), levels)
    return np.maximum(found, 0.0) if past[known].min() >= 0 else found
