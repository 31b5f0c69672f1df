"""The peak of a random response: ensembles of paths, level crossings and extreme-value laws."""

from jaxrel.extremes.conditional import conditional_means
from jaxrel.extremes.ensemble import Ensemble, simulate_paths
from jaxrel.extremes.family import hasofer_wang
from jaxrel.extremes.maxima import fit_maxima

__all__ = ["Ensemble", "conditional_means", "fit_maxima", "hasofer_wang", "simulate_paths"]
