"""One chain of BlackJAX's No-U-Turn sampler (Hoffman and Gelman 2014), with Stan's window adaptation.

A gradient cannot see a discrete variable. So a trajectory holds those unknowns still, and after it each is offered a
fresh draw from its prior, by Metropolis within Gibbs.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_DENSE_UP_TO = 100  # dimensions; the warm-up is too short to learn a larger matrix


class _State(NamedTuple):
    """BlackJAX's, for the continuous unknowns, and then the others."""

    position: Array
    logdensity: Array
    logdensity_grad: Array
    held: Array


def run_chain(
    key: Array,
    start: Array,
    log_factor: Callable[[Array], Array],
    discrete: np.ndarray,
    acceptance: Array,
    sizes: tuple[int, int, int],
) -> tuple[Array, Array, Array]:
    """Return the draws, which of them diverged, and the evaluations. `sizes` are the warm-up, length and depth."""
    import blackjax
    from blackjax.adaptation.base import get_filter_adapt_info_fn
    from blackjax.mcmc.hmc import HMCState

    (warmup, length, depth), order = sizes, np.argsort(np.argsort(discrete, kind="stable"))

    def point(position: Array, held: Array) -> Array:
        return jnp.append(position, held)[order] if held.size else position

    def given(held: Array) -> Callable[[Array], Array]:
        return lambda position: log_factor(point(position, held)) - jnp.sum(position**2) / 2

    def begin(position: Array, held: Array) -> _State:
        return _State(position, *jax.value_and_grad(given(held))(position), held)

    def step(key: Array, last: _State, _: object, step_size: Array, inverse_mass_matrix: Array) -> tuple[_State, Any]:
        own, key = jax.random.split(key) if last.held.size else (key, key)
        nuts = blackjax.nuts.build_kernel()
        moved, info = nuts(key, HMCState(*last[:3]), given(last.held), step_size, inverse_mass_matrix, depth)
        if not last.held.size:
            return _State(*moved, last.held), info  # type: ignore[call-arg]
        held = _redrawn(own, lambda held: given(held)(moved.position), last.held, moved.logdensity)
        return begin(moved.position, held), info

    adaptation = blackjax.window_adaptation(
        SimpleNamespace(init=lambda position, _: begin(position, start[discrete]), build_kernel=lambda: step),
        given(start[discrete]),
        is_mass_matrix_diagonal=int(np.sum(~discrete)) > _DENSE_UP_TO,
        target_acceptance_rate=acceptance,
        adaptation_info_fn=get_filter_adapt_info_fn(info_keys={"num_integration_steps"}),
    )
    warmup_key, key = jax.random.split(key)
    (state, tuned), record = adaptation.run(warmup_key, start[~discrete], warmup)

    def draw(state: _State, key: Array) -> tuple[_State, tuple[Array, ...]]:
        state, info = step(key, state, None, tuned["step_size"], tuned["inverse_mass_matrix"])
        return state, (point(state.position, state.held), info.is_divergent, info.num_integration_steps)

    draws, divergent, steps = jax.lax.scan(draw, state, jax.random.split(key, length))[1]
    redraws = (warmup + length) * (discrete.sum() + discrete.any())
    return draws, divergent, steps.sum() + record.info.num_integration_steps.sum() + redraws


def _redrawn(key: Array, log_factor: Callable[[Array], Array], held: Array, height: Array) -> Array:
    keys = jax.random.split(key)
    fresh, hurdles = jax.random.normal(keys[0], held.shape), -jax.random.exponential(keys[1], held.shape)

    def offer(index: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        tried = last[0].at[index].set(fresh[index])
        taken = (value := log_factor(tried)) - last[1] > hurdles[index]
        return jnp.where(taken, tried, last[0]), jnp.where(taken, value, last[1])

    return jax.lax.fori_loop(0, held.size, offer, (held, height))[0]
