"""A centre crack in an aluminium panel, whose growth speeds up and slows down on its way."""

import jax.numpy as jnp
import numpy as np

import jaxrel as rel

NOTCH, LONGEST = 9.0, 55.0  # mm, half the crack's length

prior = rel.Prior(
    wander=rel.Field(rel.Normal(mean=0, sd=0.25), positions=np.linspace(0, np.log(LONGEST / NOTCH), 7), length=0.5),
    gauge_cov=rel.LogNormal(median=0.005, log_sd=0.8),
    ripple_cov=0.025,
    lnC=-27.0,
    m=3.0,
    stress_range=48.28,
    width=152.4,
    critical=49.8,
)


def crack(p, t):
    return rel.laws.paris(
        t,
        a0=NOTCH,
        a_max=LONGEST,
        stress_range=p.stress_range,
        ln_c=p.lnC,
        m=p.m,
        geometry=lambda a: jnp.cos(np.pi * a / p.width) ** -0.5,
        rate_error=p.wander,
        steps=18,
    )


def scatter(p, t):
    """Readings close together share the ripples that are finer than `wander`, so each counts for less than it seems."""
    return jnp.maximum(p.gauge_cov, p.ripple_cov)


model = rel.Model(
    prior,
    time="cycles",
    observe={"crack": rel.observe.LogNormal(crack, cov=scatter)},
    limit_states={"fracture": lambda p, t: p.critical - crack(p, t)},
)
