"""Noticing readings that, taken together, contradict the prior, though none need be an outlier.

In standard normal space the prior's variance of 1 splits into the posterior's variance and that of the
posterior's mean over all records that the model could give. A mean beyond that was not to be expected.
"""

import functools
from typing import Any

import numpy as np
from jax import Array
from scipy import special

from jaxrel.drivers import on_device
from jaxrel.errors import CodedWarning
from jaxrel.model.repair_log import bind_repairs
from jaxrel.posterior.problem import BoundProblem
from jaxrel.priors.layout import flat_names
from jaxrel.priors.prior import map_of
from jaxrel.sampling.resampling import representatives
from jaxrel.sampling.weights import weights_of
from jaxrel.tables.readings import name_rows

_FALSE_ALARMS = 2e-3  # for single unknowns, and again for their combinations
_LEAST_VARIANCE = 0.5  # of the mean; a smaller one is not told well by one posterior
_DRAWS = 400
_NAMED = 3


def prior_warnings(problem: BoundProblem, u: Array, log_weights: Array | None) -> list[CodedWarning]:
    """Name the unknowns that the readings have moved further than the prior allows."""
    prior = map_of(bind_repairs(problem.model, problem.repairs)[0])  # without the noise of a path
    if on_device() or not len(problem.readings) or not prior.dimension:
        return []
    points, weights = np.asarray(u)[: prior.dimension], weights_of(log_weights, u.shape[1])
    mean = np.einsum("in,n->i", points, weights)
    shifts = np.hstack(list(prior.scores(mean).values()))
    single_limit, joint_limit = _limits(len(mean))
    if max((shifts**2).max() / single_limit**2, mean @ mean / joint_limit) <= _LEAST_VARIANCE:
        return []  # whatever the variances are
    draws = points[:, representatives(weights, _DRAWS)].astype(np.float64)
    alone = _standardised(shifts, np.vstack(list(prior.scores(draws).values())))
    length = np.linalg.norm(mean)
    together = _standardised(length, np.einsum("i,in->n", mean / length, draws))
    singly = alone.max() > single_limit
    if not singly and together**2 <= joint_limit:
        return []
    names, farthest = flat_names(prior.layout), np.argsort(-alone)[:_NAMED]
    moves = ", ".join(f"{names[i]} by {shifts[i]:+.1f}" for i in farthest if alone[i] > alone.max() / 2)
    return [
        CodedWarning(
            "prior-conflict",
            f"{name_rows(problem.readings, range(len(problem.readings)))}: the readings contradict the prior. In prior "
            f"sd, they move {moves}{'' if singly else ', which the prior does not allow together'}. The result is a "
            "compromise that neither supports. Check the units of the readings and their times, or widen the prior.",
        )
    ]


@functools.cache
def _limits(dimension: int) -> tuple[float, float]:
    """Return the largest usual shift of one unknown, and the largest squared shift of all."""
    return -special.ndtri(_FALSE_ALARMS / dimension / 2), special.chdtri(dimension, _FALSE_ALARMS)


def _standardised(shift: Any, draws: np.ndarray) -> Any:
    return np.abs(shift) / np.sqrt(np.maximum(1 - draws.var(axis=-1), _LEAST_VARIANCE))
