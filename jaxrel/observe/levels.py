"""A channel's settings that must be positive, such as a noise level."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrel.errors import positive
from jaxrel.observe.channel import one_number
from jaxrel.priors.parameters import Parameters

Prediction = Callable[[Any, Array], Any]
Level = float | str | Prediction  # a number, the name of a prior variable or constant, or a function of (p, t)


class Levels(dict[str, Level]):
    """The settings that were given, by the name of their argument."""

    def __init__(self, place: str, **given: Level | None) -> None:
        for key, level in given.items():
            if level is not None:
                self[key] = level if isinstance(level, str) or callable(level) else positive(level, f"{place}: {key}")

    def raw(self, key: str, p: Parameters, t: Array) -> Array:
        level = self[key]
        return one_number(getattr(p, level) if isinstance(level, str) else level(p, t) if callable(level) else level)

    def at(self, key: str, p: Parameters, t: Array) -> Array:
        value = self.raw(key, p, t)
        # A learned level whose prior reaches below 0 must show up as NaN, not act as its mirror image.
        return jnp.where(value > 0, value, jnp.nan)

    def fixed(self, key: str, constants: Mapping[str, Any]) -> float | None:
        """Return a setting's value if it is known before any sampling."""
        level = self.get(key)
        return constants.get(level) if isinstance(level, str) else None if callable(level) else level

    def check(self, constants: Mapping[str, Any], place: str) -> None:
        for key, level in self.items():
            if isinstance(level, str) and level in constants:
                positive(constants[level], f"{place}: its {key}, the constant {level},")

    def describe(self, channel: object, f: Prediction) -> str:
        """Return a channel's repr."""
        levels = [f"{key}={getattr(level, '__name__', repr(level))}" for key, level in self.items()]
        return f"{type(channel).__name__}({', '.join([getattr(f, '__name__', 'f'), *levels])})"
