"""The standard normals that drive a process. It needs billions, and JAX's own would take most of its time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.segments import Segments
from jaxrel.runtime import Key

Noise = Callable[[Segments, Array], Array]  # for a segment's step: one row a standard normal, one column a particle

_SINE = [(-1) ** k * (math.pi / 2) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(6)]  # of πx/2, to 1e-7


def quick_key(key: Key) -> Array:
    """Return the key for Philox, whose derived keys cost a CPU far less than those of JAX's default generator."""
    return jax.random.wrap_key_data(jnp.asarray(key), impl="philox4x32")


def fresh_noise(key: Array, rows: int, count: int) -> Noise:
    return lambda segment, k: draw_noise(step_key(key, segment, k), (rows, count), k)


def step_key(key: Array, segment: Segments, k: int | Array) -> Array:
    return jax.random.fold_in(jax.random.fold_in(key, segment.number), k)


def draw_noise(key: Array, shape: tuple[int, ...], step: Any) -> Array:
    """Draw in float32. The draws end at 6.7 sd, which leaves out under 1e-10 of the probability.

    The `step` is never negative, but XLA cannot know. The branches keep it from working out each number again
    wherever it is used, which is twenty times slower. A CPU ignores `optimization_barrier`.
    """
    words, count = jax.random.key_data(key), math.prod(shape)
    pairs = -(-count // 2)
    nothing = jnp.zeros(pairs, jnp.float32), jnp.zeros(pairs, jnp.uint32)
    polar = jax.lax.cond(step >= 0, lambda: _polar(words, pairs), lambda: nothing)
    normals = jax.lax.cond(step > -1, lambda: _cartesian(*polar), lambda: jnp.zeros((2, pairs), jnp.float32))
    return normals.ravel()[:count].reshape(shape)


def _polar(words: Array, count: int) -> tuple[Array, Array]:
    """Return the radius and angle of pairs of normals, as Box and Muller draw them. A full turn is 2³²."""
    counters = 2 * jnp.arange(count, dtype=jnp.uint32) + words[0]
    first, second = (_mix(_mix(counters + i) ^ words[1]) for i in (0, 1))
    return jnp.sqrt(-2 * jnp.log(((first >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2**-31)), second


def _cartesian(radius: Array, angle: Array) -> Array:
    quarter_apart = (angle + np.array([[0], [2**30]], np.uint32)).astype(jnp.int32)
    x = jnp.abs(quarter_apart.astype(jnp.float32) * 2**-30) - 1  # folded to where the series holds
    sine: Any = _SINE[-1]
    for coefficient in reversed(_SINE[:-1]):
        sine = coefficient + x * x * sine
    return radius * x * sine


def _mix(x: Array) -> Array:
    """A one-to-one hash in which each bit flips each other half the time, with the multipliers found by Wellons."""
    x = (x ^ (x >> 16)) * np.uint32(0x7FEB352D)
    x = (x ^ (x >> 15)) * np.uint32(0x846CA68B)
    return x ^ (x >> 16)
