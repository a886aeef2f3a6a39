"""What a fit reports of the values that change."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from epicore._base.checks import Array, Named
from epicore._base.storage import record
from epicore._casefile.dates import plainest
from epicore._fit.clock import Clock
from epicore._fit.descent import Objective
from epicore._fit.information import Information
from epicore._fit.predictor import Point
from epicore._fit.profile import normal_intervals


@record("changing values")
class Changing(NamedTuple):
    """The values of one parameter or control in `changes`.

    Attributes
    ----------
    t, dates : ndarray
        From when each value holds, in the model's time and on the data's axis.
    values, low, high : ndarray
        The estimates, and their intervals at the fit's level.
    drift : float
        The penalty's strength: the standard deviation that it allows from one value to the next.
        It is in logs for a parameter that cannot be negative, so 0.1 is about 10%. For a control it
        is a share of its range, and for any other parameter a share of its first guess.
    """

    t: Array
    dates: Any
    values: Array
    low: Array
    high: Array
    drift: float


def changing_values(
    objective: Objective, best: Point, curvature: Information, clock: Clock, level: float
) -> Mapping[str, Changing]:
    drifts, found = objective.penalty.drifts if objective.penalty else (), {}
    low, high = np.transpose(normal_intervals(objective, best, curvature, level))
    for change, drift in zip(objective.predictor.design.changes, drifts, strict=True):
        t, own = np.array(change.edges(0.0, np.inf)[:-1]), change.places
        dates = plainest(clock.date_at(t))
        found[change.name] = Changing(t, dates, best.values[own], low[own], high[own], drift)
    return Named(found, "name in changes")
