"""Bisection inside a kernel."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def bisect(holds: Callable[[Array], Array], low: Array, high: Array, halvings: int | Array) -> tuple[Array, Array]:
    """Narrow brackets at whose low end a condition holds, and at whose high end it does not."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        held = holds(middle := (bracket[0] + bracket[1]) / 2)
        return jnp.where(held, middle, bracket[0]), jnp.where(held, bracket[1], middle)

    return jax.lax.fori_loop(0, halvings, halve, (low, high))
