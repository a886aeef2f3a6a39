"""The one description of a model. The layers above read a model through `dynamics_of`."""

# The pickles of 0.1.0 name it here.
from epicore._model.description import Quantity

__all__ = ["Quantity"]
