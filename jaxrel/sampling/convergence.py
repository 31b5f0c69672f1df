"""Whether Markov chains agree, and how many independent draws they are worth (Vehtari and others 2021)."""

import jax.numpy as jnp
from jax import Array

from jaxrel.compiling.kernel import kernel


@kernel()
def chain_diagnostics(draws: Array) -> tuple[Array, Array]:
    """Return each variable's split R-hat and effective sample size. The axes are chain, draw and variable."""
    from blackjax.diagnostics import effective_sample_size, potential_scale_reduction

    half = draws.shape[1] // 2
    halves = jnp.concatenate([draws[:, :half], draws[:, -half:]])  # so that drift within a chain shows
    folded = jnp.abs(halves - halves.mean(axis=(0, 1)))  # so that unequal spreads show
    r_hat = jnp.fmax(potential_scale_reduction(halves), potential_scale_reduction(folded))
    return r_hat, effective_sample_size(halves)
