"""The standard normals that drive a process. It needs billions, and JAX's own would take most of its time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.legs import Legs

Noise = Callable[[Legs, Array], Array]  # for a leg's step: one row a standard normal, one column a particle

_SINE = [(-1) ** k * (math.pi / 2) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(6)]  # of πx/2, to 1e-7


def quick_key(key: Any) -> Array:
    """Return the key for Philox, whose derived keys cost a CPU far less than those of JAX's default generator."""
    return jax.random.wrap_key_data(key, impl="philox4x32")


def fresh_noise(key: Array, rows: int, count: int) -> Noise:
    return lambda leg, k: draw_noise(step_key(key, leg, k), (rows, count), k)


def step_key(key: Array, leg: Legs, k: Any) -> Array:
    return jax.random.fold_in(jax.random.fold_in(key, leg.number), k)


def draw_noise(key: Array, shape: tuple[int, ...], step: Any) -> Array:
    """Draw in float32. The draws end at 6.7 sd, which leaves out under 1e-10 of the probability.

    The `step` is never negative, but XLA cannot know. The branch keeps it from working out each number again
    wherever it is used, which is twenty times slower. A CPU ignores `optimization_barrier`.
    """
    words = jax.random.key_data(key)
    return jax.lax.cond(step >= 0, lambda: _box_muller(words, shape), lambda: jnp.zeros(shape, jnp.float32))


def _box_muller(words: Array, shape: tuple[int, ...]) -> Array:
    count = math.prod(shape)
    counters = 2 * jnp.arange(-(-count // 2), dtype=jnp.uint32) + words[0]
    first, second = (_mix(_mix(counters + i) ^ words[1]) for i in (0, 1))
    radius = jnp.sqrt(-2 * jnp.log(((first >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2**-31))
    # The angle is in quarter turns, and its lowest bit says on which side of the circle it lies.
    angle = (second.astype(jnp.int32).astype(jnp.float32) + 0.5) * 2**-31
    x = jnp.where(np.array([[True], [False]]), angle, jnp.where(second & 1, 1, -1) * (1 - jnp.abs(angle)))
    sine: Any = _SINE[-1]
    for coefficient in reversed(_SINE[:-1]):
        sine = coefficient + x * x * sine
    return (radius * x * sine).ravel()[:count].reshape(shape)


def _mix(x: Array) -> Array:
    """A one-to-one hash in which each bit flips each other half the time, with the multipliers found by Wellons."""
    x = (x ^ (x >> 16)) * np.uint32(0x7FEB352D)
    x = (x ^ (x >> 15)) * np.uint32(0x846CA68B)
    return x ^ (x >> 16)
