"""Products and roots of small matrices. Written out, they vectorise over particles far better than XLA's own."""

import jax.numpy as jnp
from jax import Array

_WRITTEN_OUT_UP_TO = 10


def product(left: Array, right: Array) -> Array:
    """Return `left @ right` for vectors and matrices."""
    if not 0 < len(right) <= _WRITTEN_OUT_UP_TO:
        return left @ right
    column = (None,) * (right.ndim - 1)
    return jnp.asarray(sum(left[(..., k, *column)] * right[k] for k in range(len(right))))


def root(covariance: Array) -> Array:
    """Return a lower Cholesky factor, also where variances are 0 or differ by many orders of magnitude."""
    variances = jnp.diagonal(covariance)
    fixed, size = variances <= 0, len(covariance)
    sd = jnp.sqrt(jnp.where(fixed, 1, variances))
    correlation = jnp.where(fixed[:, None] | fixed, 0, covariance / sd[:, None] / sd)
    diagonal = 1 + size * (1e-11 if covariance.dtype == jnp.float64 else 1e-5)  # to stay positive despite rounding
    factor = jnp.linalg.cholesky(jnp.where(jnp.eye(size, dtype=bool), diagonal, correlation))
    return jnp.where(fixed, 0, sd)[:, None] * factor
