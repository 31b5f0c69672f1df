"""Tail probabilities in log space, with gradients that stay finite at an infinite prediction.

A crack that has run away explains the reading `>20` perfectly, so such a point is no edge case for a sampler.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, log_ndtr, ndtri

_TERMS = 48  # pairs of them in the continued fraction; good for ten digits at any df


@jax.custom_jvp
def log_size(size: Array) -> Array:
    """Return the logarithm, with no slope at 0. A `where` would keep XLA from cancelling it against an exp."""
    return jnp.log(size)


@log_size.defjvp
def _log_size_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (size,), (change,) = primals, tangents
    return log_size(size), jnp.where(size > 0, change, 0) / jnp.where(size > 0, size, 1)


@jax.jit  # so that it is traced once, however many kernels use it
def scaled(gap: Array, scale: Array) -> Array:
    """Return gap / scale, with no slope where the gap is infinite."""
    endless = jnp.isinf(gap)
    return jnp.where(endless, jax.lax.stop_gradient(gap), jnp.where(endless, 0, gap) / scale)


def log_normal_below(z: Array) -> Array:
    endless = jnp.isinf(z)
    return jnp.where(endless, jnp.where(z > 0, 0, -jnp.inf), log_ndtr(jnp.where(endless, 0, z)))


def log_student_density(x: Array, df: Array) -> Array:
    endless = jnp.isinf(x)
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(jnp.pi * df) / 2
    return jnp.where(endless, -jnp.inf, constant - (df + 1) / 2 * jnp.log1p(jnp.where(endless, 0, x) ** 2 / df))


def log_student_below(x: Array, df: Array) -> Array:
    """Return the log of Student's distribution function. JAX's `betainc` underflows, and has no slope in `df`."""
    endless = jnp.abs(x) > jnp.finfo(x.dtype).max ** 0.4  # or the square would overflow
    safe = jnp.where(endless, 0, x)
    near, log_density = safe**2 < 3 * df / (df + 2), log_student_density(safe, df)
    a, b = jnp.where(near, 0.5, df / 2), jnp.where(near, df / 2, 0.5)
    fraction = _beta_fraction(a, b, jnp.where(near, safe**2, df) / (df + safe**2))
    middle = jnp.log(0.5 + jnp.where(near, safe * jnp.exp(log_density) * fraction, 0))
    tail = jnp.where(near, -1, log_density + jnp.log(jnp.where(near, 1, jnp.abs(safe) * fraction / df)))
    inner = jnp.where(near, middle, jnp.where(safe < 0, tail, jnp.log1p(-jnp.exp(tail))))
    return jnp.where(endless, jnp.where(x > 0, 0, -jnp.inf), inner)


def student_score(x: Array, df: Array) -> Array:
    """Return the standard normal value that is as rare as `x`."""
    log_tail = log_student_below(-jnp.abs(x), df)
    far = jnp.sqrt(-2 * log_tail - jnp.log(-4 * math.pi * jnp.maximum(log_tail, -1e30)))
    return jnp.sign(x) * jnp.where(log_tail > -80, -ndtri(jnp.exp(log_tail)), far)


def _beta_fraction(a: Array, b: Array, x: Array) -> Array:
    """Return the continued fraction of the incomplete beta function, worked from its far end."""

    def unwind(step: Array, rest: Array) -> Array:
        m = _TERMS - step
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        return 1 + even / (1 + odd / rest)

    return 1 / (1 - (a + b) * x / (a + 1) / jax.lax.fori_loop(0, _TERMS, unwind, jnp.ones_like(x)))
