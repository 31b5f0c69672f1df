"""Equally weighted draws from a posterior, for plots and export."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrel.runtime import key_stream
from jaxrel.sampling.resampling import representatives

if TYPE_CHECKING:
    from jaxrel.posterior.posterior import Posterior


def equally_weighted(posterior: "Posterior", count: int) -> np.ndarray:
    """Resample in a random order that keeps copies side by side, so that they show as autocorrelation."""
    generator = np.random.default_rng(next(key_stream(posterior._problem.seed, "export")))
    family = np.unique(posterior._values, axis=1, return_inverse=True)[1].ravel()
    order = np.argsort(generator.permutation(family.size)[family], kind="stable")
    return order[representatives(posterior.weights[order], count, generator.random())]
