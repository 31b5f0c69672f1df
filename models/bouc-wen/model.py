"""Two masses on three springs, of which the first yields, under filtered white noise."""

import jax.numpy as jnp
import numpy as np

import jaxrel as rel

CHAIN = np.array([[2.0, -1.0], [-1.0, 2.0]])

prior = rel.Prior(
    stiffness=40.0,
    hardening=100.0,
    damping=0.4,
    elastic_share=0.1,
    A=1.0,
    beta=50.0,
    gamma=50.0,
    intensity=400.0,
    force_frequency=8.0,
    force_damping=0.5,
    model_error=1.0,
    displacement_sd=0.02,
    reaction_sd=0.5,
    limit=1.8,
)


def hysteresis(p, t):
    """The Bouc–Wen law with n = 2. The spring yields at z = √(A / (beta + gamma))."""
    v = p.v[0]
    return p.A * v - p.beta * jnp.abs(v) * jnp.abs(p.z) * p.z - p.gamma * v * p.z**2


def yielding_spring(p):
    return p.stiffness * (p.elastic_share * p.x[0] + (1 - p.elastic_share) * p.z)


def springs(p, t):
    middle, right = (p.stiffness * x + p.hardening * x**3 for x in (p.x[1] - p.x[0], -p.x[1]))
    return jnp.array([yielding_spring(p) - middle, middle - right])


model = rel.Model(
    prior,
    process=rel.processes.structure(
        mass=np.ones(2),
        damping=lambda p: p.damping * CHAIN,
        stiffness=0.0,
        nonlinear_force=springs,
        internal={"z": hysteresis},
        excitation=rel.processes.FilteredNoise("intensity", frequency="force_frequency", damping="force_damping"),
        model_error="model_error",
        max_step=0.005,
    ),
    observe={
        "displacement": rel.observe.Normal(lambda p, t: p.x[0], sd="displacement_sd"),
        "reaction": rel.observe.Normal(lambda p, t: yielding_spring(p) + p.damping * p.v[0], sd="reaction_sd"),
    },
    limit_states={"excursion": rel.FirstPassage(lambda p, t: p.limit - jnp.abs(p.x[1]), every=0.02)},
)
