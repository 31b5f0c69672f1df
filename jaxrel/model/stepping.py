"""A process for a filter of the user's own. Arrays have a column for each particle."""

import jax
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.model.dynamics import Dynamics
from jaxrel.model.likelihood import impossible_if_nan
from jaxrel.model.noise import fresh_noise, quick_key
from jaxrel.model.segments import Segments
from jaxrel.model.walk import walk
from jaxrel.priors.layout import join, split
from jaxrel.runtime import Key


@kernel()
def first_states(dynamics: Dynamics, u: Array) -> Array:
    return jax.vmap(lambda point: join(dynamics.state, dynamics.start(dynamics.prior.variables(point))), 1, 1)(u)


@kernel()
def later_states(dynamics: Dynamics, key: Key, u: Array, states: Array, segment: Segments) -> Array:
    variables = dynamics.prior.of_particles(u)
    noise = fresh_noise(quick_key(jax.random.key_data(key)), dynamics.motion.noise_size, u.shape[1])
    state, _ = walk(dynamics, variables, split(dynamics.state, states), segment, 1, noise, lambda *_: (), ())
    return jax.vmap(lambda one: join(dynamics.state, one), -1, 1)(state)


@kernel()
def row_log_likelihoods(dynamics: Dynamics, u: Array, states: Array, row: Array) -> Array:
    def of_particle(point: Array, state: Array) -> Array:
        return dynamics.of_row(dynamics.prior.variables(point) | split(dynamics.state, state), row)

    return impossible_if_nan(jax.vmap(of_particle, 1)(u, states))
