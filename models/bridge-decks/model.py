"""A bridge deck whose condition falls a rating at a time, at a pace of its own, and is sometimes repaired."""

import jax.numpy as jnp
import numpy as np

import jaxrel as rel

CONDITIONS = np.arange(3, 10)  # 9 is new, and 3 stands for 3 or less
DOUBLE_FALL = 0.05  # the share of falls that skip a rating
FURTHER_RISE = 0.3  # the odds that a repair lifts the deck by one more rating
MISREAD, SLIP = 0.005, 1e-5  # of a rating that is one off, and of any other

prior = rel.Prior(
    decay=rel.Field(rel.LogNormal(median=0.07, log_sd=0.8), positions=CONDITIONS[1:], length=2.0),
    repair=rel.LogNormal(median=0.01, log_sd=1.0),
    urgency=rel.LogNormal(median=2.0, log_sd=0.3),
)

rise = CONDITIONS - CONDITIONS[:, None]  # from a row's condition to a column's


def shares(weights):
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


FALLS = shares((1 - DOUBLE_FALL) * (rise == -1) + DOUBLE_FALL * (rise == -2))
RISES = shares((rise > 0) * FURTHER_RISE ** np.abs(rise))


def yearly_table(p):
    down = jnp.append(0, p.decay)
    up = p.repair * jnp.exp(jnp.log(p.urgency) * (6 - CONDITIONS)) * (CONDITIONS < 9)
    stay = jnp.exp(-down - up)
    moving = (1 - stay) / (down + up)
    return np.eye(len(CONDITIONS)) * stay + (moving * down)[:, None] * FALLS + (moving * up)[:, None] * RISES


off = np.abs(np.maximum(np.arange(10), 3) - CONDITIONS[:, None])
ratings = np.select([off == 0, off == 1], [1.0, MISREAD], SLIP)
ratings[:, :3] *= [0.01, 0.01, 0.1]  # how often the lowest condition is rated 0, 1 or 2 for each time that it is 3

model = rel.Model(
    prior,
    time="age",
    process=rel.processes.markov_chain("condition", states=CONDITIONS, table=yearly_table, start=9),
    observe={
        "rating": rel.observe.Ordinal(
            lambda p, t: p.condition, bounds=CONDITIONS[1:] - 0.5, table=shares(ratings), ratings=range(10)
        )
    },
    limit_states={"poor": lambda p, t: p.condition - 4},
)
