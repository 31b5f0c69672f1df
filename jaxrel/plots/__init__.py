"""Plots. Each takes Matplotlib axes as `ax`, or makes its own, and returns them."""

from jaxrel.plots.parameters import health, history, marginal, pairs
from jaxrel.plots.past import smoothed
from jaxrel.plots.readings import forecast
from jaxrel.plots.reliability import importance, life, risk

__all__ = ["forecast", "health", "history", "importance", "life", "marginal", "pairs", "risk", "smoothed"]
