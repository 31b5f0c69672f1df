"""Mixtures of Gaussian or Student-t components: their density, and draws from them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

_UNROLLED_UP_TO = 10  # dimensions; for so few, written-out sums beat a matrix product fivefold


class Mixture(NamedTuple):
    log_weights: Array  # (components,)
    means: Array  # (components, dimension)
    roots: Array  # lower Cholesky factors of the scale matrices
    whiteners: Array  # their inverses


def from_moments(log_weights: Array, means: Array, covariances: Array) -> Mixture:
    roots = jnp.linalg.cholesky(covariances)
    identity = jnp.broadcast_to(jnp.eye(means.shape[1]), roots.shape)
    return Mixture(log_weights, means, roots, jax.lax.linalg.triangular_solve(roots, identity, left_side=True, lower=True))


def component_log_densities(mixture: Mixture, u: Array, df: int | None = None) -> Array:
    """Return the log of each component's weight times its density; Student-t if `df` is given."""
    dimension = u.shape[0]
    distance = sum(part**2 for part in _rows(mixture.whiteners, u - mixture.means[..., None])) \
        if dimension <= _UNROLLED_UP_TO else jnp.sum((mixture.whiteners @ (u - mixture.means[..., None])) ** 2, axis=1)
    log_scale = mixture.log_weights - jnp.log(jnp.diagonal(mixture.roots, axis1=1, axis2=2)).sum(axis=1)
    if df is None:
        return log_scale[:, None] - dimension / 2 * math.log(2 * math.pi) - distance / 2
    constant = math.lgamma((df + dimension) / 2) - math.lgamma(df / 2) - dimension / 2 * math.log(df * math.pi)
    return log_scale[:, None] + constant - (df + dimension) / 2 * jnp.log1p(distance / df)


def log_density(mixture: Mixture, u: Array, df: int | None = None) -> Array:
    return logsumexp(component_log_densities(mixture, u, df), axis=0)


def log_standard_normal(u: Array) -> Array:
    return -jnp.sum(u**2, axis=0) / 2 - u.shape[0] / 2 * math.log(2 * math.pi)


def open_uniforms(key: Any, shape: tuple[int, ...]) -> Array:
    """Draw uniforms that are never 0 or 1. Kernels take all they need in one call, which compiles faster."""
    return jax.random.uniform(key, shape) + jnp.finfo(float).eps / 2


def to_normal(uniforms: Array) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniforms - 1)


def uniforms_needed(dimension: int, df: int | None) -> int:
    return 1 + dimension + (df or 0) // 2


def draw(mixture: Mixture, uniforms: Array, df: int | None = None) -> Array:
    """Turn `uniforms_needed` rows of uniforms into draws. `df` must be even."""
    dimension = mixture.means.shape[1]
    noise = to_normal(uniforms[1 : 1 + dimension])
    if df is not None:
        chi_square = -2 * jnp.log(math.prod(uniforms[1 + dimension + i] for i in range(df // 2)))
        noise *= jnp.sqrt(df / chi_square)
    chosen = choose(jnp.exp(mixture.log_weights)[:, None], uniforms[0])
    return mixture.means.T[:, chosen] + colour(mixture, chosen, noise)


def choose(probabilities: Array, uniforms: Array) -> Array:
    """Pick a component for each particle."""
    chosen, passed = jnp.zeros(uniforms.shape, dtype=int), jnp.zeros(())
    for probability in probabilities[:-1]:
        passed += probability
        chosen += uniforms > passed
    return chosen


def colour(mixture: Mixture, chosen: Array, noise: Array) -> Array:
    """Give each particle's white noise the scale matrix of its chosen component."""
    if noise.shape[0] <= _UNROLLED_UP_TO:
        return jnp.stack([sum(mixture.roots[:, i, j][chosen] * noise[j] for j in range(i + 1)) for i in range(noise.shape[0])])
    return jnp.take_along_axis(mixture.roots @ noise, chosen[None, None], axis=0)[0]


def _rows(lower: Array, x: Array) -> list[Array]:
    return [sum(lower[:, i, j, None] * x[:, j] for j in range(i + 1)) for i in range(x.shape[1])]
