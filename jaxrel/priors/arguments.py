"""Checks of a distribution's arguments where they are arrays, or traced."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.errors import JaxrelError, whole

Size = int | tuple[int, ...] | None

IMPOSSIBLE = "Keep each spread above 0, each mean within the variable's range, and probabilities at a sum of 1."


def checked_size(size: Size, place: str) -> tuple[int, ...]:
    lengths = () if size is None else size if isinstance(size, tuple) else (size,)
    return tuple(whole(length, f"{place}: size", 1) for length in lengths)


def as_numbers(given: object, place: str) -> np.ndarray | jax.Array:
    if any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(given)):
        return jnp.asarray(given, float)
    try:
        numbers = np.array(np.nan if isinstance(given, str) else given, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not numbers.size or np.isnan(numbers).any():
        raise JaxrelError(f"{place} is {given!r}. Give numbers.")
    return numbers


def common_shape(place: str, size: tuple[int, ...], *shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of a variable whose arguments have these shapes. A `size` that is given must hold."""
    try:
        shape = np.broadcast_shapes(size, *shapes)
    except ValueError:
        shape = None
    if shape is None or shape != (size or shape):
        wanted = f"size is {size}" if size else "they must agree"
        raise JaxrelError(
            f"{place}: its arguments have the shapes {list(shapes)}, but {wanted}. Give one for each entry."
        )
    return shape
