"""Judging each row against a set of particles, so that an offline back end too can name the row at fault."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, erfinv

from jaxrel.compiling.kernel import kernel
from jaxrel.drivers import Value, fetch, xp
from jaxrel.errors import CodedWarning
from jaxrel.inference import messages
from jaxrel.model.likelihood import Likelihood
from jaxrel.posterior.problem import BoundProblem
from jaxrel.sampling.resampling import representatives
from jaxrel.sampling.sums import sums
from jaxrel.sampling.weights import weights_of
from jaxrel.status import Status, fail_if

_JUDGES = 200  # particles
_RESOLVED = 1 - 1e-6  # the nearest to 1 that float32 tells well


def surprise(by_channel: Array | list[Array], weights: Array) -> Array:
    """Return each channel's normal score of a reading under the forecast; NaN for a channel that has none.

    `by_channel` has each channel's residuals, one for each particle. The score comes from the forecast's
    probability of a smaller reading, so it is standard normal whatever the forecast's shape. Beyond the last
    particles that probability means little, and the forecast's mean and sd take over.
    """
    residuals = jnp.reshape(jnp.asarray(by_channel), (-1, weights.size))  # there may be no channel
    # In float32, which is several times quicker and ample for a score.
    below = erf(jnp.nan_to_num(residuals.astype(jnp.float32)) / math.sqrt(2))
    known, finite = jnp.where(jnp.isnan(residuals), 0, weights), jnp.isfinite(residuals)
    residuals, weights = jnp.where(finite, residuals, 0), jnp.where(finite, weights, 0)
    total, squares, balance, mass, first = sums(known, known**2, known * below, weights, weights * residuals)
    total, mass = (jnp.maximum(part, jnp.finfo(known.dtype).tiny) for part in (total, mass))
    balance, mean = balance / total, first / mass
    by_moments = mean / jnp.sqrt(1 + jnp.sum(weights * (residuals - mean[:, None]) ** 2, axis=1) / mass)
    exact = math.sqrt(2) * erfinv(jnp.where(jnp.abs(balance) < _RESOLVED, balance, jnp.sign(balance)))
    reach = math.sqrt(2) * erfinv(jnp.clip(1 - 2 * squares / total / total, 0, _RESOLVED))
    size = jnp.minimum(jnp.abs(exact), jnp.maximum(reach, jnp.abs(by_moments)))
    return jnp.where(balance == 0, jnp.nan, jnp.sign(balance) * size)


class _Checks(NamedTuple):
    surprise: Value
    nan_share: Value
    possible_share: Value


def misfits(problem: BoundProblem, u: Array, log_weights: Array | None = None) -> Value:
    """Score the readings against the posterior's fit, which lies nearer to them than a forecast would."""
    return _judge(problem, u, log_weights).surprise


def worst_row(problem: BoundProblem, u: Array, log_weights: Array | None = None) -> str:
    """Describe the row that the particles explain least."""
    checks = _judge(problem, u, log_weights)
    row = np.lexsort((-np.abs(np.nan_to_num(checks.surprise)).max(axis=1), checks.possible_share))[0]
    return messages.describe(problem, int(row))


def check_prior_draws(
    problem: BoundProblem, u: Array, log_likelihood: Array
) -> tuple[tuple[CodedWarning, ...], dict[str, Value]]:
    """Fail if no draw from the prior explains the readings. Return the warning and the figure of any NaN share."""
    values = fetch(log_likelihood)
    nan = ~(values < np.inf)

    def first_nan() -> str:
        return problem.readings.places[np.argmax(_judge(problem, np.asarray(u)[:, nan], None).nan_share > 0)]

    hopeless, share = ~xp.isfinite(values).any(), xp.mean(nan, dtype=float)
    errors = fail_if(hopeless, Status.UNEXPLAINED, lambda: messages.unexplained(worst_row(problem, u), nan.all()))
    return (*errors, *messages.warn_of_nan(share, first_nan)), messages.nan_share(share[None])


def _judge(problem: BoundProblem, u: Array | np.ndarray, log_weights: Array | None) -> _Checks:
    chosen = representatives(weights_of(log_weights, u.shape[1]), _JUDGES)
    checks = _judge_rows(problem.likelihood, xp.asarray(u)[:, chosen], problem.rows)
    return _Checks(*(xp.asarray(part)[: len(problem.readings)] for part in checks))


@kernel()
def _judge_rows(likelihood: Likelihood, u: Array, rows: Array) -> tuple[Array, Array, Array]:
    def judge(row: tuple[Array, list[Array]]) -> tuple[Array, Array, Array]:
        nan, possible = ~(row[0] < jnp.inf), jnp.isfinite(row[0])
        return surprise(row[1], jnp.ones(_JUDGES)), nan.mean(), possible.mean()

    return likelihood.by_row(likelihood.judge, likelihood.prior.of_particles(u), rows, judge)
