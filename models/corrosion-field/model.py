"""Corrosion along a beam, as two random fields over its cells."""

import jax.numpy as jnp
import numpy as np

import jaxrel as rel

LENGTH = 4.0  # m


def build(cells):
    width = LENGTH / cells
    centres = (np.arange(cells) + 0.5) * width
    prior = rel.Prior(
        lnA=rel.Field(rel.Normal(mean=-0.2662, sd=0.2936), positions=centres, length=2.0),
        B=rel.Field(rel.Normal(mean=0.8, sd=0.12), positions=centres, length=2.0),
        critical=60.0,
        loss_cov=0.1,
    )

    def loss(p, t):
        cell = jnp.minimum(jnp.floor(p.position / width).astype(int), cells - 1)
        # JAX would quietly take the nearest cell for a position off the beam.
        off_beam = jnp.where((p.position < 0) | (p.position > LENGTH), jnp.nan, 0)
        return jnp.exp(p.lnA[cell] + p.B[cell] * jnp.log(t) + off_beam)

    def section_loss(p, t):
        return p.critical - jnp.max(jnp.exp(p.lnA) * t**p.B)

    return rel.Model(
        prior,
        time="year",
        covariates=["position"],
        observe={"loss": rel.observe.LogNormal(loss, cov="loss_cov")},
        limit_states={"section_loss": section_loss},
    )


model = build(cells=25)
