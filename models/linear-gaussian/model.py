"""A capacity that wanders, a steady loss and a load, all normal: every answer has a closed form."""

import jaxrel as rel

prior = rel.Prior(
    x1=rel.Normal(mean=15.0, sd=1.0),
    x2=rel.Normal(mean=0.1, sd=0.1),
    x3=rel.Normal(mean=10.0, sd=2.0),
    yearly_variance=0.1,
    z_sd=1.0,
)

model = rel.Model(
    prior,
    time="year",
    process=rel.processes.wiener("x1", sd=lambda p: p.yearly_variance**0.5),
    observe={"z": rel.observe.Normal(lambda p, t: p.x1 - 2 * t * p.x2, sd="z_sd")},
    limit_states={"margin": lambda p, t: p.x1 - p.x2 * t - p.x3},
)
