"""Two masses on three hardening springs, between two walls, under smooth Gaussian forces."""

import jax.numpy as jnp
import numpy as np

import jaxrel as rel

TERMS = 40


def spectrum(frequency):
    return 6.0 * np.exp(-(((frequency - 8.0) / 6.0) ** 2))


forces = [
    rel.processes.FourierSeries(spectrum, high=20.0, terms=TERMS, pattern=pattern, name=name)
    for name, pattern in (("waves1", [1, 0]), ("waves2", [0, 1]))
]
# A filter cannot learn 160 coefficients, so the study takes one draw of them as known.
waves = np.random.RandomState(2010).standard_normal((2, 2 * TERMS))

prior = rel.Prior(
    waves1=waves[0],
    waves2=waves[1],
    stiffness=40.0,
    hardening=400.0,
    damping=0.6,
    model_error=1.5,
    displacement_sd=0.02,
    reaction_sd=2.0,
    limit=0.6,
)


def spring(p, stretch):
    return p.stiffness * stretch + p.hardening * stretch**3


def springs(p, t):
    left, middle, right = spring(p, p.x[0]), spring(p, p.x[1] - p.x[0]), spring(p, -p.x[1])
    return jnp.array([left - middle, middle - right])


model = rel.Model(
    prior,
    process=rel.processes.structure(
        mass=np.ones(2),
        damping=lambda p: p.damping * np.array([[2.0, -1.0], [-1.0, 2.0]]),
        stiffness=0.0,
        nonlinear_force=springs,
        excitation=forces,
        model_error="model_error",
        max_step=0.005,
    ),
    observe={
        "displacement": rel.observe.Normal(lambda p, t: p.x[0], sd="displacement_sd"),
        "reaction": rel.observe.Normal(lambda p, t: spring(p, p.x[0]) + p.damping * p.v[0], sd="reaction_sd"),
    },
    limit_states={"excursion": rel.FirstPassage(lambda p, t: p.limit - jnp.abs(p.x[1]), every=0.02)},
)
