"""Noticing readings that, taken together, contradict the prior, though none need be an outlier.

In standard normal space the prior's variance of 1 splits into the posterior's variance and that of the
posterior's mean over all records that the model could give. A mean beyond that was not to be expected.
"""

import numpy as np
from jax import Array
from scipy import special

from jaxrel.posterior.backend import Problem
from jaxrel.posterior.history import flat_names

_FALSE_ALARMS = 2e-3  # for single unknowns, and again for their combinations
_LEAST_VARIANCE = 0.5  # of the mean; a smaller one is not told well by one posterior
_DRAWS = 400
_NAMED = 3


def prior_warnings(problem: Problem, u: Array, log_weights: Array | None) -> list[str]:
    """Name the unknowns that the readings have moved further than the prior allows."""
    prior = problem._likelihood.prior if problem._repairs else problem.model.prior.map
    if not len(problem.readings) or not prior.dimension:
        return []
    draws = np.asarray(u)[: prior.dimension, representatives(u.shape[1], log_weights, _DRAWS)].astype(np.float64)
    scores = np.vstack(list(prior.scores(draws).values()))
    shifts, alone = scores.mean(axis=1), _standardised(scores)
    mean = draws.mean(axis=1)
    direction = mean / max(np.linalg.norm(mean), 1e-300)
    together = _standardised(np.einsum("i,in->n", direction, draws)[None])[0]
    singly = alone.max() > -special.ndtri(_FALSE_ALARMS / len(alone) / 2)
    if not singly and together**2 <= special.chdtri(len(mean), _FALSE_ALARMS):
        return []
    names, farthest = flat_names(prior.layout), np.argsort(-alone)[:_NAMED]
    moves = ", ".join(f"{names[i]} by {shifts[i]:+.1f}" for i in farthest if alone[i] > alone.max() / 2)
    return [
        f"{problem.readings.name_rows(range(len(problem.readings)))}: the readings contradict the prior. In prior sd, "
        f"they move {moves}{'' if singly else ', which the prior does not allow together'}. The result is a "
        "compromise that neither supports. Check the units of the readings and their times, or widen the prior."
    ]


def representatives(count: int, log_weights: Array | None, wanted: int) -> np.ndarray:
    """Return the indices of a few particles that stand for all with equal weights."""
    given = np.zeros(count) if log_weights is None else np.asarray(log_weights, np.float64)
    running = np.cumsum(np.exp(given - given.max()))
    return np.searchsorted(running, (np.arange(wanted) + 0.5) / wanted * running[-1])


def _standardised(draws: np.ndarray) -> np.ndarray:
    return np.abs(draws.mean(axis=1)) / np.sqrt(np.maximum(1 - draws.var(axis=1), _LEAST_VARIANCE))
