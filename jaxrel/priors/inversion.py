"""Quantiles that have no closed form, for parameters that may be traced. Each takes a standard normal score."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special

from jaxrel.priors.transform import log_cdf

_MOST_STEPS = 100
_NEAR_ZERO = -40.0  # a log value below which the first term of the distribution function's series is exact


def root(rising: Callable[[Array], Array], start: Array, low: float, high: float) -> Array:
    """Solve `rising(y) = 0` for each entry, by Newton's method within a bracket. The result can be differentiated."""

    def solve(rising: Callable[[Array], Array], start: Array) -> Array:
        def step(last: tuple[Array, ...]) -> tuple[Array, ...]:
            steps, y, low, high, _ = last
            value, slope = jax.jvp(rising, (y,), (jnp.ones_like(y),))
            low, high, newton = jnp.where(value < 0, y, low), jnp.where(value > 0, y, high), y - value / slope
            sound = (newton >= low) & (newton <= high) & jnp.isfinite(slope)
            later = jnp.where(jnp.isnan(value), jnp.nan, jnp.where(sound, newton, (low + high) / 2))
            # Newton's last step squares the error.
            tolerance = jnp.finfo(y.dtype).eps ** jnp.where(sound, 0.6, 0.9) * (1 + jnp.abs(y))
            return steps + 1, later, low, high, (jnp.abs(later - y) > tolerance).any()

        first = jnp.array(0), start, jnp.full_like(start, low), jnp.full_like(start, high), jnp.array(True)
        return jax.lax.while_loop(lambda last: last[4] & (last[0] < _MOST_STEPS), step, tuple(first))[1]

    start = jax.lax.stop_gradient(jnp.clip(start, low, high).astype(float))
    start = jnp.broadcast_to(start, jax.eval_shape(rising, start).shape)
    return jax.lax.custom_root(rising, start, solve, lambda linear, value: value / linear(jnp.ones_like(value)))


def log_gamma_quantile(shape: Array, z: Array) -> Array:
    """Return the logarithm of a gamma variable of scale 1. Each tail is solved for from its own end."""
    near_zero = (log_cdf(z) + special.gammaln(shape + 1)) / shape
    tiny = near_zero < _NEAR_ZERO
    shape, z = jnp.where(tiny, 1.0, shape), jnp.where(tiny, 0.0, z)

    def rising(y: Array) -> Array:
        tail = jnp.where(z < 0, special.gammainc(shape, jnp.exp(y)), special.gammaincc(shape, jnp.exp(y)))
        return jnp.where(z < 0, 1, -1) * (jnp.log(tail) - log_cdf(jnp.where(z < 0, z, -z)))

    cube = 1 - 1 / (9 * shape) + z / (3 * jnp.sqrt(shape))  # Wilson and Hilferty's approximation
    start = jnp.maximum(jnp.where(tiny, 0, near_zero), jnp.log(shape) + 3 * jnp.log(jnp.maximum(cube, 1e-10)))
    return jnp.where(tiny, near_zero, root(rising, start, 2 * _NEAR_ZERO, 30))


def logit_beta_quantile(a: Array, b: Array, z: Array) -> Array:
    """Return the logit of a beta variable, which keeps its digits at both ends."""
    from_ends = [(log_cdf(s * z) + jnp.log(c) + special.betaln(a, b)) / c for s, c in ((1, a), (-1, b))]
    at_zero, at_one = (end < _NEAR_ZERO for end in from_ends)
    a, b, z = (jnp.where(at_zero | at_one, harmless, x) for x, harmless in ((a, 1.0), (b, 1.0), (z, 0.0)))

    def rising(y: Array) -> Array:
        # Very near the far end, rounding hides the gap that the tail depends on. It is then 1 less the other tail.
        sign = jnp.where(z < 0, 1, -1)
        flipped = sign * y > 10
        side = jnp.where(flipped, -sign, sign)
        near = _betainc(jnp.where(side > 0, a, b), jnp.where(side > 0, b, a), jax.nn.sigmoid(side * y))
        return sign * (jnp.log(jnp.where(flipped, 1 - near, near)) - log_cdf(sign * z))

    found = root(rising, jnp.log(a / b) + z * jnp.sqrt(1 / a + 1 / b), 2 * _NEAR_ZERO, -2 * _NEAR_ZERO)
    return jnp.where(at_zero, from_ends[0], jnp.where(at_one, -from_ends[1], found))


def student_quantile(df: Array, z: Array) -> Array:
    # t² / df is the odds of a beta variable. At 0 that form has no slope, so the ratio to z is taken nearby.
    size = jnp.maximum(jnp.abs(z), 1e-4)
    odds = logit_beta_quantile(df / 2, jnp.asarray(0.5), special.ndtri(2 * special.ndtr(-size)))
    return z / size * jnp.sqrt(df) * jnp.exp(-odds / 2)


@jax.custom_jvp
def _betainc(a: Array, b: Array, x: Array) -> Array:
    return special.betainc(a, b, x)


@functools.partial(_betainc.defjvp, symbolic_zeros=True)
def _betainc_slope(given: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """JAX has no derivative in `a` and `b`, so those are central differences of the logarithm."""
    (a, b, x), value = given, special.betainc(*given)
    step = float(jnp.finfo(value.dtype).eps) ** (1 / 3)

    def difference(at: Callable[[float], Array]) -> Array:
        return value * jnp.log(at(math.exp(step)) / at(math.exp(-step))) / (2 * step)

    slopes = (
        lambda: difference(lambda by: special.betainc(a * by, b, x)) / a,
        lambda: difference(lambda by: special.betainc(a, b * by, x)) / b,
        lambda: jnp.exp((a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x) - special.betaln(a, b)),
    )
    moving = [pair for pair in zip(tangents, slopes, strict=True) if not isinstance(pair[0], SymbolicZero)]
    return value, sum((tangent * slope() for tangent, slope in moving), jnp.zeros_like(value))
