"""Many particles on their way through time, with no readings to heed."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxrel.model.dynamics import Dynamics
from jaxrel.model.likelihood import Variables
from jaxrel.model.noise import Noise
from jaxrel.model.segments import Segments


def walk(
    dynamics: Dynamics,
    variables: Variables,
    state: Variables,
    segments: Segments,
    count: int | Array,
    noise: Noise,
    visit: Callable[[Any, Array, Segments, Variables], Any],
    findings: Any,
) -> tuple[Variables, Any]:
    """Cross `count` segments, and call `visit(findings, index, segment, state)` at the end of each."""
    first = jax.tree.map(lambda part: part[..., 0], variables)
    shared = dynamics.shares_preparation(dynamics.motion.lasting)
    step = jax.vmap(dynamics.step, in_axes=(-1, -1, None, None, -1, None if shared else 0), out_axes=-1)

    def prepare(dt: Array) -> Any:
        return dynamics.prepare(first, dt) if shared else jax.vmap(dynamics.prepare, (-1, None))(variables, dt)

    def cross(
        carried: tuple[Variables, Any], index: Array, segment: Segments, prepared: object
    ) -> tuple[Variables, Any]:
        state, findings = carried
        state = jax.lax.fori_loop(
            0, segment.steps, lambda k, x: step(variables, x, segment, k, noise(segment, k), prepared), state
        )
        return state, visit(findings, index, segment, state)

    return dynamics.travel(segments, count, prepare, cross, (state, findings))
