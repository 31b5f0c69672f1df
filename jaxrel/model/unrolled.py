"""A process on a fixed grid as an ordinary prior, whose unknowns are the variables and the noise of every step."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.drivers import Value, xp
from jaxrel.model.dynamics import Dynamics
from jaxrel.model.likelihood import Likelihood, Variables
from jaxrel.model.segments import Inputs, Segments, lay_out
from jaxrel.priors.layout import join
from jaxrel.priors.prior import PriorMap


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unrolled(PriorMap):
    """Its `variables` hold each state's whole path, from which `at` picks the value at a time on the grid."""

    dynamics: Dynamics
    steps: Segments  # of one step each
    grid: np.ndarray

    @property
    def dimension(self) -> int:
        return self.dynamics.prior.dimension + len(self.steps.dt) * self.dynamics.motion.noise_size

    def variables(self, u: Any) -> Variables:
        count = self.dynamics.prior.dimension
        return self.with_paths(self.dynamics.prior.variables(u[:count]), u[count:])

    def with_paths(self, variables: Variables, noise: Any) -> Variables:
        return variables | self.dynamics.path(variables, self.dynamics.start(variables), self.steps, noise)

    def at(self, variables: Variables, t: Array) -> Variables:
        # Not by midpoints, which rounding may put on a neighbour: a repair may lie between the two.
        index = jnp.argmin(jnp.abs(self.grid - t))
        return variables | {name: variables[name][index] for name, _ in self.dynamics.motion.state}


def lay_out_path(dynamics: Dynamics, start: float, times: np.ndarray, inputs: Inputs) -> Segments:
    """Return the segments of a path that stops at these times, and wherever a covariate changes before the last."""
    ends = np.union1d(times, inputs.times[inputs.times < times.max(initial=start)])
    return lay_out(start, ends, dynamics.motion.process.max_step, inputs, ends)


def path_dimension(dynamics: Dynamics, segments: Segments) -> int:
    return dynamics.prior.dimension + int(segments.steps.sum()) * dynamics.motion.noise_size


def single_steps(segments: Segments, room: int | None = None) -> Segments:
    """Return a segment for each step. To fill the `room` of a traced path, the last segment goes on past its end."""
    ends = xp.cumsum(segments.steps)
    index = xp.arange(int(segments.steps.sum()) if room is None else room)
    owners = xp.searchsorted(ends, xp.minimum(index, segments.steps.sum() - 1), side="right")
    steps = Segments(*(part[owners] for part in segments))
    return steps._replace(time=steps.time + (index - (ends - segments.steps)[owners]) * steps.dt)


def unroll(dynamics: Dynamics, segments: Segments, start: float, room: int | None = None) -> Likelihood:
    """Return the likelihood in terms of the whole path."""
    steps = single_steps(segments, room)
    grid = xp.append(steps.time, segments.stop.max(initial=start) if room is None else steps.time[-1] + steps.dt[-1])
    prior = Unrolled.extending(dynamics.prior, dynamics=dynamics, steps=steps, grid=grid)
    return Likelihood(prior, dynamics.channels, dynamics.covariates, dynamics.digest, repairs=dynamics.repairs)


@kernel()
def states_at(prior: Unrolled, u: Array, t: Value) -> Array:
    """Return the state at a time on each particle's path."""

    def of_particle(point: Array) -> Array:
        return join(prior.dynamics.motion.state, prior.at(prior.variables(point), t))

    return jax.vmap(of_particle, in_axes=1, out_axes=1)(u)
