"""A model seen through its solvers: which they are, the inputs that they get, and results along their paths."""

import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.compiling.widths import in_blocks
from jaxrel.external.answers import Answers, View
from jaxrel.external.bridge import PATH_AXIS, viewing
from jaxrel.external.limits import PATHS
from jaxrel.model.likelihood import Likelihood, log_likelihoods
from jaxrel.model.limit_state import LimitState
from jaxrel.priors.prior import PriorMap, to_values

WIDTH = 1024  # particles

Inputs = dict[Answers, np.ndarray]  # a row for each time that a solver was asked


def inputs_of(solvers: Iterable[Answers], evaluate: Callable[[], object]) -> Inputs:
    """Return the inputs that each solver is asked for, wherever in the model that happens."""
    for solver in (solvers := list(solvers)):
        solver.watched.clear()
    with viewing(View.WATCH):
        jax.block_until_ready(evaluate())
    found = {solver: np.vstack(solver.watched) for solver in solvers if solver.watched}
    return {solver: inputs for solver, inputs in found.items() if len(inputs)}


def margin_paths(limit_state: LimitState, u: np.ndarray, times: Iterable[float]) -> np.ndarray:
    """Return the margins by time, path and particle. The first path is the mean."""
    return np.array([in_blocks(functools.partial(_margins, limit_state, t), u, WIDTH) for t in times], np.float64)


def likelihood_paths(likelihood: Likelihood, u: np.ndarray, rows: Array, count: int) -> np.ndarray:
    found = in_blocks(lambda part: _log_likelihoods(likelihood, part, rows, count), u, WIDTH).astype(np.float64)
    return np.where(found < np.inf, found, -np.inf)


def value_paths(prior: PriorMap, u: np.ndarray) -> np.ndarray:
    return in_blocks(lambda part: _values(prior, part), u, WIDTH).astype(np.float64)


def over_paths(log_likelihoods: np.ndarray) -> np.ndarray:
    """Return the log-likelihood with the surrogate's error integrated out."""
    return np.logaddexp.reduce(log_likelihoods, axis=0) - np.log(len(log_likelihoods))


def _along_paths(function: Callable[[], Array]) -> Array:
    with viewing(View.PATHS):
        return jax.vmap(lambda _: function(), axis_name=PATH_AXIS)(jnp.arange(1 + PATHS))


@kernel()
def _margins(limit_state: LimitState, t: Array, u: Array) -> Array:
    return _along_paths(lambda: jax.vmap(limit_state.at_point, (1, None))(u, t))


@kernel()
def _log_likelihoods(likelihood: Likelihood, u: Array, rows: Array, count: Array) -> Array:
    return _along_paths(lambda: log_likelihoods(likelihood, u, rows, count, count, 1.0))


@kernel()
def _values(prior: PriorMap, u: Array) -> Array:
    return _along_paths(lambda: to_values(prior, u))
