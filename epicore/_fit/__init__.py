"""Fit a model to case data, and forecast from the fit."""

from epicore._base.errors import FitWarning
from epicore._fit.backtest import Backtest
from epicore._fit.fitting import fit
from epicore._fit.forecast import Forecast
from epicore._fit.loading import load_fit
from epicore._fit.result import Fit

__all__ = ["Backtest", "Fit", "FitWarning", "Forecast", "fit", "load_fit"]
