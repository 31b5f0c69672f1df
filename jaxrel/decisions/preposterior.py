"""What one would decide on seeing each simulated reading.

A draw's decision rests on other draws, so its gain can really be had, and the average gain errs low.
Letting the draw vote on its own decision errs high. The true value lies between the two.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.decisions.structure import Cohort, Structure
from jaxrel.reliability.sample_error import STRETCHES
from jaxrel.runtime import Key

_JUDGES = 2048
_CASES_AT_ONCE = 256


class Votes(NamedTuple):
    """For each draw, whether to repair."""

    fair: np.ndarray
    hopeful: np.ndarray


class Cases(NamedTuple):
    cohort: Cohort
    readings: Any  # a row for each time
    stakes: Any  # what a repair gains, times the draw's weight

    def take(self, chosen: np.ndarray) -> "Cases":
        return jax.tree.map(lambda part: part[..., chosen], self)


def by_like_readings(readings: np.ndarray, stakes: np.ndarray, groups: np.ndarray) -> Votes | None:
    """Repair where that pays among the draws with like readings. However sharp a single reading, they are many.

    Several readings must be the very same, and if too few are, there is no vote.
    """
    most = round(math.sqrt(len(stakes)))
    if len(readings) > 1:
        classes = _equal_classes(readings, most)
        return None if classes is None else _by_class(classes, stakes, groups)
    # Wide classes blur the reading and narrow ones are noisy. Either only lowers the fair gain, so the best is kept.
    order = np.argsort(readings[0])
    votes = [_by_class(_ranked_classes(readings[0], order, most // coarser), stakes, groups) for coarser in (1, 4, 16)]
    return Votes(max((vote.fair for vote in votes), key=lambda repairs: stakes[repairs].sum()), votes[0].hopeful)


def _ranked_classes(readings: np.ndarray, order: np.ndarray, count: int) -> np.ndarray:
    """Cut the sorted readings into even stretches. One that many share, such as "not found", is a class of its own."""
    ordered, width = readings[order], -(-len(order) // max(count, 1))
    starts = np.flatnonzero(np.append(True, (ordered[1:] != ordered[:-1]) & ~np.isnan(ordered[:-1])))
    lengths = np.diff(starts, append=len(order))
    cuts = (np.diff(starts // width, prepend=-1) > 0) | (lengths >= width) | (len(starts) <= count)
    classes = np.empty(len(order), int)
    classes[order] = np.repeat(np.cumsum(cuts) - 1, lengths)
    return classes


def _equal_classes(readings: np.ndarray, most: int) -> np.ndarray | None:
    classes = np.zeros(readings.shape[1], int)
    for row in readings:
        values, codes = np.unique(row, return_inverse=True)
        kinds, classes = np.unique(classes * len(values) + codes, return_inverse=True)
        if len(kinds) > most:
            return None
    return classes


def _by_class(classes: np.ndarray, stakes: np.ndarray, groups: np.ndarray) -> Votes:
    sums = np.bincount(classes * STRETCHES + groups, stakes, (classes.max() + 1) * STRETCHES).reshape(-1, STRETCHES)
    everyone = sums.sum(axis=1)[classes]
    return _votes(everyone - sums[classes, groups], everyone, stakes)


def _votes(others: np.ndarray, everyone: np.ndarray, stakes: np.ndarray) -> Votes:
    """Where no other draw has a say, do what is best without the readings."""
    return Votes(np.where(others == 0, stakes.sum() > 0, others > 0), everyone > 0)


def by_likelihood(structure: Structure, method: str, times: np.ndarray, cases: Cases, judges: Cases, key: Key) -> Votes:
    """Repair where that pays among independent draws, each counted by how well it explains the readings."""
    generator, count, sums = np.random.default_rng(key), len(cases.stakes), []
    for start in range(0, count, _CASES_AT_ONCE):
        panel = judges.take(generator.choice(len(judges.stakes), _JUDGES, replace=False))
        block = cases.take(np.arange(start, start + _CASES_AT_ONCE) % count)
        sums.append(np.asarray(_weigh(method, structure, times, block, panel)))
    others, everyone = np.hstack(sums)[:, :count]
    return _votes(others, everyone, cases.stakes)


@kernel("method")
def _weigh(method: str, structure: Structure, times: Array, cases: Cases, judges: Cases) -> Array:
    channel = structure.channel(method)

    def log_likelihood(seen: Array, one: Cohort, own: Array, t: Array) -> Array:
        p, clock = structure.seen_by(method, one, t)
        value = channel.log_likelihood(p, clock, seen)
        for limit, side in zip(channel.limits, (-1.0, 1.0), strict=True):
            if math.isfinite(limit):
                value = jnp.where(seen == limit, channel.log_beyond(p, clock, jnp.array(limit), jnp.array(side)), value)
        alike = (seen == own) | (jnp.isnan(seen) & jnp.isnan(own))  # as when both cracks have run away
        return jnp.where(jnp.isfinite(seen) & (value < jnp.inf), value, jnp.where(alike, 0, -jnp.inf))

    def add(totals: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        seen, t = cases.readings[index], times[index]
        of_judges = jax.vmap(log_likelihood, in_axes=(None, -1, 0, None))
        theirs = jax.vmap(of_judges, in_axes=(0, None, None, None))(seen, judges.cohort, judges.readings[index], t)
        own = jax.vmap(log_likelihood, in_axes=(0, -1, 0, None))(seen, cases.cohort, seen, t)
        return (totals[0] + theirs, totals[1] + own), None

    start = jnp.zeros((len(cases.stakes), len(judges.stakes))), jnp.zeros(len(cases.stakes))
    theirs, own = jax.lax.scan(add, start, jnp.arange(len(times)))[0]
    best = jnp.maximum(theirs.max(axis=1), -1e30)
    others = jnp.exp(theirs - best[:, None]) @ judges.stakes
    return jnp.stack([others, others + jnp.exp(jnp.minimum(own - best, 70)) * cases.stakes])
