"""The model of a run that was saved in format 1. Later releases must load `run/`: never write it again."""

import jaxrel as rel

model = rel.Model(
    rel.Prior(a=rel.Normal(mean=1, sd=1), b=rel.Normal(mean=0.5, sd=0.2), limit=10, correlation={("a", "b"): -0.5}),
    observe={"y": rel.observe.Normal(lambda p, t: p.a + p.b * t, sd=0.5)},
    limit_states={"wear": lambda p, t: p.limit - p.a - p.b * t},
)
