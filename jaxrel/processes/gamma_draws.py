"""Gamma variables as a smooth, increasing and cheap function of standard normals."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from scipy import special

from jaxrel.priors.transform import log_cdf

_FARTHEST = 9.0  # sd; the probability beyond is 1e-19
_DEGREES = (20, 40)  # in 1 / √shape and in the normal


def standard_gamma(shape: Array, noise: Array) -> Array:
    """Turn two normals into a gamma variable, as one of the shape + 1 times a uniform to the power 1 / shape."""
    return jnp.exp(log_quantile(shape + 1, noise[0]) + log_cdf(noise[1]) / shape)


def log_quantile(shape: Array, z: Array) -> Array:
    """Return the log of the quantile at Φ(z), for a shape of at least 1. Solving for it would be slow."""
    spread = shape**-0.5
    basis = [jnp.ones_like(spread), 2 * spread - 1]
    while len(basis) <= _DEGREES[0]:
        basis.append(2 * basis[1] * basis[-1] - basis[-2])
    coefficients, x = jnp.stack(basis) @ _table(), jnp.clip(z / _FARTHEST, -1, 1)
    first = second = jnp.zeros(())
    for k in range(_DEGREES[1], 0, -1):  # Clenshaw's recurrence
        first, second = coefficients[k] + 2 * x * first - second, first
    return jnp.log(shape) + spread * (coefficients[0] + x * first - second)


@functools.cache
def _table() -> np.ndarray:
    """Return the Chebyshev coefficients of √shape · log(quantile / shape), which tends to z for a large shape."""
    across, along = (chebyshev.chebpts1(degree + 1) for degree in _DEGREES)
    shape, z = (2 / (across[:, None] + 1)) ** 2, _FARTHEST * along
    tail = special.ndtr(-np.abs(z))
    quantiles = np.where(z > 0, special.gammainccinv(shape, tail), special.gammaincinv(shape, tail))
    values = np.sqrt(shape) * np.log(quantiles / shape)
    spread = shape**-0.5
    # SciPy's lower tail loses digits for huge shapes, where the Cornish–Fisher series has converged.
    series = z - (z**2 + 2) / 6 * spread + (z**3 + 5 * z) / 36 * spread**2
    values = np.where(spread < 0.003, series, values)
    return chebyshev.chebfit(along, chebyshev.chebfit(across, values, _DEGREES[0]).T, _DEGREES[1]).T
