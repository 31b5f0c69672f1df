"""A fatigue crack at the toe of a weld, searched for by two methods and repaired when it is found."""

import jax.numpy as jnp

import jaxrel as rel

prior = rel.Prior(
    a0=rel.LogNormal(median=0.2, log_sd=0.7),
    lnC=rel.Normal(mean=-29.3, sd=0.5),
    stress=rel.LogNormal(mean=16.0, cov=0.2),  # the range that does the same damage as the real spectrum
    m=3.0,
    geometry=1.12,
    yearly_cycles=5e6,
    thickness=25.0,
    grinding_depth=2.0,
)


def depth(p, t):
    return rel.laws.paris(t * p.yearly_cycles, a0=p.a0, stress_range=p.geometry * p.stress, ln_c=p.lnC, m=p.m)


def grind(p, t):
    """Take a layer off the crack. The smooth toe that is left still has flaws of 0.05 mm."""
    return {"a0": jnp.maximum(depth(p, t) - p.grinding_depth, 0.05)}


model = rel.Model(
    prior,
    time="year",
    observe={
        "eddy": rel.observe.Detection(depth, a50=1.0, a90=2.5, cov=0.25),
        "visual": rel.observe.Detection(depth, a50=4.0, a90=10.0, false_alarm=0.01),
    },
    repairs={
        "rewelded": rel.Replacement("a0", "lnC"),  # new metal with new flaws, under the same load
        "ground": rel.Repair(grind, restart=True),
    },
    limit_states={"through_crack": lambda p, t: p.thickness - depth(p, t)},
)
