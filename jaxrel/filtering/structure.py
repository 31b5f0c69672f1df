"""What is linear and Gaussian about a model, which decides the filters that it can have."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.dynamics import Dynamics
from jaxrel.model.likelihood import Variables
from jaxrel.model.linearity import Degree, degree
from jaxrel.model.process import hooks_of
from jaxrel.model.segments import Segments
from jaxrel.observe import Normal
from jaxrel.observe.measured import noise_sd
from jaxrel.priors.layout import blank, size, within
from jaxrel.tables.readings import Readings, is_censored


class _Known:
    """Lets findings be cached by what a model computes, whatever its numbers are."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self._key: Any = jax.tree.structure(dynamics)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Known) and self._key == other._key


def nonlinear_part(dynamics: Dynamics, variables: Iterable[str]) -> str:
    """Name what is not linear and Gaussian in the state, the noise and these variables; nothing if all is."""
    return _nonlinear_part(_Known(dynamics), frozenset(variables))


def kalman_obstacle(dynamics: Dynamics, readings: Readings) -> str:
    """Say why a single Kalman filter would not be exact; nothing if it is."""
    if is_censored(readings):
        return "a reading is censored"
    return nonlinear_part(dynamics, dynamics.motion.lasting + dynamics.motion.initial)


def linear_variables(dynamics: Dynamics) -> tuple[str, ...] | None:
    """Return variables that a Kalman filter can carry given the others; `None` if it cannot even carry the state."""
    if nonlinear_part(dynamics, ()):
        return None
    chosen: tuple[str, ...] = ()
    for name in (*dynamics.motion.initial, *dynamics.motion.lasting):
        chosen += () if nonlinear_part(dynamics, (*chosen, name)) else (name,)
    return chosen


def has_linear_readings(dynamics: Dynamics) -> bool:
    """Tell whether every channel reads a linear function of the state with normal error."""
    return not _nonlinear_channel(_Known(dynamics), frozenset())


def has_step_density(dynamics: Dynamics) -> bool:
    """Tell whether the process gives a step's density, or is normal given the state before."""
    if hooks_of(dynamics.motion.process).log_density is not None:
        return True

    def step(noise: Array, parts: Variables, state: Variables, t: Array, inputs: Array) -> Variables:
        return dynamics.step(dynamics.variables(parts), state, Segments(0, t, t, 1, inputs, 0), 0, noise, None)

    others = blank(dynamics.prior.layout), blank(dynamics.state), 1.0, np.zeros(len(dynamics.covariates))
    count = dynamics.motion.noise_size
    return count >= size(dynamics.state) and degree(step, np.zeros(count), *others) != Degree.OTHER


@functools.lru_cache(maxsize=256)
def _nonlinear_part(known: _Known, names: frozenset[str]) -> str:
    dynamics = known.dynamics
    parts, others = _inputs(dynamics, names)

    def step(varying: Any, others: Any, t: Array, inputs: Any) -> Any:
        parts, state, noise = varying
        return dynamics.step(dynamics.variables(others | parts), state, Segments(0, t, t, 1, inputs, 0), 0, noise, None)

    def shown(varying: tuple[Variables, Variables], others: Variables, t: Array) -> Array:
        return dynamics.shown(dynamics.variables(others | varying[0]) | varying[1], t)

    for name in sorted(names):
        if degree(lambda parts, others, n=name: dynamics.variables(others | parts)[n], parts, others) == Degree.OTHER:
            return f"the prior of {name} is not normal"
    for link in dynamics.prior.links:
        if (
            degree(lambda parts, others, n=link.name: dynamics.variables(others | parts)[n], parts, others)
            == Degree.OTHER
        ):
            return f"{link.name} is not linear in the variables that it depends on"
    if degree(lambda parts, others: dynamics.start(dynamics.variables(others | parts)), parts, others) == Degree.OTHER:
        return "the start of its process is not linear"
    varying = (parts, blank(dynamics.motion.state), jnp.zeros(dynamics.motion.noise_size))
    if dynamics.repairs is not None and degree(shown, varying[:2], others, 1.0) == Degree.OTHER:
        return "the effect of a repair is not linear"
    if degree(step, varying, others, 1.0, np.zeros(len(dynamics.covariates))) == Degree.OTHER:
        return "the step of its process is not linear in the state, the noise and the variables together"
    return _nonlinear_channel(known, names)


@functools.lru_cache(maxsize=256)
def _nonlinear_channel(known: _Known, names: frozenset[str]) -> str:
    dynamics = known.dynamics
    parts, others = _inputs(dynamics, names)
    row = np.zeros(1 + len(dynamics.channels) + len(dynamics.covariates))
    for channel in dynamics.channels:

        def scaled(varying: Any, others: Any, row: Any, channel: Any = channel) -> Any:
            variables = dynamics.variables(others | varying[0]) | varying[1]
            p, t = dynamics.parameters(variables, row), dynamics.clock(row)
            return channel.predict(p, t) / noise_sd(channel, p, t)

        if type(channel) is not Normal:
            return f"a channel is {type(channel).__name__}, not Normal"
        if degree(scaled, (parts, blank(dynamics.motion.state)), others, row) == Degree.OTHER:
            return "a channel's prediction is not linear, or its sd is not fixed"
    return ""


def _inputs(dynamics: Dynamics, names: frozenset[str]) -> tuple[Any, Any]:
    layout = dynamics.prior.layout
    return blank(within(layout, names)), blank(within(layout, dict(layout).keys() - names))
