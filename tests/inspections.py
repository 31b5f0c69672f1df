"""A growing flaw with a channel of every kind, and those channels' laws in SciPy."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrel as rel
from jaxrel.observe import Detection, LogNormal, Normal, Ordinal, StudentT, Survival

TABLE = np.array([[0.7, 0.2, 0.0], [0.2, 0.5, 0.3], [0.0, 0.1, 0.9]])


def size(p, t):
    return p.x * t


def lognormal(mean, cov):
    return stats.lognorm(np.sqrt(np.log1p(cov**2)), scale=mean / np.sqrt(1 + cov**2))


def pod(a):
    return stats.norm.cdf(np.log(a / 2) / np.log(4 / 2) * stats.norm.ppf(0.9))


def rating(**changes):
    return Ordinal(size, **{"bounds": [2, 4], "table": TABLE} | changes)


# One model for every case, so that its kernels compile once.
MODEL = rel.Model(
    rel.Prior(x=rel.LogNormal(median=1, log_sd=0.6)),
    covariates=["load"],
    observe={
        "flaw": Detection(size, a50=2, a90=4, cov=0.2),
        "seen": Detection(size, pod=lambda p, t: 1 - jnp.exp(-size(p, t) / 3), false_alarm=0.1),
        "proof": Survival(lambda p, t: 10 - size(p, t) - p.load),
        "gauge": Normal(size, sd=0.5, limits=(1.5, 4)),
        "probe": LogNormal(size, cov=0.3),
        "crude": StudentT(size, scale=0.5, df=3),
        "grade": rating(ratings=["good", "fair", "very poor"]),
    },
    limit_states={"fracture": lambda p, t: 10 - size(p, t)},
)
