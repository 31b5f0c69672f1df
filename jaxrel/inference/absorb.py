"""The compiled part of the sequential loop: reweight by one row after another while the weights last."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.compiling import kernel
from jaxrel.inference.screening import surprise
from jaxrel.model.likelihood import Likelihood, impossible_if_nan
from jaxrel.posterior.history import weighted_moments
from jaxrel.priors.prior import split, to_values
from jaxrel.sampling.weights import normalise

WINDOW = 64  # rows a call; fixed, so that no number of readings compiles this again


class Record(NamedTuple):
    """What each row did. The last two judge the row against the forecast, before it is used."""

    log_gain: Array
    ess: Array
    mean: Array
    sd: Array
    nan_share: Array
    surprise: Array  # for each channel, a normal score


class Absorbed(NamedTuple):
    taken: Array
    tried: Array
    log_weights: Array
    log_factor: Array
    records: Record  # of the rows taken, then of the one that was too much
    refused: Array  # the log-likelihood of that row
    exhausted: Array
    going: Array


@kernel()
def absorb(
    likelihood: Likelihood,
    u: Array,
    log_weights: Array,
    log_factor: Array,
    window: Array,
    count: Any,
    first_power: Any,
    least_ess: Any,
    overdraw: Any,
) -> Absorbed:
    """Take up to `count` rows, and stop at one that leaves no more than `least_ess` effective particles.

    That row is taken too if `overdraw` is set and any particle survives it.
    Of the first row only `first_power` is still to be taken; tempering has done the rest.
    """
    values = to_values(likelihood.prior, u)
    variables = split(likelihood.prior.layout, values)

    def shown(row: Array) -> Array:
        if likelihood.repairs is None:
            return values
        return jax.vmap(likelihood.shown, in_axes=(-1, None), out_axes=1)(variables, row[0])

    def attempt(log_weights: Array, index: Array) -> tuple[Array, Array, Array, Record]:
        row = window[index]
        raw = jax.vmap(likelihood.of_row, in_axes=(-1, None))(variables, row)
        residuals = jax.vmap(likelihood.residuals, in_axes=(-1, None), out_axes=1)(variables, row)
        log_likelihood = impossible_if_nan(raw)
        gained = jnp.where(index == 0, first_power, 1) * log_likelihood
        before, after = jnp.exp(log_weights), normalise(log_weights + gained)
        nan_share = jnp.sum(jnp.where(raw < jnp.inf, 0, before))
        record = Record(
            after.log_gain,
            after.ess,
            *weighted_moments(shown(row), after.weights),
            nan_share,
            surprise(residuals, before),
        )
        return after.log_weights, gained, log_likelihood, record

    def take(state: Absorbed) -> Absorbed:
        log_weights, gained, log_likelihood, record = attempt(state.log_weights, state.taken)
        bearable = record.ess > least_ess
        taken = bearable | (overdraw & (record.ess > 0))
        return Absorbed(
            taken=state.taken + taken,
            tried=state.tried + 1,
            log_weights=jnp.where(taken, log_weights, state.log_weights),
            log_factor=jnp.where(taken, state.log_factor + gained, state.log_factor),
            records=jax.tree.map(lambda all_, one: all_.at[state.taken].set(one), state.records, record),
            refused=log_likelihood,
            exhausted=~bearable,
            going=bearable & (state.taken + 1 < count),
        )

    scalar, moment = jnp.zeros(WINDOW), jnp.zeros((WINDOW, len(shown(window[0]))))
    blank = Record(scalar, scalar, moment, moment, scalar, jnp.zeros((WINDOW, len(likelihood.channels))))
    none = jnp.zeros((), int)
    start = Absorbed(none, none, log_weights, log_factor, blank, log_factor, jnp.array(False), jnp.array(True))
    return jax.lax.while_loop(lambda state: state.going, take, start)
