"""Formulas for R0 and the equilibria, which spare the analyses their matrices and searches."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from epicore._base.checks import Array
from epicore._model.description import Description


class ClosedForms:
    """A built-in model overrides those of the last five methods that it has a formula for.

    Where one is missing, or is not finite at some parameters, the analyses work from the
    description. `offspring` and `naive_susceptibility` must take complex numbers, by which they
    are differentiated.
    """

    def __init__(self, description: Description) -> None:
        self.description = description

    def symbols(self, params: Any, u: Any) -> SimpleNamespace:
        """Packed parameters and controls by name, over any leading axes."""
        named = {name: u[..., j][()] for j, name in enumerate(self.description.controls)}
        for name, slot in self.description.slots.items():
            if slot.shape:
                shape = params.shape[:-1] + slot.shape
                named[name] = params[..., slot.start : slot.stop].reshape(shape)
            else:
                named[name] = params[..., slot.start][()]
        return SimpleNamespace(**named)

    def r0_parts(self, params: Any, u: Any) -> dict[str, Any] | None:
        p = self.symbols(params, u)
        self.require_r0(p)
        if (offspring := self.offspring(p)) is None:
            return None
        susceptibility = self.naive_susceptibility(p)
        return {name: susceptibility * part for name, part in offspring.items()}

    def effective_r(self, params: Array, u: Array, x: Array) -> Array | None:
        p = self.symbols(params, u)
        if (offspring := self.offspring(p)) is None:
            return None
        result: Array = self.susceptibility(p, x) * sum(offspring.values())
        return result if np.isfinite(result).all() else None

    def steady_states(self, params: Array, u: Array, start: Array) -> Array | None:
        if (states := self.equilibria(self.symbols(params, u), start)) is None:
            return None
        x = np.array(states, dtype=np.float64) + 0.0
        return x if ((x >= 0) & (x < np.inf)).all() else None

    def offspring(self, p: SimpleNamespace) -> dict[str, Any] | None:
        """The infections that one case causes while in each state, at a susceptibility of 1."""
        return None

    def susceptibility(self, p: SimpleNamespace, x: Array) -> Any:
        """The factor on `offspring` at the states `x`, shape (..., states)."""
        raise NotImplementedError

    def naive_susceptibility(self, p: SimpleNamespace) -> Any:
        """The same factor at the disease-free state."""
        raise NotImplementedError

    def require_r0(self, p: SimpleNamespace) -> None:
        """Raise an InputError that says why, if there is no R0."""

    def equilibria(self, p: SimpleNamespace, start: Array) -> list[Any] | None:
        """Every non-negative equilibrium, with cumulative states at their start."""
        return None
