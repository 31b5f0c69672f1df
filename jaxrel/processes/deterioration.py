"""Damage that grows by independent increments, and model error that fades. Each step is exact, however long it is."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, ndtr, xlogy

from jaxrel.model.process import Process
from jaxrel.priors.parameters import Parameters
from jaxrel.processes.gamma_draws import standard_gamma
from jaxrel.processes.quantities import Quantity, checked, positive_value, value


def wiener(name: str, *, drift: Quantity = 0.0, sd: Quantity, power: Quantity = 1.0) -> Process:
    """Damage that may also fall: in a span τ it gains a normal amount with mean `drift`·τ and variance `sd`²·τ.

    The state is `p.<name>`. It starts at the prior's entry of that name, or else at 0.
    The span τ is that of t^`power`, so a power under 1 slows the growth with age.
    """
    drift, sd = checked(drift, "wiener: drift"), checked(sd, "wiener: sd", above_zero=True)

    def draw(p: Parameters, span: Array, noise: Array) -> Array:
        return value(p, drift) * span + positive_value(p, sd) * jnp.sqrt(span) * noise[0]

    def log_density(p: Parameters, span: Array, gain: Array) -> Array:
        variance = positive_value(p, sd) ** 2 * span
        return -((gain - value(p, drift) * span) ** 2 / variance + jnp.log(2 * math.pi * variance)) / 2

    return _Growth(name, power, draw, 1, log_density)


def gamma(name: str, *, shape: Quantity, scale: Quantity, power: Quantity = 1.0) -> Process:
    """Damage that only grows: in a span τ it gains a gamma amount with the shape `shape`·τ and this `scale`.

    `name` and `power` are as in `wiener`.
    """
    shape, scale = checked(shape, "gamma: shape", above_zero=True), checked(scale, "gamma: scale", above_zero=True)

    def draw(p: Parameters, span: Array, noise: Array) -> Array:
        return positive_value(p, scale) * standard_gamma(positive_value(p, shape) * span, noise)

    def log_density(p: Parameters, span: Array, gain: Array) -> Array:
        k, unit = positive_value(p, shape) * span, positive_value(p, scale)
        return jnp.where(gain < 0, -jnp.inf, xlogy(k - 1, gain) - gain / unit - k * jnp.log(unit) - gammaln(k))

    return _Growth(name, power, draw, 2, log_density)


def inverse_gaussian(name: str, *, mean: Quantity, shape: Quantity, power: Quantity = 1.0) -> Process:
    """Damage that only grows: in a span τ it gains an inverse-Gaussian amount with mean `mean`·τ and shape `shape`·τ².

    Its variance is `mean`³·τ / `shape`. `name` and `power` are as in `wiener`.
    """
    mean, shape = (checked(x, f"inverse_gaussian: {k}", above_zero=True) for k, x in (("mean", mean), ("shape", shape)))

    def draw(p: Parameters, span: Array, noise: Array) -> Array:
        # The method of Michael, Schucany and Haas: two gains have the same chi-square, and chance picks one.
        centre = positive_value(p, mean) * span
        half = jnp.abs(noise[0]) * jnp.sqrt(positive_value(p, mean) / (4 * positive_value(p, shape) * span))
        ratio = (half + jnp.sqrt(1 + half**2)) ** 2
        return centre * jnp.where(ndtr(-noise[1]) < 1 / (1 + ratio), ratio, 1 / ratio)

    def log_density(p: Parameters, span: Array, gain: Array) -> Array:
        centre, spread = positive_value(p, mean) * span, positive_value(p, shape) * span**2
        inside = jnp.log(spread / (2 * math.pi * gain**3)) - spread * (gain / centre - 1) ** 2 / gain
        return jnp.where(gain <= 0, -jnp.inf, inside / 2)

    return _Growth(name, power, draw, 2, log_density, jumps=True)


def correlated_error(name: str, *, sd: Quantity, length: Quantity) -> Process:
    """A model error `p.<name>` that readings close in time share: its correlation over a gap is exp(−gap / `length`).

    Add it to a prediction and to the limit state. It starts at the prior's entry of that name, or else at 0,
    and tends to a normal law with mean 0 and this `sd` (an Ornstein–Uhlenbeck process).
    """
    sd, length = (checked(x, f"correlated_error: {k}", above_zero=True) for k, x in (("sd", sd), ("length", length)))

    def step(p: Parameters, t: Array, dt: Array, noise: Array) -> dict[str, Array]:
        fading = -dt / positive_value(p, length)
        return {name: p[name] * jnp.exp(fading) + positive_value(p, sd) * jnp.sqrt(-jnp.expm1(2 * fading)) * noise[0]}

    return Process(start=lambda p: {name: getattr(p, name, 0.0)}, step=step, noise_size=1)


class _Growth(Process):
    def __init__(
        self,
        name: str,
        power: Quantity,
        draw: Callable[..., Array],
        noise_size: int,
        log_density: Callable[..., Array],
        jumps: bool = False,
    ) -> None:
        power = checked(power, "power", above_zero=True)

        def span(p: Parameters, t: Array, dt: Array) -> Array:
            if power == 1:
                return dt
            return (t + dt) ** positive_value(p, power) - t ** positive_value(p, power)

        super().__init__(
            start=lambda p: {name: getattr(p, name, 0.0)},
            step=lambda p, t, dt, noise: {name: p[name] + draw(p, span(p, t, dt), noise)},
            noise_size=noise_size,
        )
        self._log_density = lambda p, t, dt, later: log_density(p, span(p, t, dt), later - p[name])
        self._jumps = jumps
