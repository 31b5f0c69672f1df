"""A fatigue crack that grows by the Paris law, with four unknowns."""

import jaxrel as rel

prior = rel.Prior(
    a0=rel.Exponential(mean=1.0),
    dS=rel.Normal(mean=60.0, sd=10.0),
    lnC=rel.Normal(mean=-33.0, sd=0.47),
    m=rel.Normal(mean=3.5, sd=0.3),
    critical=20.0,
    crack_cov=0.1508,
    correlation={("lnC", "m"): -0.9},
)


def crack(p, t):
    return rel.laws.paris(t, a0=p.a0, stress_range=p.dS, ln_c=p.lnC, m=p.m)


model = rel.Model(
    prior,
    time="cycles",
    observe={"crack": rel.observe.LogNormal(crack, cov="crack_cov")},
    limit_states={"fracture": lambda p, t: p.critical - crack(p, t)},
)
