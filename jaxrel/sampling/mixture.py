"""Mixtures of Gaussian or Student-t components: their density, and draws from them.

On a CPU, XLA is ten times slower at reducing or gathering along a short axis than at written-out
sums and small matrix products, which is why those stand here in place of `sum(axis=0)` and indexing.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_WRITTEN_OUT_UP_TO = 10  # dimensions


class Mixture(NamedTuple):
    log_weights: Array  # (components,)
    means: Array  # (components, dimension)
    roots: Array  # lower Cholesky factors of the scale matrices; in many dimensions, one for all
    whiteners: Array  # their inverses


def from_moments(log_weights: Array, means: Array, covariances: Array) -> Mixture:
    roots = jnp.linalg.cholesky(covariances)
    identity = jnp.broadcast_to(jnp.eye(means.shape[1]), roots.shape)
    whiteners = jax.lax.linalg.triangular_solve(roots, identity, left_side=True, lower=True)
    return Mixture(log_weights, means, roots, whiteners)


def standard_mixture(dimension: int) -> Mixture:
    identity = np.eye(dimension)[None]
    return Mixture(*jax.device_put([np.zeros(1), np.zeros((1, dimension)), identity, identity]))


def widened(mixture: Mixture, factor: float) -> Mixture:
    mixture = jax.device_get(mixture)  # too small to be worth a kernel for each shape
    return mixture._replace(roots=mixture.roots * factor, whiteners=mixture.whiteners / factor)


def joined(first: Mixture, second: Mixture, share: float) -> Mixture:
    """Return the mixture in which `second` has the given share."""
    first, second = jax.device_get((first, second))
    first = first._replace(log_weights=first.log_weights + math.log1p(-share))
    second = second._replace(log_weights=second.log_weights + math.log(share))
    return jax.device_put(jax.tree.map(lambda *parts: np.concatenate(parts), first, second))


def component_log_densities(mixture: Mixture, u: Array) -> Array:
    """Return the log of each Gaussian component's weight times its density."""
    return _log_heights(mixture) - len(u) / 2 * math.log(2 * math.pi) - _squared_distances(mixture, u) / 2


def _log_heights(mixture: Mixture) -> Array:
    return (mixture.log_weights - jnp.log(jnp.diagonal(mixture.roots, axis1=1, axis2=2)).sum(axis=1))[:, None]


def _student_log_density(mixture: Mixture, u: Array, df: int) -> Array:
    """Sum the components through their roots, which needs no log or exp for each and cannot overflow."""
    power = df + len(u)
    roots = jnp.exp(_log_heights(mixture) / power) * jax.lax.rsqrt(1 + _squared_distances(mixture, u) / df)
    peak = functools.reduce(jnp.maximum, roots)
    constant = math.lgamma(power / 2) - math.lgamma(df / 2) - len(u) / 2 * math.log(df * math.pi)
    return constant + power * jnp.log(peak) + jnp.log(jnp.ones(len(roots)) @ (roots / peak) ** power)


def memberships(parts: Array) -> tuple[Array, Array]:
    """Return each component's share of each particle, and the log of the mixture's density."""
    peak = functools.reduce(jnp.maximum, parts)
    raw = jnp.exp(parts - peak)
    total = jnp.ones(len(parts)) @ raw
    return raw / total, peak + jnp.log(total)


@functools.partial(jax.jit, static_argnames="df")
def log_ratio(mixture: Mixture, u: Array, df: int | None = None) -> Array:
    """Return the log of the standard normal density over the mixture's; Student-t components if `df` is given."""
    if df is None:
        return log_standard_normal(u) - memberships(component_log_densities(mixture, u))[1]
    return log_standard_normal(u) - _student_log_density(mixture, u, df)


def log_standard_normal(u: Array) -> Array:
    return -(jnp.ones(len(u)) @ u**2) / 2 - len(u) / 2 * math.log(2 * math.pi)


def to_normal(uniforms: Array) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniforms - 1)


def uniforms_needed(dimension: int, df: int | None) -> int:
    return 1 + dimension + (df or 0) // 2


def draw(mixture: Mixture, uniforms: Array, df: int | None = None) -> Array:
    """Turn `uniforms_needed` rows of uniforms into draws. `df` must be even."""
    # Two kernels, or XLA computes the noise again for each coordinate that uses it.
    return _place(mixture, uniforms, _noise(uniforms, df))


@functools.partial(jax.jit, static_argnames="df")
def _noise(uniforms: Array, df: int | None) -> Array:
    if df is None:
        return to_normal(uniforms[1:])
    chi_square = -2 * jnp.log(math.prod(uniforms[-df // 2 :]))
    return to_normal(uniforms[1 : -df // 2]) * jnp.sqrt(df / chi_square)


@jax.jit
def _place(mixture: Mixture, uniforms: Array, noise: Array) -> Array:
    chosen = choose(jnp.exp(mixture.log_weights)[:, None], uniforms[0])
    return mixture.means.T @ chosen + colour(mixture, chosen, noise)


def choose(probabilities: Array, uniforms: Array) -> Array:
    """Pick a component for each particle, as a column with a single 1."""
    components = len(probabilities)
    passed = jnp.tri(components, k=-1) @ probabilities < uniforms
    return (passed & ~jnp.concatenate([passed[1:], jnp.zeros_like(passed[:1])])).astype(float)


def colour(mixture: Mixture, chosen: Array, noise: Array) -> Array:
    """Give each particle's white noise the scale matrix of its chosen component."""
    if len(mixture.roots) == 1:
        return mixture.roots[0] @ noise
    return jnp.concatenate(list(mixture.roots), axis=1) @ (chosen[:, None] * noise).reshape(-1, noise.shape[1])


def _squared_distances(mixture: Mixture, u: Array) -> Array:
    dimension = len(u)
    if len(mixture.whiteners) < len(mixture.means):
        points, means = (mixture.whiteners[0] @ (x - mixture.means[0][:, None]) for x in (u, mixture.means.T))
        return jnp.ones(dimension) @ points**2 - 2 * means.T @ points + jnp.sum(means**2, axis=0)[:, None]
    if dimension > _WRITTEN_OUT_UP_TO:
        return jnp.ones(dimension) @ (mixture.whiteners @ (u - mixture.means[..., None])) ** 2
    centred = [u[j] - mixture.means[:, j, None] for j in range(dimension)]
    white = (sum(mixture.whiteners[:, i, j, None] * centred[j] for j in range(i + 1)) for i in range(dimension))
    return jnp.asarray(sum(part**2 for part in white))
