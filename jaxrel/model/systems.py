"""Systems of limit states."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrel.errors import JaxrelError
from jaxrel.model.passage import FirstPassage


class System:
    """Limit states joined into one. Each part is a function, a name in the model, or another system."""

    def __init__(self, *parts: Any) -> None:
        if not parts or not all(isinstance(part, str | System | FirstPassage) or callable(part) for part in parts):
            name = type(self).__name__
            raise JaxrelError(f"{name} got {parts!r}. Give functions, names or systems, as in {name}(g1, 'shear').")
        self.parts = parts

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({', '.join(getattr(part, '__name__', None) or repr(part) for part in self.parts)})"
        )


class Series(System):
    """Fails when any of its parts does. The parts' margins may be in different units."""


class Parallel(System):
    """Fails when all of its parts do. The parts' margins may be in different units."""


@dataclass(frozen=True)
class Joined:
    """A system's structure, whose leaves are positions in a vector of margins."""

    in_series: bool
    parts: tuple["Joined | int", ...]

    def of(self, margins: Sequence[Array]) -> Array:
        parts = jnp.stack([part.of(margins) if isinstance(part, Joined) else margins[part] for part in self.parts])
        joined = (jnp.min if self.in_series else jnp.max)(jnp.where(jnp.isnan(parts), -jnp.inf, parts))
        # NaN counts as failed, and is passed on where it matters so that it can be reported.
        return jnp.where(jnp.isnan(parts).any() & (joined <= 0), jnp.nan, joined)
