"""The derivatives of R0 by all parameters at once, by eigenvectors and the adjoint."""

import numpy as np

from epicore._analysis.entering import Entering
from epicore._analysis.krylov import reach, solve
from epicore._analysis.next_generation import Mode
from epicore._analysis.products import Products
from epicore._analysis.system import System
from epicore._base.checks import Array


def gradient(system: System, mode: Mode) -> Array:
    """It holds where R0 is smooth, and the disease-free state keeps its totals.

    With w (F - R0 V) = 0 = (F - R0 V) v, the change in R0 is R0 w (dF - R0 dV) v / (w F v), and V
    is F less the Jacobian.
    """
    r0, x, carriers, acting, worth, present, shares, _ = mode
    worth = worth * r0 / shares.sum()
    weights = Entering(system, carriers).weights((1 - r0) * worth)
    by_state, by_params = Products(system, carriers).mixed(x, present, r0 * worth, weights)
    moving = acting & ~carriers
    if system.at is not None or not moving.any():
        return by_params
    products = Products(system, moving)
    # The shares of a growing population are at rest in a frame that grows with it.
    growth = products.values(x).sum() / (x[moving].sum() or 1.0)

    def pulled(w: Array) -> Array:
        return products.backward(x, w) - float(growth) * w

    # The first solve takes out what only a change in a conserved total could bring about.
    side = np.where(moving, by_state, 0.0)
    rounding = 1e-13 * (reach(pulled, side) + system.carry * float(np.linalg.norm(side)))
    free = solve(pulled, pulled(side), 1e-12, rounding)
    adjoint = None if free is None else solve(pulled, free, 1e-9)
    return by_params if adjoint is None else by_params - products.by_params(x, adjoint)
