"""A normal population of assets, from samples of each asset's own posterior. It runs on the host.

Each asset's coordinates are N(centre, Σ). A Gibbs sampler draws the assets' coordinates by reweighting their
samples, then the centre and Σ. Σ has the prior of Huang and Wand, whose sds are half-t: unlike a plain inverse
Wishart, it lets a population be far narrower than the model's prior. Before any asset is seen, the
predictive law has the mean and the covariance of the model's prior.
"""

from typing import NamedTuple

import numpy as np

_DF = 4
_CENTRE_VARIANCE = 0.5
_SCALE_SQUARED = (1 - _CENTRE_VARIANCE) * (_DF - 2) / _DF
_SWEEPS, _WARM_UP = 600, 150
_TRIES = 16  # samples of each asset that a sweep chooses among
_CHECKS = 8


class Law(NamedTuple):
    centre: np.ndarray
    root: np.ndarray  # the Cholesky factor of the covariance

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Up to a constant. The coordinates are on the last axis."""
        white = np.einsum("ij,...j->...i", np.linalg.inv(self.root), x - self.centre)
        return -np.einsum("...i,...i->...", white, white) / 2


class Population(NamedTuple):
    predictive: Law  # of a new asset, with the doubt about the centre and Σ
    overlap: float  # the effective share of a typical asset's samples under the population


def learn(samples: np.ndarray, interim: Law, generator: np.random.Generator) -> Population:
    """`samples` are by asset, draw and coordinate, and come from posteriors under the prior `interim`."""
    count, draws, size = samples.shape
    assets, log_interim = np.arange(count)[:, None], interim.log_density(samples)
    law, held = interim, generator.integers(draws, size=count)
    centres, covariances, overlaps = [], [], []
    for sweep in range(_SWEEPS):
        # Choosing among a few samples and the one held leaves the same law as choosing among all.
        tries = np.column_stack([held, generator.integers(draws, size=(count, _TRIES))])
        fitness = law.log_density(samples[assets, tries]) - log_interim[assets, tries]
        held = tries[assets[:, 0], np.argmax(fitness + generator.gumbel(size=tries.shape), axis=1)]
        law = _next_law(samples[assets[:, 0], held], law, generator)
        if sweep >= _WARM_UP:
            centres.append(law.centre)
            covariances.append(law.root @ law.root.T)
            if sweep % ((_SWEEPS - _WARM_UP) // _CHECKS) == 0:
                overlaps.append(_overlap(law.log_density(samples) - log_interim))
    covariance = np.mean(covariances, axis=0) + np.cov(np.transpose(centres)).reshape(size, size)
    return Population(Law(np.mean(centres, axis=0), np.linalg.cholesky(covariance)), float(np.median(overlaps)))


def _next_law(x: np.ndarray, last: Law, generator: np.random.Generator) -> Law:
    count, size = x.shape
    precision = np.linalg.inv(last.root @ last.root.T)
    doubt = np.linalg.inv(count * precision + np.eye(size) / _CENTRE_VARIANCE)
    centre = doubt @ precision @ x.sum(axis=0) + np.linalg.cholesky(doubt) @ generator.normal(size=size)
    scales = generator.gamma((_DF + size) / 2, 1 / (_DF * np.diag(precision) + 1 / _SCALE_SQUARED))
    scatter = np.einsum("ni,nj->ij", x - centre, x - centre) + np.diag(2 * _DF * scales)
    # Bartlett's factor of a Wishart matrix.
    bartlett = np.tril(generator.normal(size=(size, size)), -1)
    bartlett += np.diag(np.sqrt(generator.chisquare(_DF + size - 1 + count - np.arange(size))))
    half = np.linalg.cholesky(scatter) @ np.linalg.inv(bartlett).T
    return Law(centre, np.linalg.cholesky(half @ half.T))


def _overlap(log_weights: np.ndarray) -> float:
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    return float(np.median(weights.sum(axis=1) ** 2 / np.sum(weights**2, axis=1)) / weights.shape[1])
