"""What a few deterministic runs tell in advance: how much work there is, and the leaps' error."""

import math

import numpy as np

from epicore._base.checks import Array
from epicore._base.errors import InputError, SimulationError
from epicore._model.scope import evaluate
from epicore._simulation.accuracy import distance
from epicore._simulation.adaptive import integrate
from epicore._simulation.ensemble import Simulations
from epicore._stochastic.network import network_of
from epicore._stochastic.sampling import Chance, Paths

# At some tens of nanoseconds each, these are about ten minutes and half a day.
MAX_EVENTS, MAX_EVENTS_IN_ALL = 2e10, 5e11
_MOST_PILOTS, _READINGS, _MOST_COMPARED = 6, 32, 400


def _pilots(work: Simulations, values: Array) -> tuple[Array, Array]:
    """The values and controls of the first member, and of some that are extreme."""
    ends = np.column_stack([values.argmax(axis=0), values.argmin(axis=0)]).ravel()
    chosen = np.array(list(dict.fromkeys([0, *ends.tolist()]))[:_MOST_PILOTS])
    return values[chosen], work.u[chosen] if len(work.u) > 1 else work.u


def _deterministic(work: Simulations, values: Array, u: Array, t: Array, rtol: float) -> Array:
    """By pilot and time; NaN after a run has failed."""
    x = np.empty((len(values), len(t), len(work.ivp.x0)))
    varied = work.columns, values
    report = integrate(work.ivp, u if len(u) > 1 else u[0], t, rtol, x, varied=varied, alone=True)
    x[~report.sound[:, None] & (t > report.reached[:, None])] = np.nan
    return x


def require_feasible(work: Simulations, chance: Chance, values: Array) -> None:
    ivp, (some, u) = work.ivp, _pilots(work, values)
    if ivp.stepper.exact or (chance.method == "leap" and chance.rtol is None):
        return
    (_, sources, targets, _, _, tape), is_read, _ = network_of(ivp.dynamics)
    places = (np.arange(_READINGS) + 0.5) * (ivp.grid.steps / _READINGS)
    t, span = ivp.grid.at(places), ivp.grid.steps * ivp.grid.h
    shared = np.array([ivp.params_at(place) for place in places])
    varied, costs = work.columns < shared.shape[1], []
    for i, x in enumerate(np.nan_to_num(_deterministic(work, some, u, t, 1e-2)).round()):
        params, held = shared.copy(), u[min(i, len(u) - 1)]
        params[:, work.columns[varied]] = some[i, varied]
        held = held[np.minimum(places.astype(np.intp), len(held) - 1)]
        rates = np.nan_to_num(evaluate(tape, t, x, held, params), posinf=0.0).clip(0, 1e200)
        x = np.column_stack([x, np.full(len(x), np.inf)])
        least = max(chance.least_leaping, 1.0)
        leaps = (x[:, sources] >= least) & ((x[:, targets] >= least) | ~is_read[targets])
        cost = rates.sum(axis=1)
        if chance.method != "exact":
            speed = (rates / np.maximum(x[:, sources], 1.0) * leaps).max(axis=1)
            leaping = (len(sources) + 4) * speed / chance.tolerance
            mixed = np.minimum(cost, leaping + (rates * ~leaps).sum(axis=1))
            cost = leaping if chance.method == "leap" else mixed
        costs.append(span * cost.mean())
    each, in_all = max(costs), np.median(costs) * len(values)
    if each > MAX_EVENTS or in_all > MAX_EVENTS_IN_ALL:
        need = f"{each:.0e} for one member, past the limit of {MAX_EVENTS:.0e}"
        if each <= MAX_EVENTS:
            need = f"{in_all:.0e} in all, past the limit of {MAX_EVENTS_IN_ALL:.0e}"
        advice = 'use method="auto", which leaps where counts are large'
        if chance.method != "exact":
            advice = (
                "remove a very fast flow, raise rtol, or use fewer members or a shorter horizon"
            )
        raise InputError(f"the events and draws would come to about {need}: {advice}")


def error_of_leaps(work: Simulations, chance: Chance, values: Array) -> float:
    """Leaps of the expected numbers, against the differential equations, as a share of a peak."""
    ivp, (some, u) = work.ivp, _pilots(work, values)
    if ivp.stepper.exact or chance.method == "exact":
        return 0.0
    t = ivp.grid.times()[:: -(-ivp.grid.steps // _MOST_COMPARED)].copy()
    exact = _deterministic(work, some, u, t, 1e-5)
    results = np.empty_like(exact), None, np.empty((len(some), 4))
    paths = Paths(ivp, chance._replace(method="mean"), u, work.columns, t)
    try:
        paths.fill(np.arange(len(some)), some, results)
    except SimulationError:
        return math.inf
    # The equations fail where they would take people from an empty state, and chance does not.
    exact = np.where(np.isnan(exact), results[0], exact)
    return float(distance(results[0], exact).max())
