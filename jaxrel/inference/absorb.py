"""The compiled part of the sequential loop: reweight by one row after another while the weights last.

Each array that goes in or out of a kernel costs as much as a thousand particles do, so small ones travel together.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.inference.screening import surprise
from jaxrel.model.likelihood import Likelihood, impossible_if_nan
from jaxrel.priors.prior import split, to_values
from jaxrel.sampling.moves import Cloud
from jaxrel.sampling.sums import sums
from jaxrel.sampling.weights import normalise
from jaxrel.tables.readings import padded

WINDOW = 64  # rows a call; fixed, so that no number of readings compiles this again

_FEW_VALUES = 12
_BORNE, _OVERDRAWN, _REFUSED = 1, 2, 3  # what became of a row; 0 where none was tried


class Record(NamedTuple):
    """What each row did. The last two judge the row against the forecast, before it is used."""

    log_gain: Any
    ess: Any
    mean: Any
    sd: Any
    nan_share: Any
    surprise: Any  # for each channel, a normal score


class Mapped(NamedTuple):
    """What stays the same from one renewal to the next, on the device."""

    u: Array
    source: Likelihood
    likelihood: Likelihood
    values: Array


class Absorbed(NamedTuple):
    taken: int
    exhausted: bool
    log_weights: Array
    log_factor: Array
    records: Record  # of the rows taken, then of any one that was too much
    refused: Array  # the log-likelihood of that row


def mapped(likelihood: Likelihood, u: Array, earlier: Mapped | None) -> Mapped:
    same_model = earlier is not None and earlier.source is likelihood
    if earlier is not None and same_model and earlier.u is u:
        return earlier
    on_device = earlier.likelihood if earlier is not None and same_model else jax.device_put(likelihood)
    return Mapped(u, likelihood, on_device, to_values(on_device.prior, u))


def absorb(
    given: Mapped,
    cloud: Cloud,
    log_weights: Array,
    rows: np.ndarray,
    first_power: float,
    least_ess: float,
    overdraw: bool,
) -> Absorbed:
    """Take up to `WINDOW` rows, and stop at one that leaves no more than `least_ess` effective particles.

    That row is taken too if `overdraw` is set and any particle survives it.
    Of the first row only `first_power` is still to be taken; tempering has done the rest.
    """
    job = np.append([len(rows), first_power, least_ess, overdraw], padded(rows, WINDOW))
    log_weights, log_factor, refused, table = _absorb(
        given.likelihood, given.values, log_weights, cloud.log_factor, job
    )
    table = np.asarray(table, np.float64)
    table, shown = table[: np.count_nonzero(table[:, 0])], (table.shape[1] - 4 - len(given.source.channels)) // 2
    outcome, (log_gain, ess, nan_share) = table[-1, 0], table[:, 1:4].T
    mean, sd, scores = table[:, 4 : 4 + shown], table[:, 4 + shown : 4 + 2 * shown], table[:, 4 + 2 * shown :]
    records = Record(log_gain, ess, mean, sd, nan_share, scores)
    return Absorbed(len(table) - int(outcome == _REFUSED), outcome != _BORNE, log_weights, log_factor, records, refused)


@kernel()
def _absorb(likelihood: Likelihood, values: Array, log_weights: Array, log_factor: Array, job: Array) -> Any:
    (count, first_power, least_ess, overdraw), window = job[:4], job[4:].reshape(WINDOW, -1)
    variables = split(likelihood.prior.layout, values)

    def shown(row: Array) -> Array:
        if likelihood.repairs is None:
            return values
        return jax.vmap(likelihood.shown, in_axes=(-1, None), out_axes=1)(variables, row[0])

    def take(state: Any) -> Any:
        index, _, (log_weights, log_factor, _, table) = state
        raw, residuals = jax.vmap(likelihood.judge, in_axes=(-1, None))(variables, window[index])
        log_likelihood = impossible_if_nan(raw)
        gained = jnp.where(index == 0, first_power, 1) * log_likelihood
        before, after = jnp.exp(log_weights), normalise(log_weights + gained)
        bearable = after.ess > least_ess
        taken = bearable | ((overdraw > 0) & (after.ess > 0))
        outcome = jnp.where(bearable, _BORNE, jnp.where(taken, _OVERDRAWN, _REFUSED))
        figures = jnp.array([outcome, after.log_gain, after.ess, *sums(jnp.where(raw < jnp.inf, 0, before))])
        scores = surprise(residuals, before)
        table = table.at[index].set(jnp.concatenate([figures, *_moments(shown(window[index]), after.weights), scores]))
        weighed = jnp.where(taken, after.log_weights, log_weights), jnp.where(taken, log_factor + gained, log_factor)
        return index + 1, bearable & (index + 1 < count), (*weighed, log_likelihood, table)

    table = jnp.zeros((WINDOW, 4 + 2 * len(shown(window[0])) + len(likelihood.channels)))
    return jax.lax.while_loop(lambda state: state[1], take, (0, True, (log_weights, log_factor, log_factor, table)))[2]


def _moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean and sd of each row."""
    if not 0 < len(values) <= _FEW_VALUES:
        mean = values @ weights
        return mean, jnp.sqrt((values - mean[:, None]) ** 2 @ weights)
    means = sums(*(row * weights for row in values))
    variances = sums(*((row - mean) ** 2 * weights for row, mean in zip(values, means, strict=True)))
    return jnp.array(means), jnp.sqrt(jnp.array(variances))
