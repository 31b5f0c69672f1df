"""The Kalman filter, whose matrices are the model's derivatives. On a nonlinear model it is the extended filter."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.filtering.filter import Belief, Record
from jaxrel.model.algebra import product, root
from jaxrel.model.dynamics import Dynamics
from jaxrel.model.likelihood import Variables
from jaxrel.model.segments import Segments
from jaxrel.priors.layout import join, size, split, within


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KalmanFilter:
    """Its belief is the mean and covariance of one vector: the carried standard normals, then the state."""

    count: ClassVar[int] = 1
    dynamics: Dynamics
    carried: tuple[str, ...] = field(metadata={"static": True})

    def begin(self, key: Array, fixed: Variables) -> Belief:
        dynamics = self.dynamics
        free = within(dynamics.prior.layout, {*self.carried, *dynamics.motion.initial} - fixed.keys())

        def vector(u: Array) -> Array:
            parts = split(free, u)
            return self._join(parts, dynamics.start(dynamics.variables(fixed | parts)))

        mean, slope = _linearise(vector, jnp.zeros(size(free)))
        return {"mean": mean, "covariance": product(slope, slope.T)}

    def take(
        self, key: Array, fixed: Variables, belief: Belief, segment: Segments, prepared: object
    ) -> tuple[Belief, Record]:
        belief = jax.lax.fori_loop(
            0, segment.steps, lambda k, b: self._predict(fixed, b, segment, k, prepared)[0], belief
        )
        figures = []
        for column in range(1, 1 + len(self.dynamics.channels)):
            corrected = self._correct(fixed, belief, segment.stop, column)
            unchanged, absent = (belief, jnp.zeros(3)), jnp.isnan(segment.stop[column])
            belief, found = jax.tree.map(lambda old, new, no=absent: jnp.where(no, old, new), unchanged, corrected)
            figures.append(found)
        log_gains, residuals, variances = jnp.reshape(jnp.array(figures), (-1, 3)).T
        mean, slope = _linearise(lambda x: self.dynamics.shown(self._merged(fixed, x), segment.stop[0]), belief["mean"])
        variance = jax.vmap(product)(product(slope, belief["covariance"]), slope)
        nan = ~(log_gains.sum() < jnp.inf) | jnp.isnan(belief["mean"]).any()
        log_gain = jnp.where(nan, -jnp.inf, log_gains.sum())
        forecast = residuals, variances, jax.lax.erf(residuals / jnp.sqrt(2 * (1 + variances)))
        return belief, Record(log_gain, jnp.ones(()), mean, variance, nan.astype(float), *forecast)

    def forecast(self, fixed: Variables, belief: Belief, segment: Segments) -> tuple[Belief, Array]:
        """Return the belief at the segment's end before its row, and the transition matrix of all its steps."""

        def step(k: Array, carried: tuple[Belief, Array]) -> tuple[Belief, Array]:
            belief, slope = self._predict(fixed, carried[0], segment, k, None)
            return belief, product(slope, carried[1])

        return jax.lax.fori_loop(0, segment.steps, step, (belief, jnp.eye(len(belief["mean"]))))

    def draw(self, key: Array, belief: Belief, count: int) -> tuple[Variables, Variables]:
        normals = jax.random.normal(key, (len(belief["mean"]), count))
        if count > 2 * len(normals):
            # With their own mean and covariance taken out, the draws have exactly those of the belief.
            normals -= normals.mean(axis=1, keepdims=True)
            normals = jnp.linalg.solve(jnp.linalg.cholesky(normals @ normals.T / count), normals)
        return self.split(belief["mean"][:, None] + root(belief["covariance"]) @ normals)

    def split(self, x: Any) -> tuple[Variables, Variables]:
        layout = within(self.dynamics.prior.layout, self.carried)
        return split(layout, x), split(self.dynamics.motion.state, x[size(layout) :])

    def _predict(
        self, fixed: Variables, belief: Belief, segment: Segments, k: Array, prepared: object
    ) -> tuple[Belief, Array]:
        def step(x: Array, noise: Array) -> Array:
            return self._join(self.split(x)[0], self.dynamics.step(*self._open(fixed, x), segment, k, noise, prepared))

        calm = jnp.zeros(self.dynamics.motion.noise_size)
        mean, slope = _linearise(lambda x: step(x, calm), belief["mean"])
        shaking = _linearise(lambda noise: step(belief["mean"], noise), calm)[1]
        covariance = product(product(slope, belief["covariance"]), slope.T) + product(shaking, shaking.T)
        return {"mean": mean, "covariance": covariance}, slope

    def _correct(self, fixed: Variables, belief: Belief, row: Array, column: int) -> tuple[Belief, Array]:
        """Take in one cell. Its residual is standard normal noise, and is found to be what the reading makes it."""

        def residual(x: Array, reading: Array) -> Array:
            p = self.dynamics.parameters(self._merged(fixed, x), row)
            return self.dynamics.channels[column - 1].residual(p, self.dynamics.clock(row), reading)

        mean, covariance = belief["mean"], belief["covariance"]
        misfit, slope = _linearise(lambda x: residual(x, row[column]), mean)
        sharpness = jax.jacfwd(residual, 1)(mean, row[column])
        shared = product(covariance, slope)
        variance = product(slope, shared)
        gain = shared / (1 + variance)
        # Joseph's form, which keeps the covariance positive after a reading far sharper than the forecast.
        covariance -= jnp.outer(gain, shared)
        covariance += jnp.outer(gain - product(covariance, slope), gain)
        log_gain = jnp.log(sharpness) - (misfit**2 / (1 + variance) + jnp.log(2 * math.pi * (1 + variance))) / 2
        belief = {"mean": mean - gain * misfit, "covariance": (covariance + covariance.T) / 2}
        return belief, jnp.stack([log_gain, misfit, variance])

    def _open(self, fixed: Variables, x: Array) -> tuple[Variables, Variables]:
        parts, state = self.split(x)
        return self.dynamics.variables(fixed | parts), state

    def _merged(self, fixed: Variables, x: Array) -> Variables:
        variables, state = self._open(fixed, x)
        return variables | state

    def _join(self, parts: Variables, state: Variables) -> Array:
        layout = within(self.dynamics.prior.layout, self.carried)
        return jnp.concatenate([join(layout, parts), join(self.dynamics.motion.state, state)])


def _linearise(function: Any, x: Array) -> tuple[Array, Array]:
    """Return the value and the Jacobian."""
    return jax.vmap(lambda step: jax.jvp(function, (x,), (step,)), out_axes=(None, -1))(jnp.eye(len(x)))
