"""The current that a laser needs rises as a gamma process, whose shape and scale are learned."""

import jaxrel as rel

prior = rel.Prior(
    shape=rel.LogNormal(median=30.0, log_sd=0.5),  # for each 1,000 hours
    rate=rel.LogNormal(median=2.0, log_sd=0.4),  # the mean rise in 1,000 hours
    increase_sd=0.02,
    limit=10.0,
)

model = rel.Model(
    prior,
    time="hours",
    process=rel.processes.gamma("rise", shape=lambda p: p.shape / 1000, scale=lambda p: p.rate / p.shape),
    observe={"increase": rel.observe.Normal(lambda p, t: p.rise, sd="increase_sd")},
    limit_states={"failure": lambda p, t: p.limit - p.rise},
)
