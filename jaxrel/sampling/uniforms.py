"""Uniform numbers to drive proposals: independent ones, or ones that fill the cube evenly."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.runtime import Key

_CANDIDATES = 48
_LATTICE_UP_TO = 24  # rows; beyond, it is slow to build and no more even than a Latin hypercube


@kernel("rows", "count")
def independent_uniforms(key: Key, rows: int, count: int) -> Array:
    """Draw uniforms that are never 0 or 1."""
    return _inside(jax.random.uniform(key, (rows, count)))


def even_uniforms(key: Key, rows: int, count: int) -> Array:
    """Draw a randomly shifted pattern. Each column is uniform, but averages over them err far less."""
    points = _lattice(rows, count) if rows <= _LATTICE_UP_TO else _latin_hypercube(rows, count)
    traced = isinstance(key, Array)
    return _shifted(
        points, jax.random.uniform(key, (rows, 1)) if traced else np.random.default_rng(key).random((rows, 1))
    )


@kernel()
def _shifted(points: Array, shift: Array) -> Array:
    moved = points + shift
    # Folding makes any integrand periodic, which is what a lattice integrates well.
    return _inside(jnp.abs(2 * (moved - jnp.floor(moved)) - 1))


def _inside(uniforms: Array) -> Array:
    gap = jnp.finfo(uniforms.dtype).eps / 2
    return jnp.clip(uniforms, gap, 1 - gap)


@functools.lru_cache(maxsize=4)
def _latin_hypercube(rows: int, count: int) -> np.ndarray:
    return np.random.default_rng(0).permuted(np.tile(np.arange(count, dtype=np.float32) / count, (rows, 1)), axis=1)


@functools.lru_cache(maxsize=8)
def _lattice(rows: int, count: int) -> np.ndarray:
    """Build a rank-1 lattice row by row, each time with the candidate of least worst-case error."""
    index = np.arange(count)
    bernoulli = 2 * np.pi**2 * ((index / count) ** 2 - index / count + 1 / 6)
    generator, product, points = np.random.default_rng(0), np.ones(count), []
    for _ in range(rows):
        candidates = [z for z in generator.integers(1, count + 1, 3 * _CANDIDATES).tolist() if math.gcd(z, count) == 1]
        orders = (index * z % count for z in candidates[:_CANDIDATES] or [1])
        best = min(orders, key=lambda order: np.sum(product * bernoulli[order]))
        product *= 1 + 0.1 * bernoulli[best]
        points.append(best / count)
    # Shuffled, as error bars compare stretches of the sample, and a stretch of a lattice is lopsided.
    return generator.permutation(np.array(points), axis=1).copy()
