"""Fatigue cracks in Alloy-A test specimens, grown from a 0.9 in notch."""

import jaxrel as rel

prior = rel.Prior(
    rate=rel.Normal(mean=3.73, sd=0.74),
    power=rel.Normal(mean=1.57, sd=0.28),
    notch=0.9,
    critical=1.6,
    crack_cov=0.0062,
    correlation={("rate", "power"): -0.475},
)


def crack(p, t):
    return rel.laws.power_growth(t / 1e6, start=p.notch, rate=p.rate, power=p.power)


model = rel.Model(
    prior,
    time="cycles",
    observe={"crack": rel.observe.LogNormal(crack, cov="crack_cov")},
    limit_states={"fracture": lambda p, t: p.critical - crack(p, t)},
)
