"""What every reliability call starts from: a distribution, a limit state and some times."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxrel.errors import JaxrelError, whole
from jaxrel.model.limit_state import LimitState, bind_limit_state, part_margins
from jaxrel.model.model import Model
from jaxrel.posterior.backend import Problem
from jaxrel.posterior.posterior import Posterior
from jaxrel.priors.prior import Prior
from jaxrel.reliability.sample_error import Sample
from jaxrel.runtime import Runtime, key_stream
from jaxrel.sampling.mixing import tail_df
from jaxrel.sampling.mixture import to_normal
from jaxrel.sampling.uniforms import even_uniforms, independent_uniforms


@dataclass(frozen=True, eq=False)
class Question:
    name: str
    prior: Prior
    limit_state: LimitState
    posterior: Posterior | None
    runtime: Runtime
    now: float | None  # the time of the last reading
    start_time: float
    seed: int
    notes: tuple[str, ...]
    draws: int = 10_000  # from a prior

    @property
    def present(self) -> float:
        return self.start_time if self.now is None else self.now

    @property
    def problem(self) -> Problem | None:
        """The readings and their likelihood, if there are any."""
        return self.posterior._problem if self.posterior and len(self.posterior.data) else None

    @property
    def rows(self) -> int:
        return len(self.problem.readings) if self.problem else 0

    @property
    def approximate(self) -> bool:
        return self.problem is not None and self.posterior is not None and self.posterior.approximate

    @functools.cached_property
    def sample(self) -> Sample:
        """The posterior's particles, or draws from the prior."""
        if self.posterior is not None:
            return Sample(np.asarray(self.posterior._estimate.u, np.float64), self.posterior.weights)
        key, dimension = next(key_stream(self.seed, "samples")), self.limit_state.prior.dimension
        # Evenly spread draws err less than independent ones, so the interval of those is on the safe side.
        source = even_uniforms if tail_df(dimension) else independent_uniforms
        with self.runtime.active():
            u = np.asarray(_to_normal(source(key, dimension, self.draws)), np.float64)
        return Sample(u, np.full(self.draws, 1 / self.draws), independent=True)

    def prepared(self, time: float, affordable: int) -> "Question":
        """Return the question with no more prior draws than are `affordable`, and a system's parts on one scale."""
        question = replace(self, draws=max(1, min(self.draws, affordable)))
        if len(self.limit_state.parts) == 1:
            return question
        with self.runtime.active():
            parts = part_margins(self.limit_state, question.sample.u, time)
        scales = np.array([_spread(np.asarray(part, np.float64)) for part in parts])
        return replace(question, limit_state=replace(self.limit_state, scales=scales))

    def offsets(self) -> np.ndarray:
        """Return spans of time to search through. The unit is the user's, so they run over 70 powers of two."""
        return (self.present - self.start_time or 1.0) * 2 ** np.arange(-20, 50.1, 0.5)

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
        if self.posterior is None or not self.approximate:
            return []
        return [
            f"{self.name}: this {self.posterior.backend} posterior is approximate, and the interval leaves out "
            "its bias. Use method='auto', which goes to the exact posterior."
        ]

    def nan_warning(self, share: float, of: str) -> str:
        return (
            f"{self.name} is NaN for {100 * share:.3g} % of {of}, which is counted as failed. "
            "If that is not meant, mend the function there."
        )


_to_normal = jax.jit(to_normal)


def _spread(margins: np.ndarray) -> float:
    """Return how far a margin falls from its median, as the unit in which parts are compared."""
    finite = margins[np.isfinite(margins)]
    low, median = np.quantile(finite, [0.01, 0.5]) if finite.size else (0.0, 0.0)
    return float(median - low or abs(median) or 1)


def pose(source: Any, limit_state: Any, *, timed: bool, seed: int) -> Question:
    """Check a call's arguments. `timed` says whether to pass a time to a function that can do without."""
    posterior = source if isinstance(source, Posterior) else None
    model = source.model if posterior else source if isinstance(source, Model) else None
    prior = model.prior if model else source
    if not isinstance(prior, Prior):
        raise JaxrelError(f"The source is a {type(source).__name__}. Give a Posterior, a Prior or a Model.")
    name = f"Limit state {limit_state!r}" if isinstance(limit_state, str) else "The limit state"
    runtime = posterior._runtime if posterior else Runtime()
    with runtime.active():
        bound, notes = bind_limit_state(limit_state, name, prior.map, model.limit_states if model else None, timed)
    now = float(posterior.data.times.max()) if posterior and len(posterior.data) else None
    start_time = model.start_time if model else 0.0
    return Question(name, prior, bound, posterior, runtime, now, start_time, whole(seed, "seed", 0), notes)


def pose_over_time(source: Any, limit_state: Any, seed: int) -> Question:
    question = pose(source, limit_state, timed=True, seed=seed)
    if not question.limit_state.timed:
        raise JaxrelError(f"{question.name} takes no time, so it has no course over time. Write it as g(p, t).")
    return question
