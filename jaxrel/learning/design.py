"""Choosing among the inputs that a solver could be called with."""

import numpy as np
from scipy.special import betaincinv

from jaxrel.external.answers import Answers
from jaxrel.learning.views import WIDTH
from jaxrel.runtime import key_stream

_MOST_COMPARED, _MOST_SPREAD = 400, 4096


def in_a_ball(seed: int, radius: float, inputs: int, dimension: int, around: np.ndarray | None = None) -> np.ndarray:
    """Return particles that fill a ball, in sd of the particles `around` or else of the prior.

    A few inputs see little of a long vector, so the ball grows until they reach that radius.
    """
    generator = np.random.default_rng(next(key_stream(seed, "design")))
    u = generator.normal(size=(dimension, WIDTH))
    if inputs < dimension:
        radius /= np.sqrt(betaincinv(inputs / 2, (dimension - inputs) / 2, 1 - 1 / WIDTH))
    u *= radius * np.minimum(1.5 * generator.random(WIDTH), 1) / np.linalg.norm(u, axis=0)
    if around is None:
        return u
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(around)))
    return around.mean(axis=1, keepdims=True) + axes * np.sqrt(np.maximum(variances, 0)) @ u


def spread_out(solver: Answers, candidates: np.ndarray, count: int) -> np.ndarray:
    """Take in turn the candidate that is farthest from all calls. The very first is the most central."""
    from scipy.spatial.distance import cdist

    candidates = _thinned(np.unique(candidates, axis=0), _MOST_SPREAD)
    made = np.reshape([call.inputs for call in solver.lessons], (-1, candidates.shape[1]))
    points = np.vstack([candidates, made])
    for column in points.T:
        if column.min() > 0 and _skew(np.log(column[: len(candidates)])) < _skew(column[: len(candidates)]):
            column[:] = np.log(column)
    points /= points[: len(candidates)].std(axis=0) + 1e-12 * np.abs(points).max(axis=0) + 1e-100
    points, others = points[: len(candidates)], points[len(candidates) :]
    chosen = [] if len(made) else [int(cdist(points, np.median(points, axis=0)[None]).argmin())]
    distances = cdist(points, others if len(made) else points[chosen]).min(axis=1)
    while len(chosen) < count and distances.max() > 0:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, cdist(points, points[chosen[-1:]])[:, 0])
    return candidates[chosen[:count]]


def most_telling(solver: Answers, doubtful: np.ndarray, count: int) -> np.ndarray:
    """Take in turn the candidate whose result would remove the most of the error at all the others."""
    from jaxrel.external.surrogate import given

    assert solver.surrogate is not None
    candidates, copies = np.unique(_thinned(doubtful, _MOST_COMPARED), axis=0, return_counts=True)
    covariance, chosen = solver.surrogate.covariance(candidates), list[int]()
    sds = np.sqrt(np.maximum(covariance.diagonal(), 1e-30))
    free = np.array([tuple(row) not in solver.ledger.known for row in candidates.tolist()])
    while len(chosen) < count and free.any():
        gains = covariance**2 @ (copies / sds) / np.maximum(covariance.diagonal(), 1e-30)
        chosen.append(best := int(np.where(free, gains, -1).argmax()))
        covariance, free[best] = given(covariance, best), False
    return candidates[chosen]


def at_random(solver: Answers, inputs: np.ndarray, count: int) -> np.ndarray:
    new = [row for row in np.unique(inputs, axis=0).tolist() if tuple(row) not in solver.ledger.known]
    return _thinned(np.reshape(new, (-1, inputs.shape[1])), count)


def surrounds(solver: Answers, inputs: np.ndarray) -> bool:
    """Tell whether the calls span the bulk of these inputs, or nearly so."""
    made = np.array([call.inputs for call in solver.lessons])
    low, high = np.quantile(inputs, [0.05, 0.95], axis=0)
    slack = 0.1 * np.ptp(made, axis=0) + 1e-9 * np.abs(high)
    return bool(np.all((low >= made.min(axis=0) - slack) & (high <= made.max(axis=0) + slack)))


def _thinned(rows: np.ndarray, most: int) -> np.ndarray:
    return rows[np.random.default_rng(len(rows)).permutation(len(rows))[:most]]


def _skew(values: np.ndarray) -> float:
    return abs(float(np.mean((values - values.mean()) ** 3) / (values.std() ** 3 + 1e-300)))
