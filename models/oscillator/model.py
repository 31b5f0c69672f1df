"""A lightly damped oscillator under filtered white noise."""

import math

import jax.numpy as jnp

import jaxrel as rel

prior = rel.Prior(
    frequency=2 * math.pi,
    damping_ratio=0.05,
    intensity=250.0,
    force_frequency=3 * math.pi,
    force_damping=0.4,
    model_error=0.0,
    displacement_sd=0.0419,
    velocity_sd=0.0762,
    force_sd=1.7,
    limit=2.0,
)

process = rel.processes.structure(
    mass=1.0,
    damping=lambda p: 2 * p.damping_ratio * p.frequency,
    stiffness=lambda p: p.frequency**2,
    excitation=rel.processes.FilteredNoise("intensity", frequency="force_frequency", damping="force_damping"),
    model_error="model_error",
    max_step=0.02,
)

model = rel.Model(
    prior,
    process=process,
    observe={
        "displacement": rel.observe.Normal(lambda p, t: p.x, sd="displacement_sd"),
        "velocity": rel.observe.Normal(lambda p, t: p.v, sd="velocity_sd"),
        "force": rel.observe.Normal(lambda p, t: p.f, sd="force_sd"),
    },
    limit_states={"excursion": rel.FirstPassage(lambda p, t: p.limit - jnp.abs(p.x), every=0.02)},
)
