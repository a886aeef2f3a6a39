"""Simulate epidemic and chronic-disease models, and compute the best way to intervene."""

from epicore import models
from epicore._analysis import *
from epicore._decision import *
from epicore._fit import *
from epicore._scenario import *
from epicore._uncertainty import *
from epicore._ensemble import Runs, simulate_many
from epicore._errors import (
    AccuracyWarning,
    ConvergenceWarning,
    EpicoreError,
    EpicoreWarning,
    InputError,
    SimulationError,
)
from epicore._kernels import VARIANT as variant
from epicore._model import Model
from epicore._own import Compartmental, Equations
from epicore._problem import Problem
from epicore._run import Run, simulate
from epicore._solution import Solution
from epicore._solve import solve
from epicore._solve_many import Solutions, solve_many

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Compartmental",
    "ConvergenceWarning",
    "EpicoreError",
    "EpicoreWarning",
    "Equations",
    "InputError",
    "Model",
    "Problem",
    "Run",
    "Runs",
    "SimulationError",
    "Solution",
    "Solutions",
    "models",
    "simulate",
    "simulate_many",
    "solve",
    "solve_many",
    "variant",
]
