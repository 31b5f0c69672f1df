"""A user's description of random evolution."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import positive, whole
from jaxrel.observe.channel import checked_function
from jaxrel.priors.parameters import Parameters

State = Mapping[str, Any]


class Process:
    """A state that changes at random, passed as `Model(process=)`.

    Args:
        start: `start(p)` gives the state at the model's start time, as a dict of numbers and vectors.
        step: `step(p, t, dt, noise)` gives the state at `t + dt`. `p` holds the state at `t`.
        noise_size: The length of `noise`, a vector of fresh standard normals. Scale it by `dt` yourself.
        max_step: The longest `dt`. Without it each gap is crossed in one step, which must then be exact.
    """

    # Of the next state, `(p, t, dt, value)`, where the state is one number. It lets a filter aim at a sharp reading.
    _log_density: Callable[[Any, Array, Array, Array], Array] | None = None
    _jumps = False  # whether a draw can leap as a constant changes a little
    _possible: Mapping[str, np.ndarray] = {}  # for a state that can take only some values

    def __init__(
        self,
        *,
        start: Callable[[Any], State],
        step: Callable[[Any, Array, Array, Array], State],
        noise_size: int,
        max_step: float | None = None,
    ) -> None:
        self.start, self.step = checked_function(start, "Process: start"), checked_function(step, "Process: step")
        self._noise_size = whole(noise_size, "Process: noise_size", 0)
        self.max_step = None if max_step is None else positive(max_step, "Process: max_step")
        self._tried: dict[str, int] = {}  # the noise size, for each digest that has passed a full trial

    def _outline(self, p: Parameters, t: Array, dt: Array) -> Any:
        """Compute all that a step depends on, as cheaply as can be, for a digest of the process."""
        return self.step(p, t, dt, t * jnp.ones(self._noise_size))

    def _count_noise(self, p: Parameters) -> int:
        return self._noise_size

    def _prepare(self, p: Parameters, dt: Array) -> Any:
        """Return what all steps of this length have in common, so that it is worked out once."""
        return ()

    def _advance(self, p: Parameters, t: Array, dt: Array, noise: Array, prepared: object) -> State:
        return self.step(p, t, dt, noise)

    def __repr__(self) -> str:
        return f"Process(max_step={self.max_step})"


class Hooks(NamedTuple):
    """What the engine calls on a process. The library's processes override these, and they are no promise to users."""

    outline: Callable[[Any, Array, Array], object]
    count_noise: Callable[[Any], int]
    prepare: Callable[[Any, Array], object]
    advance: Callable[[Any, Array, Array, Array, object], State]
    log_density: Callable[[Any, Array, Array, Array], Array] | None
    jumps: bool
    possible: Mapping[str, np.ndarray]


def hooks_of(process: Process) -> Hooks:
    return Hooks(*(getattr(process, f"_{name}") for name in Hooks._fields))


STILL = Process(start=lambda p: {}, step=lambda p, t, dt, noise: {}, noise_size=0)  # for a model without one
