"""Pick steps that are short enough, by comparing a run with one at half the step."""

import math

from epicore._base.checks import Array
from epicore._fit.design import Design
from epicore._fit.predictor import Predictor
from epicore._kernels.fitting import peak

_FIRST_STEPS = (24, 1000)


def controlled(design: Design) -> Predictor:
    """For what equal RK4 steps cannot resolve: stiffness, pulses and scheduled functions."""
    return Predictor(design, 0.0)


def coarsest(design: Design) -> Predictor:
    if design.ivp.stepper.exact:
        return Predictor(design, 1.0)
    if _is_sharp(design):
        return controlled(design)
    # RK4 fails at rates above about 2.8 / h, which would hide the optima there from the search.
    wanted = 4 * max(len(series.t) for series in design.series)
    return Predictor(design, design.horizon / min(max(wanted, _FIRST_STEPS[0]), _FIRST_STEPS[1]))


def _is_sharp(design: Design) -> bool:
    dynamics = design.ivp.dynamics
    terms = dynamics.kernels.time_terms
    if terms is None and design.ivp.schedule is None:
        return False
    ivp = design.controlled()
    pulses = terms is not None and len(terms.sharp_times(dynamics.params, ivp.grid).pulses)
    return bool(pulses or (ivp.schedule is not None and ivp.schedule.followed))


def step_error(predictor: Predictor, values: Array, means: Array) -> float:
    """The largest error of the means, as a share of the largest mean or datum of their series."""
    if predictor.design.ivp.stepper.exact or not predictor.h:
        return 0.0
    finer = predictor.halved().means(values[None])[0]
    errors, worst, at = finer - means, 0.0, 0
    for series in predictor.design.series:
        part = slice(at, at := at + len(series.t))
        error = peak(errors[part]) / max(peak(series.y), peak(finer[part]), 1e-300) * 16 / 15
        worst = max(worst, math.inf if math.isnan(error) else error)
    return worst


def refined(predictor: Predictor, error: float, tol: float, most: int = 50_000) -> Predictor | None:
    """On steps that should bring RK4's error within `tol`, or past `most` steps under error
    control. None if there is nothing finer."""
    design, longest = predictor.design, predictor.longest
    if design.ivp.stepper.exact or not predictor.h:
        return None
    h = longest / min(max(1.15 * (error / tol) ** (1 / design.ivp.stepper.order), 1.5), 16)
    observations = max(len(series.t) for series in design.series)
    too_many = design.horizon / h > max(most, 8 * observations)
    return controlled(design) if too_many else predictor.stepped(h)
