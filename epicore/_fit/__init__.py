"""Fit a model to case data."""

from epicore._fit.fitting import fit
from epicore._fit.result import Fit, FitWarning

__all__ = ["Fit", "FitWarning", "fit"]
