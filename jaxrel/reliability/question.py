"""What every reliability call starts from: a distribution, a limit state and some times."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jaxrel.errors import JaxrelError, suggest, whole
from jaxrel.model.limit_state import LimitState, bind_limit_state
from jaxrel.model.model import Model
from jaxrel.posterior.posterior import Posterior
from jaxrel.priors.prior import Prior
from jaxrel.reliability.sample_error import Sample
from jaxrel.runtime import Runtime, key_stream, standard_normals

_PRIOR_DRAWS = 10_000


@dataclass(frozen=True, eq=False)
class Question:
    name: str
    limit_state: LimitState
    posterior: Posterior | None
    runtime: Runtime
    now: float | None  # the time of the last reading
    start_time: float
    seed: int
    notes: tuple[str, ...]

    @property
    def present(self) -> float:
        return self.start_time if self.now is None else self.now

    @functools.cached_property
    def u(self) -> Array:
        """The posterior's particles, or draws from the prior."""
        if self.posterior is not None:
            return self.posterior._estimate.u
        return standard_normals(next(key_stream(self.seed, "samples")), self.limit_state.prior.dimension, _PRIOR_DRAWS)

    @functools.cached_property
    def sample(self) -> Sample:
        equal = np.full(_PRIOR_DRAWS, 1 / _PRIOR_DRAWS)
        return Sample(np.asarray(self.u, np.float64), equal if self.posterior is None else self.posterior.weights)

    def times(self, at: Any) -> np.ndarray:
        """Return `at` as an array. Without it, a limit state that needs a time gets that of the last reading."""
        if at is None and self.limit_state.timed and self.now is None:
            raise JaxrelError(f"{self.name} depends on time, and there is no reading to take one from. Give at=.")
        try:
            times = np.array(self.present if at is None else at, dtype=np.float64)
        except (TypeError, ValueError):
            times = np.array(np.nan)
        if not times.size or not np.isfinite(times).all():
            raise JaxrelError(f"at is {at!r}. Give a finite time, or a list of them.")
        if (times < self.start_time).any():
            raise JaxrelError(
                f"at holds {times.min():g}, which is before the start time of {self.start_time:g}. Give later times."
            )
        return times

    def bias_warnings(self) -> list[str]:
        """Warn where a result rests on samples that may be biased."""
        if self.posterior is None or not self.posterior.approximate:
            return []
        return [
            f"{self.name}: this {self.posterior.backend} posterior is approximate, and the interval leaves out "
            "its bias. Check the result with the back end 'ibis' or with more particles."
        ]

    def nan_warning(self, share: float, when: str) -> str:
        return (
            f"{self.name} is NaN for {100 * share:.3g} % of the probability{when}, which is counted as failed. "
            "If that is not meant, mend the function there."
        )


def pose(source: Any, limit_state: Any, *, timed: bool, seed: int) -> Question:
    """Check a call's arguments. `timed` says whether to pass a time to a function that can do without."""
    posterior = source if isinstance(source, Posterior) else None
    model = source.model if posterior else source if isinstance(source, Model) else None
    prior = model.prior if model else source
    if not isinstance(prior, Prior):
        raise JaxrelError(f"The source is a {type(source).__name__}. Give a Posterior, a Prior or a Model.")
    name = "The limit state"
    if isinstance(limit_state, str):
        if model is None:
            raise JaxrelError(f"A Prior knows no limit state {limit_state!r}. Pass the function, or the Model.")
        if limit_state not in model.limit_states:
            raise JaxrelError(
                f"The model has no limit state {limit_state!r}. {suggest(limit_state, model.limit_states)}"
            )
        name, limit_state = f"Limit state {limit_state!r}", model.limit_states[limit_state]
    runtime = posterior._runtime if posterior else Runtime()
    with runtime.active():
        bound, notes = bind_limit_state(limit_state, name, prior.map, timed)
    now = float(posterior.data.times.max()) if posterior and len(posterior.data) else None
    start_time = model.start_time if model else 0.0
    return Question(name, bound, posterior, runtime, now, start_time, whole(seed, "seed", 0), notes)
