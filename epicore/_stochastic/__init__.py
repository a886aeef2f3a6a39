"""Stochastic runs of a model's flows, and what people ask of them."""

from epicore._stochastic.estimates import Distribution, Probability
from epicore._stochastic.result import StochasticRuns
from epicore._stochastic.simulating import simulate_stochastic

__all__ = ["Distribution", "Probability", "StochasticRuns", "simulate_stochastic"]
