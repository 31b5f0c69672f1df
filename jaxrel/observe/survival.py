"""The channel for the fact that a structure stood."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.observe import tails
from jaxrel.observe.channel import Channel, checked_function, is_none_of, one_number, plain_word
from jaxrel.observe.levels import Level, Levels, Prediction
from jaxrel.priors.parameters import Parameters

_WORDS = {
    **dict.fromkeys(("stood", "survived", "passed", "pass", "intact", "ok", "yes", "true"), 1.0),
    **dict.fromkeys(("failed", "fail", "collapsed", "no", "false"), 0.0),
}


class Survival(Channel):
    """The reading says whether the margin `g(p, t)` was above 0: "stood" or 1 if so, "failed" or 0 if not.

    For a proof load, let `g` take the load from a covariate. `sd` adds a normal error to the margin,
    drawn anew for each reading, as for a test load that is not known exactly.
    """

    accepted = "stood, survived, passed or 1, or else failed or 0"

    def __init__(self, g: Prediction, *, sd: Level | None = None) -> None:
        self._g, self._levels = checked_function(g, "observe.Survival"), Levels("observe.Survival", sd=sd)
        self.smooth = sd is not None

    def value_of(self, word: str) -> float | None:
        return _WORDS.get(plain_word(word))

    def _as_word(self, reading: Any) -> str | None:
        return {1: "stood", 0: "failed"}.get(reading)

    def log_likelihood(self, p: Parameters, t: Array, reading: Array) -> Array:
        g = one_number(self._g(p, t))
        if self.smooth:
            return tails.log_normal_below(jnp.where(reading > 0, 1, -1) * tails.scaled(g, self._levels.at("sd", p, t)))
        return jnp.where(jnp.isnan(g), jnp.nan, jnp.where((g > 0) == (reading > 0), 0.0, -jnp.inf))

    def simulate(self, key: Array, p: Parameters, t: Array) -> Array:
        stands = jnp.exp(self.log_likelihood(p, t, jnp.ones(())))
        return jnp.where(jnp.isnan(stands), jnp.nan, jax.random.uniform(key) < stands)

    def objection(self, readings: np.ndarray) -> tuple[np.ndarray, str]:
        return is_none_of(readings, (0, 1)), (
            f"does not say whether the structure stood. Write {self.accepted}; a load belongs in a covariate."
        )

    def check(self, constants: Mapping[str, Any], place: str) -> None:
        self._levels.check(constants, place)

    def __repr__(self) -> str:
        return self._levels.describe(self, self._g)
