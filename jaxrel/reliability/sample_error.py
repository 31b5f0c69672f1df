"""How far a share of weighted, dependent samples can be trusted.

Copies of one particle and draws of one chain are not independent, so the binomial formula is too
hopeful. Relatives lie side by side, however, so the scatter between stretches of the sample shows
the true error. That gives an effective size, which goes into an exact binomial interval
(the method of Korn and Graubard for surveys). It also bounds a share of 0 or 1.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from jax import Array
from scipy.special import ndtri, stdtrit

from jaxrel.reliability.point import Point, from_count
from jaxrel.sampling.quantiles import weighted_quantile
from jaxrel.sampling.weights import effective_distinct

STRETCHES = 64


@dataclass(frozen=True, eq=False)
class Sample:
    u: np.ndarray
    weights: np.ndarray
    independent: bool = False  # known to be so, with equal weights
    efficiency: float | None = None  # the size over that of the weights alone, where it was measured beforehand
    resident: Array | None = None  # `u` as it lies on a GPU

    @property
    def whole(self) -> Array | np.ndarray:
        """The particles for a kernel that takes them all, with no copy to the device."""
        return self.u if self.resident is None else self.resident

    def given(self, condition: np.ndarray) -> "Sample":
        kept = condition & (self.weights > 0)
        return replace(self, u=self.u[:, kept], weights=self.weights[kept] / self.weights[kept].sum(), resident=None)

    @functools.cached_property
    def size(self) -> float:
        """The number of independent draws that would tell as much."""
        if self.independent:
            return float(self.weights.size)
        if self.efficiency is not None:
            return max(float(self.efficiency / np.sum(self.weights**2)), 1.0)
        distinct = effective_distinct(self.u, self.weights)
        seen = 1 / max(sum(map(self._inverse_size, self.u)) / len(self.u), 1e-300)
        # The stretches' own scatter is noisy, and counts only where it is clearly larger.
        return float(seen if seen < distinct / 1.6 else distinct)

    def share(self, hits: np.ndarray) -> Point:
        """Return the weight of the hits, with its 95 % interval. A chance of a hit is no surer than a hit."""
        inside, outside = np.sum(self.weights * hits), np.sum(self.weights * (1 - hits))
        size = self.size
        if inside > 0 and outside > 0 and not self.independent:
            widening = (stdtrit(min(STRETCHES, hits.size) - 1, 0.975) / ndtri(0.975)) ** 2
            size = 1 / max(1 / size, widening * self._inverse_size(hits))
        return from_count(float(inside / (inside + outside)), size)

    def mean_share(self, shares: np.ndarray, trials: int) -> Point:
        """Like `share`, where each sample has had several trials and has hit in a share of them."""
        value = float(np.clip(np.sum(self.weights * shares), 0, 1))
        if np.ptp(shares[self.weights > 0]) == 0:  # more trials say nothing of the states that were never drawn
            return from_count(float(shares[self.weights.argmax()]), self.size)
        widening = (stdtrit(min(STRETCHES, shares.size) - 1, 0.975) / ndtri(0.975)) ** 2
        spread = np.sum(self.weights * (shares - value) ** 2)
        lasting = min(self._spread_of_states(shares, value, trials), spread)
        # The trials' own luck averages out over all the samples, however few distinct states they stand for.
        expected = lasting / self.size + (spread - lasting) * np.sum(self.weights**2)
        variance = max(expected, widening * spread * self._inverse_size(shares))
        return from_count(value, value * (1 - value) / variance if variance else self.size)

    def _spread_of_states(self, shares: np.ndarray, value: float, trials: int) -> float:
        """Return a high estimate of how much the samples' true shares vary, from pairs of hits by one sample."""
        if trials < 2:
            return np.inf
        pairs = shares * (shares * trials - 1) / (trials - 1) - value**2
        mean = np.sum(self.weights * pairs)
        unseen = 6 * self.weights.max() / (trials * (trials - 1))  # three pairs, where there may be none
        return float(max(mean, 0) + 2 * np.sqrt(np.sum(self.weights**2 * (pairs - mean) ** 2)) + unseen)

    def _inverse_size(self, values: np.ndarray) -> float:
        """Return the variance of the values' mean over the variance of one value."""
        stretches = min(STRETCHES, values.size)
        centred = values - np.sum(self.weights * values)
        spread = np.sum(self.weights * centred**2)
        if stretches < 2 or spread == 0:
            return 1.0
        sums = np.add.reduceat(self.weights * centred, np.arange(stretches) * values.size // stretches)
        return float(stretches / (stretches - 1) * np.sum(sums**2) / spread)


def differ(first: Sample, second: Sample) -> bool:
    """Tell whether two samples have different marginals, beyond chance, by the first's shares below quantiles."""
    levels = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
    scarcity = 1 / first.size + 1 / second.size
    allowed = 5 * np.sqrt(levels * (1 - levels) * scarcity) + 5 * scarcity
    for own, other in zip(first.u, second.u, strict=True):
        shares = [first.weights[own <= bound].sum() for bound in weighted_quantile(other, second.weights, levels)]
        if np.any(np.abs(shares - levels) > allowed):
            return True
    return False
