"""How a model advances over one step, as far as the Python layer needs to know."""

from typing import NamedTuple


class Stepper(NamedTuple):
    """A stepper of the kernels. docs/kernels.md gives their contract."""

    nodes: tuple[float, ...]  # where in a step it evaluates the model, as shares of the step
    weights: tuple[float, ...]
    order: int  # the power of the step's length by which its error falls; 0 if it has none
    reading: float  # where in a step a function of time is read, to be held over that step
    carry: float  # the right-hand side is the change of the state, plus this share of the state

    @property
    def exact(self) -> bool:
        """A step is a unit of time, and cannot be divided."""
        return self.order == 0


RK4 = Stepper((0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6), 4, reading=0.5, carry=0.0)
MAP = Stepper((0.0,), (1.0,), 0, reading=0.0, carry=1.0)
