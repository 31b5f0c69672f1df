"""An argument that is a number or array, a name in the prior, or a function of `p`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import JaxrelError, positive
from jaxrel.priors.parameters import Parameters

Quantity = Any


def checked(given: Quantity, place: str, above_zero: bool = False) -> Quantity:
    if isinstance(given, str) or callable(given):
        return given
    if above_zero:
        return positive(given, place)
    try:
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise JaxrelError(f"{place} is {given!r}. Give finite numbers, a name in the prior or a function of p.")
    return numbers


def value(p: Parameters, given: Quantity) -> Array:
    return jnp.asarray(p[given] if isinstance(given, str) else given(p) if callable(given) else given, float)


def positive_value(p: Parameters, given: Quantity) -> Array:
    """A learned quantity whose prior reaches below 0 must show up as NaN, not act as its mirror image."""
    found = value(p, given)
    return jnp.where(found > 0, found, jnp.nan)
