"""The likelihood of rows where there is no process, so that it is evaluated directly."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.drivers import Value, xp
from jaxrel.inference.absorb import Absorbed, Forecast, Limits, Outputs, absorb
from jaxrel.inference.screening import surprise
from jaxrel.model.jointly import jointly
from jaxrel.model.likelihood import Likelihood
from jaxrel.model.unrolled import Unrolled
from jaxrel.posterior.backend import Estimate, Mapped, extras_of, with_extras
from jaxrel.posterior.problem import BoundProblem
from jaxrel.priors.layout import split
from jaxrel.priors.prior import to_values
from jaxrel.sampling.annealing import Annealed
from jaxrel.sampling.mixing import Target
from jaxrel.sampling.moves import Particles
from jaxrel.sampling.sums import sums
from jaxrel.tables.readings import kernel_rows

_FEW_VALUES = 12


class Direct:
    """Each particle carries its variables' values. Those of a whole path are too many, and are worked out anew."""

    window = 64  # rows a call; fixed, so that no number of readings compiles the kernel again
    exact = True

    def __init__(self, problem: BoundProblem, previous: Estimate | None) -> None:
        ready = extras_of(previous).mapped if previous else None
        self.problem, self.ready = problem, ready if ready and ready.source is problem.likelihood else None
        self.likelihood = self.ready.likelihood if self.ready else jax.device_put(problem.likelihood)

    def draw_prior(self) -> Array:
        return self.problem.draw_prior()

    def resume(self, previous: Estimate) -> tuple[Array, Value, Array]:
        return previous.u, previous.log_weights, self.ready.values if self.ready else self.carry(previous.u, 0)

    def carry(self, u: Array, row: Value) -> Array:
        return u if isinstance(self.likelihood.prior, Unrolled) else to_values(self.likelihood.prior, u)

    def absorb(
        self, carried: Array, particles: Particles, log_weights: Array, row: Value, limits: Limits
    ) -> tuple[Array, Absorbed]:
        rows = kernel_rows(self.problem.readings)
        job = xp.append(xp.asarray(limits), rows[xp.minimum(row + xp.arange(self.window), len(rows) - 1)])
        outputs = _absorb(self.likelihood, carried, log_weights, particles.log_factor, job)
        return carried, Absorbed.of(outputs, len(self.likelihood.channels))

    def target(self, row: Value, power: Value) -> Target:
        return self.problem.target(row, row + 1, power)

    def cost(self, first: Value, last: Value) -> Value:
        return 1.0 * (last - first)

    def check_noise(self, stage: Annealed, row: Value, renewals: Value) -> Value:
        return 0

    def estimate(
        self, particles: Particles, log_weights: Array, carried: Array, diagnostics: Mapping[str, Value]
    ) -> Estimate:
        ready = Mapped(self.problem.likelihood, self.likelihood, carried)
        return with_extras(Estimate(particles.u, log_weights, diagnostics=diagnostics), mapped=ready)


@kernel()
def _absorb(likelihood: Likelihood, values: Array, log_weights: Array, log_factor: Array, job: Array) -> Outputs:
    prior, window = likelihood.prior, job[4:].reshape(Direct.window, -1)
    variables = prior.of_particles(values) if isinstance(prior, Unrolled) else split(prior.shown, values)

    def shown(row: Array) -> Array:
        if isinstance(prior, Unrolled):
            return jax.vmap(lambda one: prior.dynamics.shown(prior.at(one, row[0]), row[0]), -1, 1)(variables)
        if likelihood.repairs is None:
            return values
        return jax.vmap(likelihood.shown, in_axes=(-1, None), out_axes=1)(variables, row[0])

    judged = jointly(likelihood.judge, variables, window) if likelihood.joint else None

    def forecast(index: Array, weights: Array) -> Forecast:
        if judged is None:
            raw, residuals = jax.vmap(likelihood.judge, in_axes=(-1, None))(variables, window[index])
        else:
            raw, residuals = jax.tree.map(lambda part: part[index], judged)
        (nan_share,), scores = sums(jnp.where(raw < jnp.inf, 0, weights)), surprise(residuals, weights)
        return Forecast(raw, nan_share, scores, lambda after: _moments(shown(window[index]), after))

    shape = Direct.window, 2 * len(shown(window[0])) + len(likelihood.channels)
    return absorb(forecast, shape, log_weights, log_factor, Limits(*job[:4]))


def _moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean and sd of each row."""
    if not 0 < len(values) <= _FEW_VALUES:
        mean = values @ weights
        return mean, jnp.sqrt((values - mean[:, None]) ** 2 @ weights)
    means = sums(*(row * weights for row in values))
    variances = sums(*((row - mean) ** 2 * weights for row, mean in zip(values, means, strict=True)))
    return jnp.array(means), jnp.sqrt(jnp.array(variances))
