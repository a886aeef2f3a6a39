"""Draws of uncertain inputs, and how much each matters."""

from epicore._uncertainty.correlation import Correlations, prcc
from epicore._uncertainty.outcomes import evaluate_many
from epicore._uncertainty.sampling import draws
from epicore._uncertainty.sobol import SobolIndices, sobol_indices

__all__ = ["Correlations", "SobolIndices", "draws", "evaluate_many", "prcc", "sobol_indices"]
