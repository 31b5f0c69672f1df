"""Judging each row against a set of particles, so that an offline back end too can name the row at fault."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.inference import complaints
from jaxrel.model.likelihood import Likelihood
from jaxrel.posterior.backend import Problem

_JUDGES = 200  # particles


def surprise(residuals: Array, weights: Array) -> Array:
    """Return each channel's mean residual over its sd, which is that of the particles and the noise together."""
    finite = jnp.isfinite(residuals)
    residuals, weights = jnp.where(finite, residuals, 0), jnp.where(finite, weights, 0)
    total = jnp.maximum(weights.sum(axis=1), jnp.finfo(weights.dtype).tiny)
    mean = jnp.sum(residuals * weights, axis=1) / total
    return mean / jnp.sqrt(1 + jnp.sum((residuals - mean[:, None]) ** 2 * weights, axis=1) / total)


class _Verdicts(NamedTuple):
    surprise: np.ndarray
    nan_share: np.ndarray
    possible_share: np.ndarray


def misfit_warnings(problem: Problem, u: Array, log_weights: Array | None = None) -> list[str]:
    """Name the readings that lie far from the posterior's fit."""
    return complaints.surprise_warnings(problem.readings, 0, _judge(problem, u, log_weights).surprise, "fit")


def worst_row(problem: Problem, u: Array, log_weights: Array | None = None) -> str:
    """Describe the row that the particles explain least."""
    verdicts = _judge(problem, u, log_weights)
    row = np.lexsort((-np.abs(verdicts.surprise).max(axis=1), verdicts.possible_share))[0]
    return complaints.describe(problem.readings, int(row), list(problem.model.observe))


def check_prior_draws(problem: Problem, u: Array, log_likelihood: Array) -> list[str]:
    """Raise if no draw from the prior explains the readings, and warn of the share that gives NaN."""
    values = np.asarray(log_likelihood)
    nan = ~(values < np.inf)
    if not np.isfinite(values).any():
        raise complaints.unexplained(worst_row(problem, u), all_nan=bool(nan.all()))
    if not nan.any():
        return []
    row = np.argmax(_judge(problem, np.asarray(u)[:, nan], None).nan_share > 0)
    return [complaints.nan_warning(problem.readings.places[row], float(nan.mean()))]


def _judge(problem: Problem, u: Array | np.ndarray, log_weights: Array | None) -> _Verdicts:
    weights = np.ones(u.shape[1]) if log_weights is None else np.exp(np.asarray(log_weights, np.float64))
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(_JUDGES) + 0.5) / _JUDGES * weights.sum())
    verdicts = _judge_rows(problem._likelihood, np.asarray(u)[:, chosen], problem._rows)
    return _Verdicts(*(np.asarray(part)[: len(problem.readings)] for part in verdicts))


@jax.jit
def _judge_rows(likelihood: Likelihood, u: Array, rows: Array) -> tuple[Array, Array, Array]:
    variables = jax.vmap(likelihood.prior.variables, in_axes=1, out_axes=-1)(u)

    def judge(row: Array) -> tuple[Array, Array, Array]:
        log_likelihood = jax.vmap(likelihood.of_row, in_axes=(-1, None))(variables, row)
        residuals = jax.vmap(likelihood.residuals, in_axes=(-1, None), out_axes=1)(variables, row)
        nan, possible = ~(log_likelihood < jnp.inf), jnp.isfinite(log_likelihood)
        return surprise(residuals, jnp.ones(_JUDGES)), nan.mean(), possible.mean()

    return jax.lax.map(judge, rows)
