"""Mixtures of Gaussian or Student-t components: their density, and draws from them.

On a CPU, XLA is slow at summing along a short axis, so written-out sums and small matrix products stand in for that.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.kernel import kernel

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
    first, second = map(_with_own_shapes, jax.device_get((first, second)))
    first = first._replace(log_weights=first.log_weights + math.log1p(-share))
    second = second._replace(log_weights=second.log_weights + math.log(share))
    return jax.device_put(jax.tree.map(lambda *parts: np.concatenate(parts), first, second))


def _with_own_shapes(mixture: Mixture) -> Mixture:
    shape = (len(mixture.means), *mixture.roots.shape[1:])
    return Mixture(*mixture[:2], *(np.broadcast_to(part, shape) for part in mixture[2:]))  # type: ignore[arg-type]


def component_log_densities(mixture: Mixture, u: Array) -> Array:
    """Return the log of each Gaussian component's weight times its density."""
    return _log_heights(mixture) - len(u) / 2 * math.log(2 * math.pi) - _squared_distances(mixture, u) / 2


def _log_heights(mixture: Mixture) -> Array:
    return (mixture.log_weights - jnp.log(jnp.diagonal(mixture.roots, axis1=1, axis2=2)).sum(axis=1))[:, None]


def _student_log_density(mixture: Mixture, u: Array, df: int) -> Array:
    """Sum the components through their roots, which needs no log or exp for each and cannot overflow."""
    power = (df + len(u)) / 2
    roots = jnp.exp(_log_heights(mixture) / power) / (1 + _squared_distances(mixture, u) / df)
    peak = roots.max(axis=0)
    shares = (roots / peak) ** int(power) * (jnp.sqrt(roots / peak) if power % 1 else 1)
    constant = math.lgamma(power) - math.lgamma(df / 2) - len(u) / 2 * math.log(df * math.pi)
    return constant + power * jnp.log(peak) + jnp.log(jnp.ones(len(roots)) @ shares)


def memberships(parts: Array) -> tuple[Array, Array]:
    """Return each component's share of each particle, and the log of the mixture's density."""
    peak = parts.max(axis=0)
    raw = jnp.exp(parts - peak)
    total = jnp.ones(len(parts)) @ raw
    return raw / total, peak + jnp.log(total)


@kernel("df")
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


@kernel("df")
def _noise(uniforms: Array, df: int | None) -> Array:
    """Work in float32, which is five times as fast. It cuts the normals off at 5.4 sd, or 6e-8 of the proposal."""
    below_one = np.nextafter(np.float32(1), np.float32(0))
    centred = (2 * uniforms[1 : len(uniforms) - (df or 0) // 2] - 1).astype(jnp.float32)
    normals = (math.sqrt(2) * jax.lax.erf_inv(jnp.clip(centred, -below_one, below_one))).astype(float)
    if df is None:
        return normals
    product = jnp.asarray(math.prod(uniforms[-df // 2 :]), jnp.float32)
    chi_square = -2 * jnp.log(jnp.clip(product, 1e-30, below_one))
    return normals * jnp.sqrt(df / chi_square)


@kernel()
def _place(mixture: Mixture, uniforms: Array, noise: Array) -> Array:
    chosen = choose(jnp.exp(mixture.log_weights), uniforms[0])
    return of_chosen(mixture.means, chosen) + colour(mixture, chosen, noise)


def choose(probabilities: Array, uniforms: Array) -> Array:
    """Return the index of a component for each particle. Each may have its own column of probabilities."""
    passed = jnp.tri(len(probabilities)) @ probabilities
    start = jnp.zeros(uniforms.shape, jnp.int32)
    return jax.lax.fori_loop(0, len(passed) - 1, lambda k, index: index + (passed[k] < uniforms), start)


def of_chosen(vectors: Array, chosen: Array) -> Array:
    """Return each particle's vector as a column, from a row for each component."""
    return jnp.take(vectors.T, chosen, axis=1, mode="clip")


def colour(mixture: Mixture, chosen: Array, noise: Array) -> Array:
    """Give each particle's white noise the scale matrix of its chosen component."""
    if len(mixture.roots) == 1:
        return mixture.roots[0] @ noise
    return jnp.asarray(sum(of_chosen(mixture.roots[:, :, j], chosen) * noise[j] for j in range(len(noise))))


def _squared_distances(mixture: Mixture, u: Array) -> Array:
    dimension = len(u)
    if len(mixture.whiteners) < len(mixture.means):
        points, means = (mixture.whiteners[0] @ (x - mixture.means[0][:, None]) for x in (u, mixture.means.T))
        return jnp.ones(dimension) @ points**2 - 2 * means.T @ points + jnp.sum(means**2, axis=0)[:, None]
    if dimension > _WRITTEN_OUT_UP_TO:
        # One component at a time, which stays in the processor's cache.
        return jax.lax.map(lambda k: jnp.ones(dimension) @ (k.whiteners @ (u - k.means[:, None])) ** 2, mixture)
    centred = [u[j] - mixture.means[:, j, None] for j in range(dimension)]
    white = (sum(mixture.whiteners[:, i, j, None] * centred[j] for j in range(i + 1)) for i in range(dimension))
    return jnp.asarray(sum(part**2 for part in white))
