"""Channels for a measured number with random error. A cell may also hold a bound, such as <0.05."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import JaxrelError, number
from jaxrel.observe import tails
from jaxrel.observe.channel import Channel, checked_function, one_number
from jaxrel.observe.levels import Level, Levels, Prediction
from jaxrel.priors.parameters import Parameters

Limits = tuple[float | None, float | None]

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class _Measured(Channel):
    censorable = True

    def __init__(self, f: Prediction, limits: Limits, **levels: Level | None) -> None:
        name = f"observe.{type(self).__name__}"
        self._f, self._levels = checked_function(f, name), Levels(name, **levels)
        self.limits = _checked_limits(limits, name)
        if not self._levels.keys() - {"df"}:
            raise JaxrelError(f"{name}: the noise level is None. Give a number, a name in the prior or a function.")

    def predict(self, p: Parameters, t: Array) -> Array:
        """Return the value that a reading without error would have."""
        return one_number(self._f(p, t))

    def _outline(self, p: Parameters, t: Array, reading: Array) -> Any:
        if type(self) not in (Normal, LogNormal):
            return super()._outline(p, t, reading)
        return self.predict(p, t), [self._levels.raw(key, p, t) for key in self._levels]

    def log_beyond(self, p: Parameters, t: Array, bound: Array, side: Array) -> Array:
        return tails.log_normal_below(-side * self.residual(p, t, bound))

    def check(self, constants: Mapping[str, Any], place: str) -> None:
        self._levels.check(constants, place)

    def __repr__(self) -> str:
        return self._levels.describe(self, self._f)


class Normal(_Measured):
    """The reading is `f(p, t)` plus normal error. `sd` is a number, a name in the prior or a function of `(p, t)`.

    `limits=(low, high)` is the instrument's range: a simulated reading beyond it comes out as a bound.
    """

    def __init__(self, f: Prediction, *, sd: Level, limits: Limits = (None, None)) -> None:
        super().__init__(f, limits, sd=sd)

    def residual(self, p: Parameters, t: Array, reading: Array) -> Array:
        return tails.scaled(reading - self.predict(p, t), self._levels.at("sd", p, t))

    def log_likelihood(self, p: Parameters, t: Array, reading: Array) -> Array:
        return self._log_density(p, t, reading, self.residual(p, t, reading))

    def _log_density(self, p: Parameters, t: Array, reading: Array, score: Array) -> Array:
        return -(score**2) / 2 - jnp.log(self._levels.at("sd", p, t)) - _LOG_ROOT_TWO_PI

    def simulate(self, key: Array, p: Parameters, t: Array) -> Array:
        return self.predict(p, t) + self._levels.at("sd", p, t) * jax.random.normal(key)


class LogNormal(_Measured):
    """The reading is `f(p, t)` times a lognormal error with mean 1 and the given `cov`. See `Normal` for `limits`."""

    def __init__(self, f: Prediction, *, cov: Level, limits: Limits = (None, None)) -> None:
        super().__init__(f, limits, cov=cov)

    def residual(self, p: Parameters, t: Array, reading: Array) -> Array:
        log_sd = self._log_sd(p, t)
        return tails.scaled(jnp.log(reading) - tails.log_size(self.predict(p, t)), log_sd) + log_sd / 2

    def log_likelihood(self, p: Parameters, t: Array, reading: Array) -> Array:
        return self._log_density(p, t, reading, self.residual(p, t, reading))

    def _log_density(self, p: Parameters, t: Array, reading: Array, score: Array) -> Array:
        constant, endless = jnp.log(self._log_sd(p, t)) + _LOG_ROOT_TWO_PI, jnp.isinf(score)
        return jnp.where(endless, -jnp.inf, -(jnp.where(endless, 0, score) ** 2) / 2 - constant - jnp.log(reading))

    def simulate(self, key: Array, p: Parameters, t: Array) -> Array:
        log_sd = self._log_sd(p, t)
        return self.predict(p, t) * jnp.exp(log_sd * (jax.random.normal(key) - log_sd / 2))

    def objection(self, readings: np.ndarray) -> tuple[np.ndarray, str]:
        return readings <= 0, (
            "is not positive, which a LogNormal channel cannot give. Leave the cell empty if nothing was measured, "
            "write a bound such as <0.05 if it was too small to measure, or use a Normal channel."
        )

    def _log_sd(self, p: Parameters, t: Array) -> Array:
        return jnp.sqrt(jnp.log1p(self._levels.at("cov", p, t) ** 2))


class StudentT(_Measured):
    """The reading is `f(p, t)` plus heavy-tailed error, so that an outlier does little harm.

    Give the error's true `sd`, which needs `df` above 2, or else its `scale`. See `Normal` for `limits`.
    """

    def __init__(
        self,
        f: Prediction,
        *,
        sd: Level | None = None,
        scale: Level | None = None,
        df: Level = 4.0,
        limits: Limits = (None, None),
    ) -> None:
        if (sd is None) == (scale is None):
            raise JaxrelError("observe.StudentT: give exactly one of sd= and scale=.")
        if df is None:
            raise JaxrelError("observe.StudentT: df is None. Give a number above 0, or a name in the prior.")
        super().__init__(f, limits, df=df, sd=sd, scale=scale)
        self.check({}, "observe.StudentT")

    def check(self, constants: Mapping[str, Any], place: str) -> None:
        super().check(constants, place)
        if "sd" in self._levels and (self._levels.fixed("df", constants) or math.inf) <= 2:
            raise JaxrelError(f"{place}: with df of 2 or less the error has no sd. Give scale= or a larger df.")

    def log_likelihood(self, p: Parameters, t: Array, reading: Array) -> Array:
        return tails.log_student_density(*self._standardised(p, t, reading)) - jnp.log(self._scale(p, t))

    def log_beyond(self, p: Parameters, t: Array, bound: Array, side: Array) -> Array:
        x, df = self._standardised(p, t, bound)
        return tails.log_student_below(-side * x, df)

    def residual(self, p: Parameters, t: Array, reading: Array) -> Array:
        return tails.student_score(*self._standardised(p, t, reading))

    def simulate(self, key: Array, p: Parameters, t: Array) -> Array:
        return self.predict(p, t) + self._scale(p, t) * jax.random.t(key, self._levels.at("df", p, t))

    def _standardised(self, p: Parameters, t: Array, reading: Array) -> tuple[Array, Array]:
        return tails.scaled(reading - self.predict(p, t), self._scale(p, t)), self._levels.at("df", p, t)

    def _scale(self, p: Parameters, t: Array) -> Array:
        if "scale" in self._levels:
            return self._levels.at("scale", p, t)
        return self._levels.at("sd", p, t) * jnp.sqrt(1 - 2 / self._levels.at("df", p, t))


def _checked_limits(limits: Any, place: str) -> tuple[float, float]:
    if isinstance(limits, tuple | list) and len(limits) == 2:
        low, high = (
            end if given is None or given == end else number(given, f"{place}: a limit")
            for given, end in zip(limits, (-math.inf, math.inf), strict=True)
        )
        if low < high:
            return low, high
    raise JaxrelError(f"{place}: limits is {limits!r}. Give (low, high) in rising order, with None for an open end.")


def noise_sd(channel: Normal, p: Parameters, t: Array) -> Array:
    return channel._levels.at("sd", p, t)


def log_likelihood_given(
    channel: Normal | LogNormal, p: Parameters, t: Array, reading: Array, residual: Array
) -> Array:
    """Spare a second call of the model, where the residual is known."""
    return channel._log_density(p, t, reading, residual)
