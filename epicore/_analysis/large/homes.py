"""Send the infected, recovered and vaccinated of a large model back to the susceptible states."""

from string import ascii_letters
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from epicore._analysis.krylov import GIVE_STATE, Undecided
from epicore._analysis.large.roles import Roles
from epicore._analysis.movements import transfers
from epicore._analysis.system import Mask, irregular, reachable, sent
from epicore._base.checks import Array

_MOST_PAIRS = 2 * 10**7


def returned(roles: Roles) -> tuple[Array, bool]:
    """The start with everyone susceptible, and whether the model says that it must be so."""
    system = roles.system
    if system.description.equations:
        x, sure = _by_labels(roles)
    else:
        x, sure = sent(system.start, _by_flows(roles)), True
    return np.where(roles.carriers, 0.0, x), sure


def _pairs(rows: Any, columns: Any, n: int) -> Any:
    return csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=(n, n))


def _by_flows(roles: Roles) -> Any:
    """The homes of `Infection`, by a search back along the flows."""
    system, n, level = roles.system, roles.system.n, roles.level
    targets, sources = transfers(system, roles.susceptible)
    links = _pairs(targets, sources, n)
    cycle = connected_components(links, connection="strong")[1]
    # An infection that people have only once may leave them more susceptible.
    once = np.ones(n, dtype=bool)
    once[targets[~roles.carriers[sources] | (cycle[sources] == cycle[targets])]] = False
    movers = np.flatnonzero((system.start != 0) | roles.susceptible)
    seen = front = _pairs(movers, movers, n)
    homes = _pairs(movers[:0], movers[:0], n)
    while front.nnz:
        if seen.nnz > _MOST_PAIRS:
            raise Undecided(f"too many flows to trace who was once susceptible; {GIVE_STATE}")
        mover, home = ((front @ links) > seen).nonzero()
        allowed = (cycle[home] != cycle[mover]) & (
            once[mover] | (level[home] > level[mover] * (1 + 1e-9))
        )
        found = roles.susceptible[home] & (allowed | ~roles.susceptible[mover])
        homes = homes + _pairs(home[found], mover[found], n)
        going = ~np.isin(mover, mover[found])
        front = _pairs(mover[going], home[going], n)
        seen = seen + front
    return homes.astype(np.float64)


def _by_labels(roles: Roles) -> tuple[Array, bool]:
    """For `Equations` with one susceptible state: people go back to the groups of their labels."""
    system, names = roles.system, list(roles.names)
    description, start, masks = system.description, system.start, list(roles.names.values())
    held = [k for k, own in enumerate(masks) if (start * roles.susceptible)[own].any()]
    if len(held) != 1:
        return start, not roles.susceptible.any()
    first, x = held[0], start.copy()
    home, axes = masks[first], description.axes_of(names[first])
    gains, moves = _moves_between(roles, first)
    later, people = (reachable(links, np.arange(len(names)) == first) for links in (gains, moves))
    sure = bool(roles.susceptible[home].all())
    for k, (name, own) in enumerate(roles.names.items()):
        if k == first or not later[k]:
            continue
        theirs = description.axes_of(name)
        shared = [axis for axis in axes if axis in theirs]
        if roles.carriers[own].any() and (roles.entering.entered & own).any():
            sure &= len(shared) == len(axes)  # or the susceptible have kinds, such as doses
        if gains[first, k]:
            sure &= theirs == axes and _keeps_labels(roles, own, home)
        if not start[own].any():
            continue
        # The recovered cannot be told from a count of recoveries, if they act on nothing.
        sure &= bool(people[k] and roles.acting[own & (start != 0)].all())
        if people[k]:
            letters = dict(zip(description.groups, ascii_letters, strict=False))
            ours, other, both = (
                "".join(letters[a] for a in each) for each in (axes, theirs, shared)
            )
            there = np.abs(start[home]).reshape(description.shape_of(axes)) + 1e-200
            moving = np.einsum(f"{other}->{both}", start[own].reshape(description.shape_of(theirs)))
            shares = moving / np.einsum(f"{ours}->{both}", there)
            x[home] += np.einsum(f"{ours},{both}->{ours}", there, shares).ravel()
            x[own] = 0.0
    return x, sure


def _moves_between(roles: Roles, susceptible: int) -> tuple[Mask, Mask]:
    """By whole states: which gain from which, and where the source loses at least as much."""
    products, masks, (without, amid) = roles.products, list(roles.names.values()), roles.even
    gains, moves = np.zeros((2, len(masks), len(masks)), dtype=bool)
    nobody = np.where(roles.carriers, 1e-30 * amid, without * ~roles.susceptible)
    # Summed over the groups that gain, travel and ageing cancel.
    rates, contact, calm = np.nan_to_num(
        [
            [products.backward(x, own.astype(float)) for own in masks]
            for x in (nobody, amid, without)
        ]
    )
    for k, own in enumerate(masks):
        found = (contact - calm if k == susceptible else rates)[:, own]
        rounding = 1e-9 * np.abs(found).max(axis=0)
        gains[:, k] = (found > rounding).any(axis=1)
        if k == susceptible:
            moves[:, k] = gains[:, k] & [roles.carriers[each].any() for each in masks]
            moves[:, k] &= (np.abs(found.sum(axis=0)) <= 1e3 * rounding).all()
            gains[:, k] |= (calm[:, own] > 1e-9 * np.abs(calm[:, own]).max()).any(axis=1)
        elif (found.sum(axis=0) <= rounding).all():
            moves[:, k] = gains[:, k]
            # Where some of the loss leaves the model, a gain may be shedding.
            if (found.sum(axis=0) < -rounding).any():
                moves[:, k] &= [_goes_on(roles, rates, masks, j) for j in range(len(masks))]
    return gains, moves


def _goes_on(roles: Roles, rates: Array, masks: list[Mask], state: int) -> bool:
    """A free pathogen only decays."""
    own = masks[state]
    return not roles.carriers[own].any() or bool((np.delete(rates, state, 0)[:, own] > 0).any())


def _keeps_labels(roles: Roles, source: Mask, target: Mask) -> bool:
    weights, x = irregular(len(source)), roles.even[0] * ~roles.susceptible + 1e-30 * roles.even[1]
    plain, weighed = (roles.slopes(x, np.where(source, v, 0.0))[target] for v in (1.0, weights))
    return np.allclose(plain * weights[source], weighed, 1e-9, 1e-12 * np.abs(plain).max())
