"""A normal population of assets, from the mean and covariance of each asset's own posterior. It runs on the host.

Each asset's coordinates are N(centre, Σ). Its likelihood is replaced by the normal one that gives the same two
moments, as in expectation propagation. Those are all that a normal population takes from an asset, so the result
is right once the posteriors were made under the population itself; `Teacher` repeats until they were.

Σ has the prior of Huang and Wand, whose sds are half-t: unlike a plain inverse Wishart, it lets a population be far
narrower than the model's prior. Before any asset is seen, the predictive law has that prior's mean and covariance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_DF = 4
_CENTRE_VARIANCE = 0.5
_SCALE_VARIANCE = (1 - _CENTRE_VARIANCE) * (_DF - 2) / (2 * _DF)
_SWEEPS, _WARM_UP = 500, 60
_REACH = 9.0  # times the variance under which the posteriors were made; beyond it they tell little


class Law(NamedTuple):
    centre: np.ndarray
    root: np.ndarray  # the Cholesky factor of the covariance

    @property
    def precision(self) -> np.ndarray:
        return np.linalg.inv(self.root @ self.root.T)


class Evidence(NamedTuple):
    """Each asset's log-likelihood, as pull · x − x · precision · x / 2. The precision need not be positive."""

    pull: np.ndarray
    precision: np.ndarray


def evidence_of(means: np.ndarray, covariances: np.ndarray, interim: Law) -> Evidence:
    """Divide normal posteriors by the prior that they were made under."""
    precision = _mapped(covariances, lambda x: 1 / np.maximum(x, 1e-12))
    pull = np.einsum("...ij,...j->...i", precision, means) - interim.precision @ interim.centre
    return Evidence(pull, precision - interim.precision)


def predictive(evidence: Evidence, interim: Law, generator: np.random.Generator) -> Law:
    """Return the law of a new asset, with the doubt about the centre and Σ, by Gibbs sampling."""
    unwhiten, size = np.linalg.inv(interim.root), len(interim.centre)
    evidence, law, centres, covariances = _concave(evidence, interim), interim, [], []
    for _ in range(_SWEEPS):
        x = _normal(evidence.pull + law.precision @ law.centre, evidence.precision + law.precision, generator)
        centre, covariance, scales = _given_assets(x, law, generator)
        centre, stretch = _given_deviations(evidence, (x - centre) / scales, scales, generator)
        variances, modes = np.linalg.eigh(unwhiten @ (covariance * np.outer(stretch, stretch)) @ unwhiten.T)
        half = interim.root @ modes * np.sqrt(np.clip(variances, 1e-10, _REACH))
        law = Law(centre, np.linalg.cholesky(half @ half.T))
        centres.append(centre)
        covariances.append(half @ half.T)
    spread = np.mean(covariances[_WARM_UP:], axis=0) + np.cov(np.transpose(centres[_WARM_UP:])).reshape(size, size)
    return Law(np.mean(centres[_WARM_UP:], axis=0), np.linalg.cholesky(spread))


def _concave(evidence: Evidence, interim: Law) -> Evidence:
    """Take away the negative precisions, under which a wide population would have no posterior.

    Most are sampling noise, so the positive ones are shrunk until the fleet's posterior variance is what it was.
    Each posterior mean stays.
    """
    root, unwhiten = interim.root, np.linalg.inv(interim.root)
    white = root.T @ evidence.precision @ root
    removed = _mapped(white, lambda x: 1 - 1 / np.maximum(1 + x, 1e-3))
    kept = _mapped(removed, lambda x: np.maximum(x, 0)).sum(axis=0) + 1e-9 * np.eye(len(root))
    half, inverse = _mapped(kept, np.sqrt), _mapped(kept, lambda x: x**-0.5)
    shrink = inverse @ _mapped(half @ removed.sum(axis=0) @ half, lambda x: np.sqrt(np.maximum(x, 0))) @ inverse
    precision = unwhiten.T @ shrink @ _mapped(white, lambda x: np.maximum(x, 0)) @ shrink @ unwhiten
    prior_pull = interim.precision @ interim.centre
    means = np.linalg.solve(evidence.precision + interim.precision, (evidence.pull + prior_pull)[..., None])
    return Evidence(((precision + interim.precision) @ means)[..., 0] - prior_pull, precision)


def _mapped(matrices: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Apply a function to the eigenvalues of symmetric matrices."""
    values, axes = np.linalg.eigh(matrices)
    return (axes * function(values)[..., None, :]) @ np.swapaxes(axes, -1, -2)


def _given_assets(x: np.ndarray, last: Law, generator: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Draw the centre, Σ and the scales of Σ's prior. This mixes well where the readings say much."""
    (count, size), precision = x.shape, last.precision
    centre = _normal(precision @ x.sum(axis=0), count * precision + np.eye(size) / _CENTRE_VARIANCE, generator)
    squares = generator.gamma((_DF + size) / 2, 1 / (_DF * np.diag(precision) + 1 / (2 * _SCALE_VARIANCE)))
    scatter = np.einsum("ai,aj->ij", x - centre, x - centre) + np.diag(2 * _DF * squares)
    bartlett = np.tril(generator.normal(size=(size, size)), -1)  # the factor of a Wishart matrix
    bartlett += np.diag(np.sqrt(generator.chisquare(_DF + size - 1 + count - np.arange(size))))
    half = np.linalg.cholesky(scatter) @ np.linalg.inv(bartlett).T
    return centre, half @ half.T, np.sqrt(squares)


def _given_deviations(
    evidence: Evidence, z: np.ndarray, scales: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the centre and the scales anew, with x = centre + scales · z. This mixes well where readings say little."""
    size, mixed = len(scales), np.einsum("aij,aj->ij", evidence.precision, z)
    both = np.einsum("aij,aij->ij", evidence.precision, z[:, :, None] * z[:, None])
    precision = np.block([[evidence.precision.sum(axis=0), mixed], [mixed.T, both]])
    pull = np.append(evidence.pull.sum(axis=0), np.sum(evidence.pull * z, axis=0))
    drawn = _normal(pull, precision + np.diag(1 / np.repeat([_CENTRE_VARIANCE, _SCALE_VARIANCE], size)), generator)
    return drawn[:size], drawn[size:] / scales


def _normal(pull: np.ndarray, precision: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    noise = np.linalg.cholesky(precision) @ generator.normal(size=(*pull.shape, 1))
    return np.linalg.solve(precision, pull[..., None] + noise)[..., 0]
