"""The errors and warnings that epicore raises."""

import sys
import warnings
from types import FrameType


class EpicoreError(Exception):
    """The base of every error that epicore raises."""

    __module__ = "epicore"


class InputError(EpicoreError, ValueError):
    """An argument, a formula or a file breaks a rule."""

    __module__ = "epicore"


class UnknownName(InputError, KeyError):
    """Also a KeyError, so that `in` and `get` work on our mappings."""

    __module__ = "epicore._errors"  # its name in pickles, which `compat` keeps

    def __str__(self) -> str:
        return str(self.args[0])


class SimulationError(EpicoreError):
    """A run turned negative or non-finite."""

    __module__ = "epicore"


class EpicoreWarning(UserWarning):
    """The base of every warning that epicore gives."""

    __module__ = "epicore"


class ConvergenceWarning(EpicoreWarning):
    """A solve stopped short of an optimum, or of its constraints."""

    __module__ = "epicore"


class AccuracyWarning(EpicoreWarning):
    """The steps are too long for what happens within them."""

    __module__ = "epicore"


class FitWarning(EpicoreWarning):
    """The data do not determine an estimate, one lies on a bound, or the fit misses the data."""

    __module__ = "epicore"


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("epicore."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
