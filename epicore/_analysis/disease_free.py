"""The population that an infection invades."""

from itertools import compress

import numpy as np

from epicore._analysis.balance import Balance
from epicore._analysis.infection import Infection
from epicore._analysis.system import Mask
from epicore._base.checks import Array
from epicore._base.errors import InputError

_ADVICE = "pass the population to start from as at={...}, or follow a run with effective_r"


def settled(infection: Infection, start: Array, moving: Mask) -> Array | None:
    """The equilibrium to which the `moving` states lead from `start`, without infection."""
    system, moving = infection.system, moving & ~infection.carriers
    if not system.field(start)[0][moving].any():
        return start
    balance = Balance(system, start, moving, infection.carriers)
    near = start if balance.linear else balance.settled(start)
    for found in balance.roots(near[None]):
        return np.array(found)
    return near if balance.holds(near) and (near[system.floored] >= 0).all() else None


def invaded(infection: Infection, start: Array) -> Array:
    """Where `start` settles, or for a population that grows or shrinks, where its shares do."""
    system, susceptible = infection.system, infection.susceptible
    x = settled(infection, start, system.active)
    acting = system.influential(infection.carriers)
    if x is None and (acting != system.active).any():  # a cost that earns interest never settles
        x = settled(infection, start, acting)
    for _ in range(2):
        if x is not None and (x[susceptible].any() or not susceptible.any()):
            return x
        steady, x = x, _stable_distribution(infection, start, acting & ~infection.carriers)
        if x is None:
            break
    if steady is None:
        raise InputError(
            f"{system.model.name} has no R0: without infection its population settles at no "
            f"non-negative state; {_ADVICE}"
        )
    names = ", ".join(list(compress(system.model.states, susceptible))[:8])
    raise InputError(
        f"{system.model.name} has no R0: without infection, {names} has no equilibrium but 0, "
        f"which leaves nobody to infect; {_ADVICE}"
    )


def _stable_distribution(infection: Infection, start: Array, moving: Mask) -> Array | None:
    """The lasting shares of an exponentially changing population, at the size of `start`.

    None unless the infection depends on those shares alone.
    """
    system, x, total = infection.system, start.copy(), start[moving].sum()
    values, slopes = system.field(start)
    rates, first = slopes[np.ix_(moving, moving)], start[moving]
    if not (total > 0 and np.isfinite(rates).all() and rates.any()):
        return None
    # The power method, by squaring a step that is short enough to keep every state positive.
    step = np.eye(len(rates)) + 0.5 * rates / np.abs(rates).max()
    for _ in range(60):
        shares = step @ first / (step @ first).sum()
        x[moving] = total * shares * (np.abs(shares) > 1e-15)
        values, slopes = system.field(x)
        excess = values[moving] - shares * values[moving].sum()
        terms = np.abs(slopes[moving]) @ np.abs(x) + 1e-2 * system.carry * np.abs(x[moving])
        if (np.abs(excess) <= 1e-12 * terms + 1e-15 * np.abs(values[moving]).sum()).all():
            break
        step = step @ step
        step /= np.abs(step).max()
    else:
        return None
    sizes = np.where(moving, [[1.0], [1e-3], [1e6]], 1.0) * x
    _, F, _, V = infection.split(sizes, system.u, system.params)
    scale_free = (system.field(sizes)[1][:, moving][..., moving], F, V)
    same = all(np.allclose(part, part[0], 1e-9, 1e-14 * np.abs(part).max()) for part in scale_free)
    proportional = np.allclose(slopes[moving] @ x, values[moving], 1e-9, 1e-12 * terms.max())
    return x if same and proportional and (x[moving] >= 0).all() else None
