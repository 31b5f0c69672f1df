"""What one would decide on seeing each simulated reading.

A draw's decision rests on other draws, so its gain can really be had, and the average gain errs low.
Letting the draw vote on its own decision errs high. The true value lies between the two.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.decisions.structure import Cohort, Structure
from jaxrel.reliability.sample_error import STRETCHES

_JUDGES = 4096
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


def classes_of(readings: np.ndarray) -> np.ndarray | None:
    """Number the draws so that those with like readings share a class, if that loses next to nothing."""
    most = round(math.sqrt(readings.shape[1]))
    if len(readings) == 1:
        ordered = np.sort(readings[0])
        distinct = np.unique(ordered)
        edges = distinct if distinct.size <= most else np.unique(ordered[:: len(ordered) // most])
        # A reading that many share, such as "not found", gets a class of its own.
        places = np.searchsorted(edges, readings[0])
        shared = np.searchsorted(ordered, edges, "right") - np.searchsorted(ordered, edges) > 1
        edge = np.minimum(places, len(edges) - 1)
        return 2 * places + (shared[edge] & (edges[edge] == readings[0]))
    classes = np.zeros(readings.shape[1], int)
    for row in readings:
        values, codes = np.unique(row, return_inverse=True)
        kinds, classes = np.unique(classes * len(values) + codes, return_inverse=True)
        if len(kinds) > most:
            return None
    return classes


def by_class(classes: np.ndarray, stakes: np.ndarray, groups: np.ndarray, default: bool) -> Votes:
    """Repair where that pays among the draws with a like reading. However sharp the reading, they are many."""
    sums = np.bincount(classes * STRETCHES + groups, stakes, (classes.max() + 1) * STRETCHES).reshape(-1, STRETCHES)
    everyone = sums.sum(axis=1)[classes]
    others = everyone - sums[classes, groups]
    return Votes(np.where(others == 0, default, others > 0), everyone > 0)


def by_likelihood(
    structure: Structure, method: str, times: np.ndarray, cases: Cases, judges: Cases, key: Any, default: bool
) -> Votes:
    """Repair where that pays among independent draws, each counted by how well it explains the readings."""
    generator, count, sums = np.random.default_rng(key), len(cases.stakes), []
    for start in range(0, count, _CASES_AT_ONCE):
        panel = judges.take(generator.choice(len(judges.stakes), _JUDGES, replace=False))
        block = cases.take(np.arange(start, start + _CASES_AT_ONCE) % count)
        sums.append(np.asarray(_weigh(method, structure, times, block, panel)))
    others, everyone = np.hstack(sums)[:, :count]
    return Votes(np.where(others == 0, default, others > 0), everyone > 0)


@functools.partial(jax.jit, static_argnums=0)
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
