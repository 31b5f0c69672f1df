"""Pits at three spots, whose rates share a population, and which grow by one of two laws.

Given the law and the spread, the logarithms are jointly normal. So the exact answer is a quadrature in the spread.
"""

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

import jaxrel as rel

POWERS, NOISE, WALL = np.array([1.0, 0.8]), 0.15, 8.0
SPOTS, TIMES = np.tile([0, 1, 2], 3), np.repeat([2.0, 4.0, 8.0], 3)


def depth(p, t, spot):
    return p.rate[spot] * t ** jnp.asarray(POWERS)[p.law]


def model(chances=(0.7, 0.3)):
    prior = rel.Prior(
        typical=rel.Normal(mean=-1.5, sd=0.5),
        spread=rel.LogNormal(median=0.3, log_sd=0.45),
        log_rate=lambda p: rel.Normal(mean=p.typical, sd=p.spread, size=3),
        rate=lambda p: jnp.exp(p.log_rate),
        law=rel.Choice(chances),
    )
    return rel.Model(
        prior,
        covariates=["spot"],
        observe={"y": rel.observe.Normal(lambda p, t: jnp.log(depth(p, t, p.spot.astype(int))), sd=NOISE)},
        limit_states={"leak": lambda p, t: WALL - depth(p, t, 0)},
    )


def readings(power=0.88, seed=0):
    noise = NOISE * np.random.default_rng(seed).normal(size=TIMES.size)
    return {"time": TIMES, "spot": SPOTS, "y": np.array([-1.2, -1.7, -1.4])[SPOTS] + power * np.log(TIMES) + noise}


class Exact:
    """Each array has a row for each law and a column for each spread."""

    def __init__(self, data, chances=(0.7, 0.3)):
        z, design = np.linspace(-8, 8, 321), np.eye(4)[1 + np.asarray(data["spot"], int)]
        spreads = 0.3 * np.exp(0.45 * z)
        before = 0.25 + spreads[:, None, None] ** 2 * np.diag([0, 1, 1, 1])  # of typical and the log rates
        seen = design @ before @ design.T + NOISE**2 * np.eye(len(design))
        gain, misfit = before @ design.T @ np.linalg.inv(seen), data["y"] + 1.5 - np.outer(POWERS, np.log(data["time"]))
        logs = np.array([[stats.multivariate_normal(cov=c).logpdf(r) for c in seen] for r in misfit])
        logs += np.log(chances)[:, None] + stats.norm.logpdf(z) + np.log(z[1] - z[0])
        self.log_evidence = special.logsumexp(logs)
        self.weights = np.exp(logs - self.log_evidence)
        self.means = -1.5 + np.einsum("sij,kj->iks", gain, misfit)
        self.variances = np.einsum("sii->is", before - gain @ design @ before)[:, None]
        rates = np.exp(self.means[1:] + self.variances[1:] / 2)
        self.moments = {
            "typical": self._pooled(self.means[0], self.variances[0]),
            "log_rate": self._pooled(self.means[1:], self.variances[1:]),
            "rate": self._pooled(rates, rates**2 * np.expm1(self.variances[1:])),
            "spread": self._pooled(spreads, 0),
            "law": self._pooled(np.array([[0.0], [1.0]]), 0),
        }

    def _pooled(self, means, variances):
        mean = np.sum(self.weights * means, axis=(-2, -1))
        return mean, np.sqrt(np.sum(self.weights * ((means - mean[..., None, None]) ** 2 + variances), axis=(-2, -1)))

    def pf(self, t):
        excess = self.means[1] + POWERS[:, None] * np.log(t) - np.log(WALL)
        return np.sum(self.weights * special.ndtr(excess / np.sqrt(self.variances[1])))

    def time_of(self, pf):
        return optimize.brentq(lambda t: self.pf(t) - pf, 1, 1e3)
