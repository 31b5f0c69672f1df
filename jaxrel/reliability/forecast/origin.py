"""The present state as a function of standard normals `z`, so that it can be drawn and moved like the future noise."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxrel.compiling.kernel import kernel
from jaxrel.filtering import single
from jaxrel.filtering.kalman import KalmanFilter
from jaxrel.filtering.structure import kalman_obstacle
from jaxrel.model.algebra import root
from jaxrel.model.dynamics import Dynamics
from jaxrel.posterior.posterior import Posterior, parts_of
from jaxrel.priors.layout import join, mask_of, size, split
from jaxrel.reliability.question import Question
from jaxrel.reliability.sample_error import Sample
from jaxrel.runtime import key_stream
from jaxrel.sampling.weights import effective_distinct


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AtStart:
    """No reading has been made."""

    dynamics: Dynamics

    @property
    def dimension(self) -> int:
        return self.dynamics.prior.dimension

    def place(self, z: Array) -> tuple[Array, Array]:
        """Return `u` and the state, each with a column for each column of `z`."""

        def start(u: Array) -> Array:
            return join(self.dynamics.motion.state, self.dynamics.start(self.dynamics.prior.variables(u)))

        return z, jax.vmap(start, in_axes=1, out_axes=1)(z)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gaussian:
    """The exact posterior of a linear model."""

    method: KalmanFilter
    mean: Any
    covariance: Any

    @property
    def dimension(self) -> int:
        return len(self.mean) + self.method.dynamics.prior.dimension

    def place(self, z: Array) -> tuple[Array, Array]:
        dynamics, known = self.method.dynamics, len(self.mean)
        parts, state = self.method.split(self.mean[:, None] + root(self.covariance) @ z[:known])
        parts = split(dynamics.prior.layout, z[known:]) | parts

        def flat(parts: Any, state: Any) -> tuple[Array, Array]:
            return join(dynamics.prior.layout, parts), join(dynamics.motion.state, state)

        return jax.vmap(flat, in_axes=-1, out_axes=-1, axis_size=z.shape[1])(parts, state)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FromSamples:
    """A posterior's samples. The first normal picks one, and the others redraw what no reading tells of."""

    u: Any
    states: Any
    weights: Any
    untold: Any  # a mask over the rows of `u`
    handed_on: Any  # a mask over the rows of `states`: those that may be fixed unknowns
    order: Any  # in which the first normal runs through the particles

    @property
    def dimension(self) -> int:
        return 1 + len(self.u)

    def pick(self, z: Array) -> Array:
        cumulative = jnp.cumsum(self.weights[self.order])
        return self.order[jnp.minimum(jnp.searchsorted(cumulative, ndtr(z[0]) * cumulative[-1]), len(self.order) - 1)]

    def place(self, z: Array) -> tuple[Array, Array]:
        picked = self.pick(z)
        return jnp.where(self.untold[:, None], z[1:], self.u[:, picked]), self.states[:, picked]

    def sample(self) -> Sample:
        """Return them for judging their worth, which rows that never vary or that are drawn afresh do not show."""
        rows = [row for row in (*self.states, *self.u[~self.untold]) if np.ptp(row) > 0]
        lasting = [row for row in (*self.states[self.handed_on], *self.u[~self.untold]) if np.ptp(row) > 0]
        # Copies are counted in the first row.
        rows = sorted(lasting, key=lambda row: effective_distinct(row[None], self.weights))[:1] + rows
        return Sample(np.array(rows), self.weights) if rows else Sample(self.u, self.weights, independent=True)


Origin = AtStart | Gaussian | FromSamples


def own_origin(question: Question) -> Origin:
    """Return the source's own samples, if it has any."""
    dynamics, posterior = question.dynamics, question.posterior
    if posterior is None:
        return AtStart(dynamics)
    u, alive = np.asarray(parts_of(posterior).estimate.u, np.float64), posterior.weights > 0
    states = (
        np.zeros((0, u.shape[1])) if not size(dynamics.motion.state) else parts_of(posterior).estimate.process_state
    )
    states = np.where(alive, np.asarray(states, np.float64), 0)
    untold = ~mask_of(dynamics.prior.layout, dynamics.motion.lasting)
    initial = mask_of(dynamics.state, dynamics.motion.initial)
    return FromSamples(u, states, posterior.weights, untold, initial, np.arange(u.shape[1]))


def exact_origin(question: Question) -> Origin | None:
    """Return the present state in closed form, if it has one."""
    dynamics, posterior = question.dynamics, question.posterior
    if posterior is None or not len(posterior.data):
        return AtStart(dynamics)
    return None if kalman_obstacle(dynamics, posterior.data) else _filtered(dynamics, posterior)


def _filtered(dynamics: Dynamics, posterior: Posterior) -> Gaussian:
    method, unused_key = KalmanFilter(dynamics, dynamics.motion.lasting), next(key_stream(0, "filter"))
    segments = dynamics.segments(posterior.data, posterior.model.start_time)
    *_, (belief, _) = single.run(method, unused_key, single.begin(method, unused_key), segments)
    return Gaussian(method, belief["mean"], belief["covariance"])


@kernel()
def place(origin: Origin, z: Array) -> tuple[Array, Array]:
    return origin.place(z)
