"""Calling a kernel on any number of particles without compiling it again."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array


def in_blocks(function: Callable[[Any], Any], columns: object, width: int = 2048) -> Any:
    """Call a function on `width` columns of a pytree at a time, and join the results on the host."""
    columns = jax.tree.map(np.asarray, columns)
    count = jax.tree.leaves(columns)[0].shape[-1]

    def block(start: int) -> object:
        chosen = slice(start, start + width) if start + width <= count else np.arange(start, start + width) % count
        return jax.tree.map(lambda part: part[..., chosen], columns)

    found = [function(block(start)) for start in range(0, count, width)]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :count], *found)


def at_width(function: Callable[[np.ndarray], Array | np.ndarray], width: int) -> Callable[[np.ndarray], np.ndarray]:
    return functools.partial(in_blocks, function, width=width)
