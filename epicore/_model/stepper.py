"""How a model advances over one step, as far as the Python layer needs to know."""

from typing import NamedTuple

from epicore._kernels import core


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


def _stepper(name: str, reading: float, carry: float) -> Stepper:
    tableau = core.STEPPERS[name]
    return Stepper(tableau["nodes"], tableau["weights"], tableau["order"], reading, carry)


RK4 = _stepper("rk4", reading=0.5, carry=0.0)
MAP = _stepper("map", reading=0.0, carry=1.0)
