"""A model with a process, for compiled code. Methods in the singular see one particle."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.legs import Inputs, Legs, lay_out
from jaxrel.model.likelihood import Likelihood, Variables
from jaxrel.model.linearity import Degree, degree
from jaxrel.model.process import Process
from jaxrel.model.tracing import Parameters
from jaxrel.priors.prior import Layout, join, split
from jaxrel.tables.readings import Readings


@dataclass(frozen=True)
class Motion:
    """A process, and what a trial run showed of it.

    Attributes:
        state: The layout of the state.
        scope: The layout of the variables and the state together, as `p` and a posterior show them.
        lasting: The variables that readings tell of and that stay what they are.
        initial: The variables that are only the first value of a state of the same name.
        inputs: The covariates that `step` uses.
    """

    process: Process = field(compare=False)  # known to compiled code by the digest, so that a like one reuses it
    noise_size: int
    state: Layout
    scope: Layout
    lasting: tuple[str, ...]
    initial: tuple[str, ...]
    inputs: tuple[str, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dynamics(Likelihood):
    """A likelihood whose `variables` include a state, and the steps of that state."""

    motion: Motion = field(metadata={"static": True})

    def variables(self, parts: Mapping[str, Any]) -> Variables:
        """Map standard normals, by name, to the variables. Those left out are taken as 0."""
        return self.prior.variables(blank(self.prior.layout) | dict(parts))

    def start(self, variables: Variables) -> Variables:
        return self._floats(self.motion.process.start(Parameters(variables, self.prior.constants)))

    def prepare(self, variables: Variables, dt: Array) -> Any:
        p = self.holding(variables, blank(self.motion.state), np.zeros(len(self.covariates)))
        return self.motion.process._prepare(p, dt)

    def step(self, variables: Variables, state: Variables, leg: Legs, k: Any, noise: Array, prepared: Any) -> Variables:
        """Return the state after the leg's step number `k`. What is not `prepared` is worked out."""
        p, t = self.holding(variables, state, leg.inputs), leg.time + k * leg.dt
        prepared = self.prepare(variables, leg.dt) if prepared is None else prepared
        return self._floats(self.motion.process._advance(p, t, leg.dt, noise.astype(float), prepared))

    def holding(self, variables: Variables, state: Variables, inputs: Any) -> Parameters:
        return Parameters(
            state, variables, self.prior.constants, covariates=dict(zip(self.covariates, inputs, strict=True))
        )

    def values(self, variables: Variables, state: Variables) -> Array:
        return join(self.motion.scope, variables | state)

    def shares_preparation(self, varying: tuple[str, ...]) -> bool:
        """Tell whether particles that differ in these variables can do with one preparation."""
        parts = {name: part for name, part in blank(self.prior.layout).items() if name in varying}
        return degree(lambda parts: self.prepare(self.variables(parts), jnp.ones(())), parts) == Degree.CONSTANT

    def travel(
        self, legs: Legs, count: Any, prepare: Callable[[Array], Any], cross: Callable[..., Any], carried: Any
    ) -> Any:
        """Call `cross(carried, index, leg, prepared)` for each leg, preparing anew only where the step changes."""

        def visit(index: Array, loop: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
            (carried, prepared, last_dt), leg = loop, jax.tree.map(lambda part: part[index], legs)
            if jax.tree.leaves(prepared):
                changed = (leg.steps > 0) & (leg.dt != last_dt)
                prepared = jax.lax.cond(changed, prepare, lambda _: prepared, leg.dt)
                last_dt = jnp.where(changed, leg.dt, last_dt)
            return cross(carried, index, leg, prepared), prepared, last_dt

        nothing = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), jax.eval_shape(prepare, legs.dt[0]))
        return jax.lax.fori_loop(0, count, visit, (carried, nothing, jnp.zeros(())))[0]

    def inputs(self, readings: Readings) -> Inputs:
        return Inputs.of_rows(readings.times, readings.table[:, 1 + len(self.channels) :])

    def legs(self, readings: Readings, start_time: float, first: int = 0) -> Legs:
        """Return a leg to each row of readings from `first` on."""
        start = readings.times[first - 1] if first else start_time
        held = self.inputs(readings._take(slice(np.searchsorted(readings.times, start), None)))
        legs = lay_out(start, readings.times[first:], self.motion.process.max_step, held, readings._rows[first:])
        return legs._replace(number=legs.number + first)

    def _floats(self, state: Mapping[str, Any]) -> Variables:
        shapes = blank(self.motion.state)
        return {name: jnp.asarray(state[name], float).reshape(zero.shape) for name, zero in shapes.items()}


def blank(layout: Layout) -> dict[str, Any]:
    return split(layout, np.zeros(size(layout)))


def size(layout: Layout) -> int:
    return sum(length or 1 for _, length in layout)


def within(layout: Layout, names: Any) -> Layout:
    return tuple(entry for entry in layout if entry[0] in names)
