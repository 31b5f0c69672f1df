"""A flaw that grows exponentially, simple enough to work by quadrature and to simulate by hand."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrel as rel


def size(p, t):
    return p.a0 * jnp.exp(p.rate * t)


WEAR = rel.Model(
    rel.Prior(
        a0=rel.LogNormal(median=1.0, log_sd=0.3),
        rate=rel.LogNormal(median=0.1, log_sd=0.3),
        limit=12.0,
        gauge_sd=0.5,
        a50=3.0,
        a90=6.0,
    ),
    observe={
        "probe": rel.observe.Detection(size, a50="a50", a90="a90", cov=0.2),
        "gauge": rel.observe.Normal(size, sd="gauge_sd"),
    },
    repairs={
        "replaced": rel.Replacement("a0"),
        "halved": rel.Repair(lambda p, t: {"a0": size(p, t) / 2}, restart=True),
        "braced": rel.Repair(lambda p, t: {"limit": p.limit + 6}, restart=False),
    },
    limit_states={"burst": lambda p, t: p.limit - size(p, t)},
)

PARTICLES = 4096  # as many as the tail uses without readings, so that its kernels are compiled once

SCORES = np.linspace(-8, 8, 1201)
A0, RATE = np.exp(0.3 * SCORES)[:, None], 0.1 * np.exp(0.3 * SCORES)[None, :]
MASS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()
PRIOR = np.outer(MASS, MASS)  # a row for each a0, a column for each rate


def missed(flaw, a50=3.0, a90=6.0):
    return stats.norm.sf(stats.norm.ppf(0.9) * np.log(flaw / a50) / np.log(a90 / a50))


def beyond(age, limit=12.0):
    """Return the share of each cell of the grid that has failed, which makes the quadrature smooth."""
    edge = (np.log(limit) - RATE * age) / 0.3
    return np.clip((SCORES[:, None] - edge) / (SCORES[1] - SCORES[0]) + 0.5, 0, 1)


def flaw_at(age):
    return A0 * np.exp(RATE * age)
