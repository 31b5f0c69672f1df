"""Ways to turn a filter's weighted particles into equally weighted ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.algebra import root
from jaxrel.sampling.fitting import fit_weighted
from jaxrel.sampling.mixture import draw
from jaxrel.sampling.resampling import Scheme, resample
from jaxrel.sampling.uniforms import independent_uniforms

_BLOCKS = (16, 20, 8, 10, 25)  # one that divides the count needs no padding, which XLA is slow at
# A filter renews at most readings, and could not afford EM on all its particles.
# The number must grow with them all the same, or its error would not fall.
_FITTED_POINTS, _FITTED_SHARE = 1000, 0.1


@dataclass(frozen=True)
class Resample:
    scheme: Scheme = "systematic"

    def __call__(self, key: Array, weights: Array, particles: Any) -> Any:
        if self.scheme != "systematic":
            return resample(key, jnp.log(weights), particles, self.scheme)
        cumulative = _running_sum(weights)
        # Uniform too, but a sum keeps XLA from drawing it again for each particle.
        offset = jax.random.uniform(key, (2,)).sum() % 1
        ends = (cumulative / cumulative[-1] * weights.size + offset).astype(jnp.int32)
        ancestors = _running_sum(_tally(ends)).astype(jnp.int32)
        return jax.tree.map(lambda part: jnp.take(part, ancestors, axis=-1, mode="clip"), particles)


@dataclass(frozen=True)
class Blend:
    """Resample, then apply `function(key, points, *arguments)` to the particles as the columns of one array."""

    function: Callable[..., Array]
    arguments: tuple[float, ...]

    def __call__(self, key: Array, weights: Array, particles: Any) -> Any:
        first, second = jax.random.split(key)
        points, restore = _as_columns(Resample()(first, weights, particles))
        return restore(self.function(second, points, *self.arguments))


@dataclass(frozen=True)
class DrawFromMixture:
    """Draw from a mixture that has the shape of some of the particles, and the mean and covariance of all."""

    components: int
    em_steps: int

    def __call__(self, key: Array, weights: Array, particles: Any) -> Any:
        first, second = jax.random.split(key)
        points, restore = _as_columns(particles)
        dimension, count = points.shape
        mean, factor = _moments(jnp.where(weights > 0, points, 0), weights)
        some = Resample()(first, weights, points)[:, :: -(-count // max(_FITTED_POINTS, int(_FITTED_SHARE * count)))]
        white = _whiten(some, mean, factor) + 1e-3 * jax.random.normal(first, some.shape)  # a fixed state has no spread
        components = max(1, min(self.components, some.shape[1] // (4 * (dimension + 1) * (dimension + 2))))
        equal = jnp.full(some.shape[1], -jnp.log(some.shape[1]))
        mixture = fit_weighted(white, equal, components, self.em_steps if components > 1 else 1)
        fresh = draw(mixture, independent_uniforms(second, 1 + dimension, count))
        return restore(mean + factor @ _whiten(fresh, *_moments(fresh, jnp.full(count, 1 / count))))


@jax.custom_batching.custom_vmap
def _tally(places: Array) -> Array:
    """Count how often each place is named. One beyond the last is dropped."""
    return jnp.zeros(places.size, jnp.float32).at[places].add(1, mode="drop")


@_tally.def_vmap
def _tally_side_by_side(filters: int, _: object, places: Array) -> tuple[Array, bool]:
    """With one flat index, as XLA would take longer to build pairs of indices than for all else in a filter."""
    width = places.shape[1] + 1
    flat = (places.clip(0, width - 1) + width * jnp.arange(filters, dtype=jnp.int32)[:, None]).ravel()
    return jnp.zeros(filters * width, jnp.float32).at[flat].add(1, mode="drop").reshape(filters, width)[:, :-1], True


def _running_sum(values: Array) -> Array:
    """Sum within blocks by a matrix product, which takes a third of the time of `cumsum`."""
    if values.size <= max(_BLOCKS):
        return jnp.matmul(values, np.tri(values.size, dtype=values.dtype).T, precision="highest")
    block = next((size for size in _BLOCKS if values.size % size == 0), _BLOCKS[0])
    blocks = jax.vmap(_running_sum)(jnp.pad(values, (0, -values.size % block)).reshape(-1, block))
    return (blocks + jnp.pad(_running_sum(blocks[:, -1])[:-1], (1, 0))[:, None]).ravel()[: values.size]


def _moments(points: Array, weights: Array) -> tuple[Array, Array]:
    mean = (points @ weights)[:, None]
    return mean, root(((points - mean) * weights) @ (points - mean).T)


def _whiten(points: Array, mean: Array, factor: Array) -> Array:
    invertible = factor + jnp.diag(jnp.diagonal(factor) == 0)
    return jax.scipy.linalg.solve_triangular(invertible, jnp.eye(len(factor)), lower=True) @ (points - mean)


def _as_columns(particles: Any) -> tuple[Array, Callable[[Array], Any]]:
    leaves, structure = jax.tree.flatten(particles)
    blocks = [jnp.atleast_2d(leaf) for leaf in leaves]

    def restore(points: Array) -> Any:
        parts = jax.lax.split(points, [len(block) for block in blocks])
        return jax.tree.unflatten(
            structure, [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
        )

    return jnp.concatenate(blocks), restore
