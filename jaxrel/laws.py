"""Reusable physics, as plain JAX functions."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

__all__ = ["paris", "power_growth"]


def power_growth(t: ArrayLike, *, start: ArrayLike, rate: ArrayLike, power: ArrayLike) -> Array:
    """Solve da/dt = rate · a^(1 + power) from a(0) = `start`; infinite once the size has run away."""
    log_start = jnp.log(start)
    return _grow(log_start, jnp.exp(power * log_start) * rate * t, power)


def paris(t: ArrayLike, *, a0: ArrayLike, stress_range: ArrayLike, ln_c: ArrayLike, m: ArrayLike) -> Array:
    """Return the crack length after `t` cycles under da/dn = exp(ln_c) · (stress_range · √(πa))^m.

    The length is infinite once the crack has run away. A stress range of 0 or less gives no growth.
    """
    log_start, power, unloaded = jnp.log(a0), jnp.asarray(m) / 2 - 1, jnp.asarray(stress_range) <= 0
    log_intensity = jnp.log(jnp.where(unloaded, 1, stress_range) * jnp.sqrt(jnp.pi))
    rate = jnp.where(unloaded, 0, jnp.exp(ln_c + m * log_intensity + power * log_start))
    return _grow(log_start, rate * t, power)


def _grow(log_start: Array, growth: Array, power: ArrayLike) -> Array:
    """Return start · (1 − power · growth)^(−1 / power), smooth through power = 0."""
    used = power * growth
    run_away, slight = used >= 1, jnp.abs(used) < 1e-4
    # Each branch gets harmless input where it is not taken, or its gradient would be NaN.
    safe = jnp.where(run_away | slight, 0.5, used)
    factor = jnp.where(slight, 1 + used * (1 / 2 + used * (1 / 3 + used / 4)), -jnp.log1p(-safe) / safe)
    # A single outer exp lets XLA cancel it against the log of a lognormal channel.
    return jnp.exp(jnp.where(run_away, jnp.inf, log_start + growth * factor))
