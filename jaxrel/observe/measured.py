"""Channels for a measured number with random error."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxrel.errors import JaxrelError, positive
from jaxrel.observe.channel import Channel, checked_function, one_number

Prediction = Callable[[Any, Array], Any]
Level = float | str  # a number, or the name of a prior variable or constant

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class _Measured(Channel):
    def __init__(self, f: Prediction, **levels: Level) -> None:
        name = f"observe.{type(self).__name__}"
        self._f = checked_function(f, name)
        self._levels = {
            key: level if isinstance(level, str) else positive(level, f"{name}: {key}") for key, level in levels.items()
        }

    def predict(self, p: Any, t: Array) -> Array:
        """Return the value that a reading without error would have."""
        return one_number(self._f(p, t))

    def check(self, constants: Mapping[str, Any], place: str) -> None:
        for key, level in self._levels.items():
            if isinstance(level, str) and level in constants:
                positive(constants[level], f"{place}: its {key}, the constant {level},")

    def _level(self, p: Any, key: str) -> Array:
        level = self._levels[key]
        value = one_number(getattr(p, level) if isinstance(level, str) else level)
        # A learned level whose prior reaches below 0 must show up as NaN, not act as its mirror image.
        return jnp.where(value > 0, value, jnp.nan)

    def __repr__(self) -> str:
        levels = ", ".join(f"{key}={level!r}" for key, level in self._levels.items())
        return f"{type(self).__name__}({getattr(self._f, '__name__', 'f')}, {levels})"


class Normal(_Measured):
    """The reading is `f(p, t)` plus normal error. `sd` is a number or a name in the prior."""

    def __init__(self, f: Prediction, *, sd: Level) -> None:
        super().__init__(f, sd=sd)

    def residual(self, p: Any, t: Array, reading: Array) -> Array:
        return (reading - self.predict(p, t)) / self._level(p, "sd")

    def log_likelihood(self, p: Any, t: Array, reading: Array) -> Array:
        return -(self.residual(p, t, reading) ** 2) / 2 - jnp.log(self._level(p, "sd")) - _LOG_ROOT_TWO_PI

    def simulate(self, key: Array, p: Any, t: Array) -> Array:
        return self.predict(p, t) + self._level(p, "sd") * jax.random.normal(key)


class LogNormal(_Measured):
    """The reading is `f(p, t)` times a lognormal error with mean 1 and the given `cov`."""

    def __init__(self, f: Prediction, *, cov: Level) -> None:
        super().__init__(f, cov=cov)

    def residual(self, p: Any, t: Array, reading: Array) -> Array:
        log_sd = self._log_sd(p)
        return (jnp.log(reading) - jnp.log(self.predict(p, t))) / log_sd + log_sd / 2

    def log_likelihood(self, p: Any, t: Array, reading: Array) -> Array:
        constant = jnp.log(self._log_sd(p)) + _LOG_ROOT_TWO_PI
        return -(self.residual(p, t, reading) ** 2) / 2 - constant - jnp.log(reading)

    def simulate(self, key: Array, p: Any, t: Array) -> Array:
        log_sd = self._log_sd(p)
        return self.predict(p, t) * jnp.exp(log_sd * (jax.random.normal(key) - log_sd / 2))

    def objection(self, readings: np.ndarray) -> tuple[np.ndarray, str]:
        return readings <= 0, (
            "is not positive, which a LogNormal channel cannot give. "
            "Leave the cell empty if nothing was measured, or use a Normal channel."
        )

    def _log_sd(self, p: Any) -> Array:
        return jnp.sqrt(jnp.log1p(self._level(p, "cov") ** 2))


class StudentT(_Measured):
    """The reading is `f(p, t)` plus heavy-tailed error, so that an outlier does little harm.

    Give the error's true `sd`, which needs `df` above 2, or else its `scale`.
    """

    def __init__(self, f: Prediction, *, sd: Level | None = None, scale: Level | None = None, df: Level = 4.0) -> None:
        spread = {key: level for key, level in (("sd", sd), ("scale", scale)) if level is not None}
        if len(spread) != 1:
            raise JaxrelError("observe.StudentT: give exactly one of sd= and scale=.")
        super().__init__(f, df=df, **spread)
        self.check({}, "observe.StudentT")

    def check(self, constants: Mapping[str, Any], place: str) -> None:
        super().check(constants, place)
        df = self._levels["df"]
        if "sd" in self._levels and (constants.get(df, math.inf) if isinstance(df, str) else df) <= 2:
            raise JaxrelError(f"{place}: with df of 2 or less the error has no sd. Give scale= or a larger df.")

    def log_likelihood(self, p: Any, t: Array, reading: Array) -> Array:
        df, scale = self._level(p, "df"), self._scale(p)
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(jnp.pi * df) / 2 - jnp.log(scale)
        return constant - (df + 1) / 2 * jnp.log1p(((reading - self.predict(p, t)) / scale) ** 2 / df)

    def simulate(self, key: Array, p: Any, t: Array) -> Array:
        return self.predict(p, t) + self._scale(p) * jax.random.t(key, self._level(p, "df"))

    def _scale(self, p: Any) -> Array:
        if "scale" in self._levels:
            return self._level(p, "scale")
        return self._level(p, "sd") * jnp.sqrt(1 - 2 / self._level(p, "df"))
