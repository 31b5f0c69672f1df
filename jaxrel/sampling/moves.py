"""Metropolis–Hastings moves guided by a fitted mixture. The caller evaluates the target in between."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.sampling import mixture as mixtures
from jaxrel.sampling.mixture import Mixture
from jaxrel.sampling.weights import normalise


class Particles(NamedTuple):
    """Points in standard normal space, and the log of the target's density over the standard normal one at each."""

    u: Any
    log_factor: Any


class Proposed(NamedTuple):
    u: Array
    hurdle: Array  # what the log factor must gain for the move to be accepted


@kernel()
def weigh_draws(
    fresh: Particles, current: Particles, fresh_ratio: Array, current_ratio: Array
) -> tuple[Particles, Array, Array]:
    """Weigh draws as an importance sample. Also return the target's log mass, health and effective size.

    The health is their effective share. Draws cannot show a region that they missed, so the
    current particles estimate that share too, and the lower figure counts.
    """
    log_factor = jnp.where(fresh.log_factor < jnp.inf, fresh.log_factor, -jnp.inf)
    weighed, count = normalise(log_factor + fresh_ratio), log_factor.size
    log_mass = weighed.log_gain - jnp.log(count)
    as_seen = 1 / jnp.exp(current.log_factor + current_ratio - log_mass).mean()
    health = jnp.minimum(weighed.ess / count, as_seen)
    return Particles(fresh.u, log_factor), weighed.log_weights, jnp.stack([log_mass, health, weighed.ess])


@kernel()
def propose_jump(fresh: Array, fresh_ratio: Array, current_ratio: Array, uniforms: Array) -> Proposed:
    """Propose independent draws from a mixture, given its `log_ratio` at them and at the particles."""
    return Proposed(fresh, jnp.log(uniforms[0]) + current_ratio - fresh_ratio)


@kernel()
def propose_step(mixture: Mixture, u: Array, size: Any, uniforms: Array, noise: Array) -> Proposed:
    """Propose a Crank–Nicolson step within one component, picked by its share of the particle.

    The step leaves the Gaussian mixture invariant, so it is accepted often in any dimension if
    `size`, between 0 and 1, is small enough.
    """
    shares, log_density = mixtures.memberships(mixtures.component_log_densities(mixture, u))
    chosen = mixtures.choose(shares, uniforms[1])
    centres = mixtures.of_chosen(mixture.means, chosen)
    moved = centres + jnp.sqrt(1 - size**2) * (u - centres) + size * mixtures.colour(mixture, chosen, noise)
    before = mixtures.log_standard_normal(u) - log_density
    return Proposed(moved, jnp.log(uniforms[0]) + before - mixtures.log_ratio(mixture, moved))


@kernel()
def decide(start: Particles, current: Particles, proposal: Proposed, log_factor: Array) -> tuple[Particles, Array]:
    """Accept or refuse each proposal; a NaN is refused.

    Also return the share accepted, the memory, and the drift. The memory is the strongest correlation with `start`
    that is left in any coordinate or in the log factor. The drift is this sweep's mean gain in the log factor, in
    standard errors: particles that already follow the target gain nothing on average.
    """
    accepted = (log_factor - current.log_factor > proposal.hurdle) & (log_factor < jnp.inf)
    particles = Particles(
        jnp.where(accepted, proposal.u, current.u), jnp.where(accepted, log_factor, current.log_factor)
    )
    memory = jnp.maximum(_correlation(start.u, particles.u).max(), _correlation(start.log_factor, particles.log_factor))
    # Particles that all sit on one point show no correlation, yet have not mixed until they have moved.
    unmoved = jnp.mean(particles.u[0] == start.u[0], dtype=float)
    gains = jnp.where(accepted, log_factor - current.log_factor, 0)
    drift = jnp.nan_to_num(gains.sum() / jnp.sqrt(jnp.sum(gains**2)))
    return particles, jnp.stack([accepted.mean(dtype=float), jnp.maximum(memory, unmoved), drift])


def _correlation(before: Array, after: Array) -> Array:
    before, after = (x - x.mean(axis=-1, keepdims=True) for x in (before, after))
    scale = jnp.sqrt(jnp.sum(before**2, axis=-1) * jnp.sum(after**2, axis=-1))
    return jnp.where(scale > 0, jnp.sum(before * after, axis=-1) / scale, 0)
