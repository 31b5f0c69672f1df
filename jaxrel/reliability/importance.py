"""Importance sampling of an event's mass, from a proposal that is refitted until its weights are healthy."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtrit

from jaxrel.model.limit_state import has_failed
from jaxrel.reliability.meter import Event
from jaxrel.reliability.population import Population, pool, settle
from jaxrel.runtime import Keys
from jaxrel.sampling.mixing import draw_proposals, fit_mixture, tail_df
from jaxrel.sampling.mixture import Mixture, joined, log_ratio, widened

_DRAWS = 32_000  # at first, in batches that are independent of each other
_FEWEST_BATCHES = 6
_ATTEMPTS = 5
_DEFENCE = 0.08  # of the draws come from the widened posterior, in case a region was missed
_LEAST_ESS = 0.03  # as a share of the draws
_HEAVIEST = 0.01  # the largest share of a sum that one draw may carry


@dataclass
class Integral:
    """Sums of weights over independent batches of draws, for each of an event's times."""

    event: Event
    proposal: Mixture
    count: int
    shift: float  # taken off every log weight, to keep the sums in range
    batches: list[Population] = field(default_factory=list)  # only the first ones, in case of a refit
    sums: list[np.ndarray] = field(default_factory=list)  # a batch's sum, sum of squares, largest, and sum where NaN
    trusted: bool = False

    def add_batch(self, keys: Keys, keep: bool = False) -> None:
        u, meter = draw_proposals(next(keys), self.proposal, self.count), self.event.meter
        g = meter.margins(u, self.event.times) if self.event.times else np.zeros((1, self.count))
        failed = has_failed(g)
        log_factor = np.where(failed.any(axis=0), meter.log_likelihood(u), -np.inf)
        weights = np.exp(np.minimum(self._log_weights(u, log_factor), 300))
        parts = failed * weights
        nan = np.sum(parts, axis=1, where=np.isnan(g))
        self.sums.append(np.array([parts.sum(axis=1), np.sum(parts**2, axis=1), parts.max(axis=1), nan]))
        if keep:
            inside = weights > 0
            points = np.asarray(u, np.float64)[:, inside]
            self.batches.append(Population(points, log_factor[inside], weights[inside], 0.0))

    @property
    def draws(self) -> int:
        return self.count * len(self.sums)

    @property
    def log_mass(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self._total(0) / self.draws) + self.shift

    @property
    def cov(self) -> np.ndarray:
        """Return the relative standard error: by formula or by the batches' scatter, whichever is larger.

        The formula ignores that the draws are evenly spread, which leaves a reserve for skewed weights.
        """
        batches, total = len(self.sums), np.maximum(self._total(0), 1e-150)
        scatter = np.std([batch[0] for batch in self.sums], axis=0, ddof=1) * math.sqrt(batches) / total
        formula = np.sqrt(np.maximum(1 / np.maximum(self.ess, 1e-9) - 1 / self.draws, 0))
        return np.maximum(formula, scatter * stdtrit(batches - 1, 0.975) / 1.96)

    @property
    def ess(self) -> np.ndarray:
        return self._total(0) ** 2 / np.maximum(self._total(1), 1e-300)

    @property
    def nan_share(self) -> np.ndarray:
        return self._total(3) / np.maximum(self._total(0), 1e-300)

    @property
    def healthy(self) -> np.ndarray:
        """Tell for which times the weights have no heavy tail."""
        heaviest = np.max([batch[2] for batch in self.sums], axis=0)
        return (self.ess > _LEAST_ESS * self.draws) & (heaviest < max(_HEAVIEST, 100 / self.draws) * self._total(0))

    def population(self) -> Population:
        """Return the kept draws, which stand for the whole event."""
        mean = sum(batch.weights.sum() for batch in self.batches) / (self.count * len(self.batches))
        return pool(self.batches, [1.0] * len(self.batches), math.log(mean) + self.shift)

    def covers(self, population: Population) -> bool:
        """Tell whether the weights are healthy, both among the draws and at particles found another way."""
        if not any(batch.weights.size for batch in self.batches):
            return False
        own, (u, log_factor) = self.population(), population.resampled(np.zeros(2, np.uint32), self.count)
        excess = np.exp(np.minimum(self._log_weights(u, log_factor) + self.shift - own.log_mass, 300))
        least = max(_LEAST_ESS, own.ess / self.draws / 3)
        return (
            own.ess > _LEAST_ESS * self.draws
            and 1 / excess.mean() > least
            and own.weights.max() < max(_HEAVIEST, 100 / self.draws)
        )

    def _log_weights(self, u: object, log_factor: np.ndarray) -> np.ndarray:
        df = tail_df(self.proposal.means.shape[1])
        return log_factor + np.asarray(log_ratio(self.proposal, u, df), np.float64) - self.shift

    def _total(self, kind: int) -> np.ndarray:
        return np.sum([batch[kind] for batch in self.sums], axis=0)


def integrate(keys: Keys, population: Population, event: Event, bulk: Mixture | None, count: int) -> Integral:
    """Integrate over the event that `population` stands for. The result says whether it can be trusted."""
    for attempt in range(_ATTEMPTS):
        cloud = population.resampled(next(keys), count)
        proposal, _ = fit_mixture(cloud, event.target, components=8)
        if bulk is not None:
            proposal = joined(proposal, widened(bulk, math.sqrt(1 + 12 / len(cloud.u))), _DEFENCE)
        shift = np.median(cloud.log_factor + np.asarray(log_ratio(proposal, cloud.u, tail_df(len(cloud.u)))))
        integral = Integral(event, proposal, count, float(shift))
        for _ in range(max(_FEWEST_BATCHES, min(_DRAWS // count, 8))):
            integral.add_batch(keys, keep=True)
        integral.trusted = integral.covers(population)
        if integral.trusted or attempt == _ATTEMPTS - 1:
            break
        if any(batch.weights.size for batch in integral.batches):
            # Heavy weights mark mass that the population lacks, so those draws join it.
            population = pool([population, integral.population()], [0.7, 0.3], population.log_mass)
        population = settle(keys, population, event.target, count)
    return integral
