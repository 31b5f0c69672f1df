"""Adaptive importance sampling: a proposal is led to its target in rounds of small draws (Bugallo and others 2017).

The answer comes from a larger draw that took no part in this, so its weights tell honestly how well the proposal fits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.drivers import Value
from jaxrel.sampling import bent
from jaxrel.sampling.bent import Points, Proposal
from jaxrel.sampling.bisection import bisect
from jaxrel.sampling.weights import Reweighted, normalise

KEPT = 0.3  # of the effective size, by each step towards the target
LEAST = 0.06  # the effective share of a round that a step must leave

_MOST_ROUNDS = 80
_GOOD = 0.4  # the effective share at which adapting may end
_SETTLING = 4  # the most rounds at the target
_WIDENING = 1.25
_HEAVIEST = 40  # times the average of the effective weights; one beyond it hints at mass that no draw has found


class Round(NamedTuple):
    index: Value
    proposal: Proposal
    place: Value  # the log power of the likelihood, or the level of the margin
    settled: Value  # rounds at the target
    done: Value
    note: Value


def to_posterior(log_likelihoods: Callable[[Array], Array], scouts: Points, rotation: Array) -> Round:
    """Raise the likelihood's power from 0 to 1, as fast as the weights bear. The note is the prior's share of NaN."""

    def adapt(last: Round) -> Round:
        u, log_ratio = scout(scouts, rotation, last)
        raw = log_likelihoods(u)
        log_likelihood = jnp.where(raw < jnp.inf, raw, -jnp.inf)
        nan_share = jnp.where(last.index == 0, jnp.sum(normalise(log_ratio).weights * ~(raw < jnp.inf)), last.note)
        relative = log_likelihood - log_likelihood.max()

        def at(log_power: Array) -> Reweighted:
            return normalise(log_ratio + jnp.where(relative > -jnp.inf, jnp.exp(log_power) * relative, -jnp.inf))

        before = at(last.place).ess
        wanted = jnp.maximum(KEPT * before, LEAST * len(raw))

        low, high = bisect(lambda log_power: at(log_power).ess >= wanted, last.place, jnp.zeros(()), 9)
        place = jnp.where((high == 0) & (before >= wanted), 0, low)
        return refitted(last, u, at(place), place, nan_share)

    return rounds(adapt, bent.around_prior(len(rotation)), -50.0)


def is_even(ess: Value, heaviest: Value, count: int, least_share: float = 1 / 8) -> Value:
    """Tell from their effective size and their largest weight whether draws can be trusted."""
    return (ess >= least_share * count) & (heaviest * ess <= _HEAVIEST)


def rounds(adapt: Callable[[Round], Round], proposal: Proposal, place: float) -> Round:
    first = Round(0, proposal, jnp.full((), place), 0, False, jnp.zeros(()))
    return jax.lax.while_loop(lambda last: ~last.done & (last.index < _MOST_ROUNDS), adapt, first)


def scout(scouts: Points, rotation: Array, last: Round) -> tuple[Array, Array]:
    points = Points(*(part[last.index % len(part)] for part in scouts))
    return bent.draw(last.proposal, points, rotation)


def refitted(last: Round, u: Array, found: Reweighted, place: Array, note: Array) -> Round:
    # A fit to a handful of draws would collapse, and lose most of the target for good. Their weights are
    # flattened, and if even so they are too few, the search is widened.
    flatter = normalise(found.log_weights / 4)
    proposal = bent.fit(u, jnp.where(found.ess > 2 * (len(u) + 1), found.weights, flatter.weights))
    usable = jnp.isfinite(proposal.log_volume) & (flatter.ess > len(u) + 1)
    wider = last.proposal._replace(
        axes=last.proposal.axes * _WIDENING, log_volume=last.proposal.log_volume + len(u) * jnp.log(_WIDENING)
    )
    proposal = jax.tree.map(lambda new, old: jnp.where(usable, new, old), proposal, wider)
    settled = last.settled + (place == 0)
    done = (place == 0) & ((found.ess >= _GOOD * u.shape[1]) | (settled >= _SETTLING))
    return Round(last.index + 1, proposal, place, settled, done, note.astype(float))
