"""An oscillator whose spring stiffens without bound at ±gap, under white noise."""

import math

import jax.numpy as jnp

import jaxrel as rel

prior = rel.Prior(
    frequency=math.pi,
    damping_ratio=0.1,
    gap=1.0,
    intensity=0.9,
    model_error=0.2,
    velocity_sd=0.1,
    limit=0.75,
)


def spring(p, t):
    force = 2 * p.gap * p.frequency**2 / math.pi * jnp.tan(math.pi * p.x / (2 * p.gap))
    # A step so long that it jumps the wall must show, and not go on in the tangent's next period.
    return jnp.where(jnp.abs(p.x) < p.gap, force, jnp.nan)


model = rel.Model(
    prior,
    process=rel.processes.structure(
        mass=1.0,
        damping=lambda p: 2 * p.damping_ratio * p.frequency,
        stiffness=0.0,
        nonlinear_force=spring,
        excitation=rel.processes.WhiteNoise("intensity"),
        model_error="model_error",
        max_step=0.005,
    ),
    observe={"velocity": rel.observe.Normal(lambda p, t: p.v, sd="velocity_sd")},
    limit_states={"excursion": rel.FirstPassage(lambda p, t: p.limit - jnp.abs(p.x), every=0.02)},
)
