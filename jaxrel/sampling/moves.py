"""Metropolis–Hastings moves guided by a fitted mixture. The caller evaluates the target in between."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxrel.sampling import mixture as mixtures
from jaxrel.sampling.mixture import Mixture


class Cloud(NamedTuple):
    """Particles, and the log of the target's density over the standard normal one at each."""

    u: Array
    log_factor: Array


class Proposal(NamedTuple):
    u: Array
    hurdle: Array  # what the log factor must gain for the move to be accepted


@functools.partial(jax.jit, static_argnames="df")
def propose_jump(key: Any, mixture: Mixture, u: Array, df: int | None) -> Proposal:
    """Propose independent draws from the mixture. An accepted one forgets its past entirely."""
    uniforms = mixtures.open_uniforms(key, (1 + mixtures.uniforms_needed(u.shape[0], df), u.shape[1]))
    fresh = mixtures.draw(mixture, uniforms[1:], df)

    def log_ratio(points: Array) -> Array:
        return mixtures.log_standard_normal(points) - mixtures.log_density(mixture, points, df)

    return Proposal(fresh, jnp.log(uniforms[0]) + log_ratio(u) - log_ratio(fresh))


@jax.jit
def propose_step(key: Any, mixture: Mixture, u: Array, size: Any) -> Proposal:
    """Propose a Crank–Nicolson step within one component, picked by its share of the particle.

    The step leaves the Gaussian mixture invariant, so it is accepted often in any dimension if
    `size`, between 0 and 1, is small enough.
    """
    uniforms = mixtures.open_uniforms(key, (2 + u.shape[0], u.shape[1]))
    parts = mixtures.component_log_densities(mixture, u)
    chosen = mixtures.choose(jax.nn.softmax(parts, axis=0), uniforms[1])
    centres = mixture.means.T[:, chosen]
    noise = mixtures.colour(mixture, chosen, mixtures.to_normal(uniforms[2:]))
    moved = centres + jnp.sqrt(1 - size**2) * (u - centres) + size * noise
    before = mixtures.log_standard_normal(u) - logsumexp(parts, axis=0)
    after = mixtures.log_standard_normal(moved) - mixtures.log_density(mixture, moved)
    return Proposal(moved, jnp.log(uniforms[0]) + before - after)


@jax.jit
def decide(start: Cloud, current: Cloud, proposal: Proposal, log_factor: Array) -> tuple[Cloud, Array]:
    """Accept or refuse each proposal; a NaN is refused.

    Also return the share accepted and the memory: the strongest correlation with `start` that
    is left in any coordinate or in the log factor.
    """
    accepted = (log_factor - current.log_factor > proposal.hurdle) & (log_factor < jnp.inf)
    cloud = Cloud(jnp.where(accepted, proposal.u, current.u), jnp.where(accepted, log_factor, current.log_factor))
    memory = jnp.maximum(_correlation(start.u, cloud.u).max(), _correlation(start.log_factor, cloud.log_factor))
    return cloud, jnp.stack([accepted.mean(dtype=float), memory])


def _correlation(before: Array, after: Array) -> Array:
    before, after = (x - x.mean(axis=-1, keepdims=True) for x in (before, after))
    scale = jnp.sqrt(jnp.sum(before**2, axis=-1) * jnp.sum(after**2, axis=-1))
    return jnp.where(scale > 0, jnp.sum(before * after, axis=-1) / scale, 0)
