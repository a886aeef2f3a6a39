"""Single terms of the true adjoint equations, to set beside printed ones."""

from typing import Any

from epicore._model.model import Model


def coefficient(model: Model, of: str, equation: str, x: Any, u: Any = None) -> float:
    """The factor on the costate `of` in the rate of change of the costate `equation`."""
    return float(-model.jacobian(x, u)[model.states.index(of), model.states.index(equation)])
