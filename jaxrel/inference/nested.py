"""IBIS for a process: particles of the parameters, each with a filter of its own for the state.

With Kalman filters inside, the likelihood of each particle is exact. With particle filters it is an
unbiased estimate, and the method is SMC² (Chopin, Jacob and Papaspiliopoulos 2013).
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.drivers import Value, fetch, loop, on_device, read, select, xp
from jaxrel.filtering import single
from jaxrel.filtering.bank import Bank
from jaxrel.filtering.filter import Belief, Record, scores_of
from jaxrel.filtering.particle import ParticleFilter
from jaxrel.inference.absorb import Absorbed, Forecast, Limits, Outputs, absorb
from jaxrel.inference.following import in_place_of, with_untold
from jaxrel.inference.sequential import Renew, Sequential
from jaxrel.posterior.backend import Estimate, Sampled, after_work, with_extras
from jaxrel.posterior.problem import BoundProblem
from jaxrel.priors.layout import size
from jaxrel.runtime import Key, standard_normals
from jaxrel.sampling.annealing import Annealed
from jaxrel.sampling.mixing import Target
from jaxrel.sampling.moves import Particles
from jaxrel.sampling.resampling import representatives
from jaxrel.sampling.weights import weights_of

_MOST_NOISE = 1.5  # variance of a log-likelihood; beyond, moves stick
_WANTED_NOISE = 0.5
_MOST_INNER = 2**22  # particles of all filters together


class _TooNoisyError(Exception):
    """Holds the number of inner particles that would do."""


def run_nested(
    problem: BoundProblem,
    previous: Estimate | None,
    bank: Bank,
    renew: Renew,
    threshold: float,
    adaptive: bool,
    tempering: bool,
) -> Estimate:
    """Take in the new readings. If `adaptive` inner filters prove too noisy, start over with larger ones."""
    resumed, spent = previous if previous and previous.state.get("fixed") == _kind(bank) else None, 0.0
    if resumed and adaptive:
        bank = _resized(bank, resumed.state["inner_particles"])
    while True:
        rows = Nested(problem, bank, adaptive)
        try:
            loop = Sequential(problem, rows, renew, threshold, tempering, rows.exact)
            estimate = with_untold(problem, loop.run(resumed))
            break
        except _TooNoisyError as error:
            resumed, bank, spent = None, _resized(bank, error.args[0]), spent + rows.spent
    if previous and not resumed:
        return in_place_of(previous, after_work(estimate, spent))
    return after_work(estimate, spent)


def _kind(bank: Bank) -> str:
    return " ".join([type(bank.method).__name__, *dict(bank.fixed)])


def _resized(bank: Bank, count: int) -> Bank:
    return replace(bank, method=replace(bank.method, count=count)) if isinstance(bank.method, ParticleFilter) else bank


class Nested:
    """The likelihood of rows, where each particle carries its filter's belief."""

    window = 16  # rows; short, as those after a renewal are filtered in vain

    def __init__(self, problem: BoundProblem, bank: Bank, adaptive: bool) -> None:
        self.problem, self.bank, self.adaptive = problem, bank, adaptive
        self.key, self.segments = next(problem.keys("filter")), problem.segments
        self.exact = bank.method.count == 1
        self.costs = bank.method.count * xp.append(0.0, xp.cumsum(xp.maximum(self.segments.steps, 1)))
        # Kept on the host alone: the last replay, whose draws are often kept, and the evaluations in all.
        self.replayed: tuple[Array, int, Belief] | None = None
        self.spent = 0.0

    def draw_prior(self) -> Array:
        return standard_normals(next(self.problem.keys("prior")), size(self.bank.fixed), self.problem.particles)

    def resume(self, previous: Estimate) -> tuple[Array, Value, Belief]:
        return previous.state["u"], previous.state["log_weights"], previous.state["belief"]

    def carry(self, u: Array, row: Value) -> Belief:
        if isinstance(row, int) and row == 0:
            return self.bank.begin(self.key, u)
        if self.replayed and self.replayed[1] == row and np.array_equal(self.replayed[0], u):
            return self.replayed[2]
        return self._replay(self.key, u, row, None)[0]

    def absorb(
        self, carried: Belief, particles: Particles, log_weights: Array, row: Value, limits: Limits
    ) -> tuple[Belief, Absorbed]:
        beliefs, records = self._follow(self.key, particles.u, carried, row, read(row + limits.count))
        outputs = _absorb_records(records, log_weights, particles.log_factor, xp.asarray(limits))
        return beliefs, Absorbed.of(outputs, len(self.problem.model.observe))

    def target(self, row: Value, power: Value) -> Target:
        def log_factor(u: Array) -> Value:
            beliefs, total = self._replay(self.key, u, row, power)
            self.replayed = None if on_device() else (u, row, beliefs)
            return total

        return Target(log_factor, lambda u: xp.zeros(u.shape))

    def cost(self, first: Value, last: Value) -> Value:
        return self.costs[xp.minimum(last, len(self.costs) - 1)] - self.costs[first]

    def check_noise(self, stage: Annealed, row: Value, renewals: Value) -> Value:
        """Weights favour lucky estimates, so a second estimate falls short of the first by their variance."""
        if self.exact:
            return 0
        (u, log_factor), inner, count = stage.particles, self.bank.method.count, self.problem.particles
        second = self._replay(next(self.problem.keys("noise", renewals)), u, row, stage.power)[1]
        chosen = representatives(weights_of(stage.log_weights, count), count)
        noise = read(xp.sort(fetch(log_factor)[chosen] - second[chosen])[count // 2])
        if self.adaptive and noise > _MOST_NOISE:
            wanted = min(inner * 2 ** math.ceil(math.log2(min(noise / _WANTED_NOISE, 16))), _MOST_INNER // count)
            if wanted > inner:
                raise _TooNoisyError(wanted)
        return select(noise > _MOST_NOISE, inner, 0)

    def estimate(
        self, particles: Particles, log_weights: Array, carried: Belief, diagnostics: Mapping[str, Value]
    ) -> Estimate:
        problem, inner, logs = self.problem, self.bank.method.count, fetch(log_weights)
        each, keys = -(-problem.samples // problem.particles), problem.keys("draw", problem.count)
        drawn = self.bank.draw(next(keys), particles.u, carried, each)
        u, states = single.as_particles(self.bank.method.dynamics, next(keys), *drawn, problem.particles * each)
        state = {"u": particles.u, "log_weights": log_weights, "belief": carried}
        estimate = Estimate(
            u,
            xp.repeat(logs, each),
            diagnostics={"ess": 1 / xp.sum(xp.exp(2 * logs)), **diagnostics, "inner_particles": inner},
            state=state | {"fixed": _kind(self.bank), "inner_particles": inner},
            process_state=states,
        )
        return with_extras(estimate, sampled=Sampled(self.bank, particles.u, log_weights) if on_device() else None)

    def _replay(self, key: Key, u: Array, row: Value, power: Value | None) -> tuple[Belief, Value]:
        """Return the beliefs before a row, and the log factor: with that row raised to `power`, if there is one."""

        def step(state: tuple[Value, Belief, Value]) -> tuple[Value, Belief, Value]:
            first, before, total = state
            earlier = first < row
            last = select(earlier, read(xp.minimum(first + self.window, row)), row + 1)
            after, records = self._follow(key, u, before, first, last)
            share = select(earlier, 1.0, 1.0 if power is None else power)
            return last, select(earlier, after, before), total + share * fetch(records.log_gain).sum(axis=1)

        start, stop = (0, self.bank.begin(key, u), xp.zeros(u.shape[1])), row + (power is not None)
        _, beliefs, total = loop(lambda state: state[0] < stop, step, start)
        return beliefs, xp.where(total < np.inf, total, -np.inf)

    def _follow(self, key: Key, u: Array, beliefs: Belief, first: Value, last: Value) -> tuple[Belief, Record]:
        self.spent += 0 if on_device() else u.shape[1] * self.cost(first, last)
        return self.bank.follow(key, u, beliefs, self.segments.window(self.window, first, last), last - first)


@kernel()
def _absorb_records(records: Record, log_weights: Array, log_factor: Array, limits: Array) -> Outputs:
    """The records have a row for each filter, and a column for each row of readings."""

    def forecast(index: Array, weights: Array) -> Forecast:
        row = jax.tree.map(lambda part: part[:, index], records)

        def moments(after: Array) -> tuple[Array, Array]:
            mean, variance = _pooled(row.mean, row.variance, after)
            return mean, jnp.sqrt(jnp.maximum(variance, 0))

        balance = _pooled(row.balance, row.balance, weights)[0]
        scores = scores_of(*_pooled(row.residual, row.residual_variance, weights), balance)
        return Forecast(row.log_gain, weights @ row.nan_share, scores, moments)

    shape = records.mean.shape[1], 2 * records.mean.shape[2] + records.balance.shape[2]
    return absorb(forecast, shape, log_weights, log_factor, Limits(*limits))


def _pooled(means: Array, variances: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean and variance over all filters, from those of each."""
    usable = jnp.isfinite(means) & jnp.isfinite(variances) & (weights[:, None] > 0)
    means, variances, shares = (jnp.where(usable, part, 0) for part in (means, variances, weights[:, None]))
    shares /= jnp.maximum(shares.sum(axis=0), jnp.finfo(shares.dtype).tiny)
    mean = jnp.sum(shares * means, axis=0)
    return mean, jnp.sum(shares * (variances + (means - mean) ** 2), axis=0)
