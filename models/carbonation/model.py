"""Carbonation of concrete: corrosion can start once the front has passed the cover."""

import jax.numpy as jnp

import jaxrel as rel

prior = rel.Prior(
    w=rel.Normal(mean=0.45, sd=0.1),  # the water–cement ratio
    factor=rel.LogNormal(mean=0.53, cov=0.4),
    cover=rel.Normal(mean=30.0, sd=10.0),  # mm
    depth_sd=1.0,  # mm
)


def depth(p, t):
    w = jnp.maximum(p.w, 0.25)  # denser concrete does not carbonate
    return p.factor * 10 * (w - 0.25) / jnp.sqrt(0.3 * (1.15 + 3 * w)) * jnp.sqrt(t)


model = rel.Model(
    prior,
    time="year",
    observe={"depth": rel.observe.Normal(depth, sd="depth_sd")},
    limit_states={"initiation": lambda p, t: p.cover - depth(p, t)},
)
