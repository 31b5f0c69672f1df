"""Each family's map from a standard normal, as `family(numbers, z)`.

A marginal of plain numbers works those out once, on the host. `FAMILIES` has the maps that take its arguments as they
were given, which may be arrays or traced. Impossible ones give NaN there.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, ndtr

from jaxrel.priors.inversion import log_gamma_quantile, logit_beta_quantile, root
from jaxrel.priors.transform import log_cdf, truncated

Numbers = Sequence[Array]
Arguments = Mapping[str, Array]
Map = Callable[[Array], Array]


def normal(numbers: Numbers, z: Array) -> Array:
    return numbers[0] + numbers[1] * z


def lognormal(numbers: Numbers, z: Array) -> Array:
    return jnp.exp(numbers[0] + numbers[1] * z)


def gumbel(numbers: Numbers, z: Array) -> Array:
    return numbers[0] - numbers[1] * jnp.log(-log_cdf(z))


def weibull(numbers: Numbers, z: Array) -> Array:
    return numbers[0] * jnp.exp(numbers[1] * jnp.log(-log_cdf(-z)))


def exponential(numbers: Numbers, z: Array) -> Array:
    return -numbers[0] * log_cdf(-z)


def uniform(numbers: Numbers, z: Array) -> Array:
    low, high = numbers
    return jnp.where(z < 0, low + (high - low) * ndtr(z), high - (high - low) * ndtr(-z))


def gamma(numbers: Numbers, z: Array) -> Array:
    return numbers[1] * jnp.exp(log_gamma_quantile(numbers[0], z))


def beta(numbers: Numbers, z: Array) -> Array:
    a, b, low, high = numbers
    y = logit_beta_quantile(a, b, z)
    return jnp.where(y < 0, low + (high - low) * jax.nn.sigmoid(y), high - (high - low) * jax.nn.sigmoid(-y))


def choice(probabilities: Array, z: Array) -> Array:
    """Count the thresholds that are passed. Each is held against the nearer tail, so a rare outcome keeps its share."""
    below = jnp.cumsum(probabilities, axis=-1)[..., :-1]
    above = jnp.cumsum(probabilities[..., ::-1], axis=-1)[..., -2::-1]
    score = jnp.asarray(z)[..., None]
    passed = jnp.where(below < above, (ndtr(score) > below) | (below == 0), ndtr(-score) < above)
    return jnp.where(are_probabilities(probabilities), passed.sum(axis=-1), jnp.nan)


def are_probabilities(given: np.ndarray | Array) -> np.ndarray | Array:
    return (given >= 0).all(axis=-1) & (abs(given.sum(axis=-1) - 1) < 1e-5)


def between(to_value: Map, low: Array | None, high: Array | None, z: Array) -> Array:
    """Return the map of the same distribution, given that it lies within bounds."""

    def score(bound: Array | None, far: float) -> Array:
        if bound is None:
            return jnp.asarray(far * reach)
        beyond = (bound <= to_value(jnp.asarray(-reach))) * -1.0 + (bound >= to_value(jnp.asarray(reach)))
        level = jnp.where(beyond == 0, bound, to_value(jnp.zeros(())))
        # Through asinh, Newton's method does not crawl along a tail that grows exponentially.
        scale = jax.lax.stop_gradient(to_value(jnp.ones(())) - to_value(-jnp.ones(())))
        found = root(lambda y: jnp.arcsinh((to_value(y) - level) / scale), jnp.zeros(()), -reach, reach)
        return jnp.where(beyond == 0, found, beyond * reach)

    reach = 0.97 * math.sqrt(-2 * math.log(jnp.finfo(float).tiny))
    start, end = score(low, -1), score(high, 1)
    mass = jnp.where(start > 0, ndtr(-start) - ndtr(-end), ndtr(end) - ndtr(start))
    bounds = -jnp.inf if low is None else low, jnp.inf if high is None else high
    return jnp.where(mass > 0, truncated(to_value, (*bounds, ndtr(start), mass, ndtr(-end)), z), jnp.nan)


def _mean_and_sd(given: Arguments, positive: bool = True) -> tuple[Array, Array]:
    mean = if_positive(given["mean"]) if positive else given["mean"]
    return mean, if_positive(given["sd"] if "sd" in given else given["cov"] * jnp.abs(mean))


def if_positive(value: Array) -> Array:
    return jnp.where(value > 0, value, jnp.nan)


def _lognormal(given: Arguments) -> Numbers:
    if "median" in given:
        return jnp.log(if_positive(given["median"])), if_positive(given["log_sd"])
    mean, sd = _mean_and_sd(given)
    log_variance = jnp.log1p((sd / mean) ** 2)
    return jnp.log(mean) - log_variance / 2, jnp.sqrt(log_variance)


def _gumbel(given: Arguments) -> Numbers:
    mean, sd = _mean_and_sd(given, positive=False)
    scale = sd * math.sqrt(6) / math.pi
    return mean - np.euler_gamma * scale, scale


def _weibull(given: Arguments) -> Numbers:
    def excess(log_power: Array) -> Array:
        power = jnp.exp(log_power)  # 1 / shape
        series = power**2 * (math.pi**2 / 6 - power * (2.4041138063 - 3.7881313180 * power))
        spread = jnp.where(power < 2e-3, series, gammaln(1 + 2 * power) - 2 * gammaln(1 + power))
        return jnp.log(spread / jnp.log1p((sd / mean) ** 2))

    mean, sd = _mean_and_sd(given)
    power = jnp.exp(root(excess, jnp.log(sd / mean), -30, 5))
    return mean / jnp.exp(gammaln(1 + power)), power


def _gamma(given: Arguments) -> Numbers:
    mean, sd = _mean_and_sd(given)
    return (mean / sd) ** 2, sd**2 / mean


def _beta(given: Arguments, z: Array) -> Array:
    (mean, sd), low, high = _mean_and_sd(given, positive=False), given["low"], given["high"]
    share, total = (mean - low) / if_positive(high - low), if_positive((mean - low) * (high - mean) / sd**2 - 1)
    return beta((share * total, (1 - share) * total, low, high), z)


def _uniform(given: Arguments, z: Array) -> Array:
    return uniform((given["low"], jnp.where(given["high"] > given["low"], given["high"], jnp.nan)), z)


def _bounded(
    family: Callable[[Numbers, Array], Array], numbers: Callable[[Arguments], Numbers], given: Arguments, z: Array
) -> Array:
    to_value = functools.partial(family, numbers(given))
    return between(to_value, given.get("low"), given.get("high"), z) if given.keys() & {"low", "high"} else to_value(z)


FAMILIES: dict[str, Callable[[Arguments, Array], Array]] = {
    "Normal": functools.partial(_bounded, normal, functools.partial(_mean_and_sd, positive=False)),
    "LogNormal": functools.partial(_bounded, lognormal, _lognormal),
    "Gumbel": functools.partial(_bounded, gumbel, _gumbel),
    "Weibull": functools.partial(_bounded, weibull, _weibull),
    "Gamma": functools.partial(_bounded, gamma, _gamma),
    "Exponential": functools.partial(_bounded, exponential, lambda given: (if_positive(given["mean"]),)),
    "Uniform": _uniform,
    "Beta": _beta,
}
