"""A step that aims at the reading at its end, for one particle. Its log weight makes up for that exactly."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.filtering.filter import holds_value
from jaxrel.model.algebra import product
from jaxrel.model.dynamics import Dynamics
from jaxrel.model.likelihood import Variables
from jaxrel.model.process import hooks_of
from jaxrel.model.segments import Segments


def guided_step(
    dynamics: Dynamics,
    variables: Variables,
    state: Variables,
    segment: Segments,
    noise: Array,
    odd: Array,
    prepared: object,
) -> tuple[Variables, Array]:
    """Take the segment's last step. `noise` has an entry for each of the process's, then one for each channel."""
    if hooks_of(dynamics.motion.process).log_density is not None:
        return _from_reading(dynamics, variables, state, segment, noise, odd, prepared)
    return _conditioned(dynamics, variables, state, segment, noise, prepared)


def _conditioned(
    dynamics: Dynamics, variables: Variables, state: Variables, segment: Segments, noise: Array, prepared: object
) -> tuple[Variables, Array]:
    """Draw the step's noise given the reading. That is the optimal proposal if the step is linear in its noise."""
    count = dynamics.motion.noise_size

    def step(own: Array) -> Variables:
        return dynamics.step(variables, state, segment, segment.steps - 1, own, prepared)

    misfits, slopes = _linear_residuals(dynamics, variables, segment.stop, step, jnp.zeros(count))
    # Each reading confines the noise of the step and the channels to a plane. Gram–Schmidt makes the planes orthogonal.
    planes: list[tuple[Array, Array]] = []
    log_forecast = jnp.zeros(())
    for normal, offset in zip(jnp.hstack([slopes, -jnp.eye(len(misfits))]), misfits, strict=True):
        for earlier, earlier_offset in planes:
            overlap = product(normal, earlier)
            normal, offset = normal - overlap * earlier, offset - overlap * earlier_offset
        length = jnp.sqrt(product(normal, normal))
        normal, offset = normal / length, offset / length
        planes.append((normal, offset))
        noise -= normal * (product(normal, noise) + offset)
        log_forecast -= offset**2 / 2 + jnp.log(length)
    return step(noise[:count]), log_forecast + product(noise[count:], noise[count:]) / 2


def _from_reading(
    dynamics: Dynamics,
    variables: Variables,
    state: Variables,
    segment: Segments,
    noise: Array,
    odd: Array,
    prepared: object,
) -> tuple[Variables, Array]:
    """Put half the particles where the reading says, and let the others step freely in case it is blunt."""
    (name,), count = state, dynamics.motion.noise_size
    p, t = dynamics.leaving(variables, state, segment, segment.steps - 1)
    old = p[name]
    misfits, slopes = _linear_residuals(dynamics, variables, segment.stop, lambda x: {name: x[0]}, old[None])
    precision = product(slopes[:, 0], slopes[:, 0])
    informed = precision > 0
    sd = jax.lax.rsqrt(jnp.where(informed, precision, 1))
    centre = old - product(slopes[:, 0], misfits) * sd**2
    free = dynamics.step(variables, state, segment, segment.steps - 1, noise[:count], prepared)[name]
    new = jax.lax.stop_gradient(jnp.where(odd & informed, centre + sd * noise[count], free))
    log_aimed = -(((new - centre) / sd) ** 2) / 2 - jnp.log(sd) - math.log(2 * math.pi) / 2
    log_density: Any = hooks_of(dynamics.motion.process).log_density
    log_free = log_density(p, t, segment.dt, new)
    log_ratio = math.log(2) - jax.nn.softplus(log_aimed - log_free)
    log_ratio = jnp.where(informed & ~jnp.isnan(log_ratio), log_ratio, jnp.where(odd & informed, -jnp.inf, 0))
    return {name: new}, _with_slope_of(log_ratio, log_free)


@jax.custom_jvp
def _with_slope_of(log_ratio: Array, log_density: Array) -> Array:
    """A draw may jump as a constant changes. So it is held still, and its density's slope counts in its place."""
    return log_ratio


_with_slope_of.defjvps(None, lambda slope, log_ratio, *_: jnp.where(log_ratio > -jnp.inf, slope, 0))


def _linear_residuals(
    dynamics: Dynamics, variables: Variables, row: Array, to_state: Any, point: Array
) -> tuple[Array, Array]:
    """Return each channel's residual and its slopes at a point; 0 for a cell that cannot guide."""

    def residuals(x: Array) -> Array:
        return dynamics.residuals(variables | to_state(x), row)

    misfits, slopes = residuals(point), jax.jacfwd(residuals)(point)
    usable = holds_value(dynamics, row) & jnp.isfinite(misfits + product(slopes, jnp.ones(len(point))))
    return jnp.where(usable, misfits, 0), jnp.where(usable[:, None], slopes, 0)
