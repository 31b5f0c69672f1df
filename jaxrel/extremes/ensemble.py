"""Paths of one response, and what they say of its peak."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy.special import ndtr

from jaxrel import progress
from jaxrel.compiling.kernel import kernel
from jaxrel.display import Tabular, mark, pd, with_warnings
from jaxrel.errors import CodedWarning, JaxrelError, announce, undoubted, whole
from jaxrel.model.dynamics import Dynamics
from jaxrel.model.likelihood import Variables
from jaxrel.model.limit_state import LimitState
from jaxrel.model.load_uses import refuse_in_response
from jaxrel.model.noise import fresh_noise, quick_key
from jaxrel.model.segments import Segments
from jaxrel.model.solvers import refuse_surrogates
from jaxrel.model.walk import walk
from jaxrel.reliability.forecast.origin import exact_origin, own_origin, place
from jaxrel.reliability.forecast.route import MARK, TIME, margins_at, opened, plan_segments
from jaxrel.reliability.posing import Source, pose_over_time
from jaxrel.runtime import Key, key_stream, standard_normals

MOST_VALUES = 2 * 10**8


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Tabular):
    """Equally likely paths of a response.

    Attributes:
        time: The rising times.
        values: A row for each path, and a column for each time.
        filter_sd: From `conditional_means`, the filters' own sd at each time, which the paths leave out.
    """

    time: np.ndarray
    values: np.ndarray
    filter_sd: np.ndarray | None = None
    warnings: list[CodedWarning] = field(default_factory=list)

    @property
    def reliable(self) -> bool:
        """False where a warning says that the paths are in doubt, or not finite."""
        return undoubted(self.warnings) and bool(np.isfinite(self.values).all())

    def peaks(self, *, absolute: bool = True) -> np.ndarray:
        """Return each path's largest value; by default, of either sign."""
        return np.max(np.abs(self.values) if absolute else self.values, axis=1)

    def poisson_exceedance(self, level: Any, *, absolute: bool = True) -> Any:
        """Return the probability that the peak passes each level, if crossings of it come independently.

        The paths are taken as Gaussian, with the mean, sd and roughness that they have at each time (Rice's
        formula). So it suits linear structures, and is too high where light damping makes crossings come in clumps.
        """
        levels = np.asarray(level, float)[..., None]
        mean, sd = self.values.mean(axis=0), self.values.std(axis=0, ddof=1)
        sd = np.maximum(sd, 1e-9 * (np.abs(self.values).max() or 1))
        roughness = np.maximum(np.diff((self.values - mean) / sd, axis=1).std(axis=0), 1e-12)
        below, crossings = 1.0, 0.0
        for sign in (1, -1) if absolute else (1,):
            distance = (levels - sign * mean) / sd
            below -= ndtr(-distance[..., 0])
            crossings += _crossings(distance, roughness).sum(axis=-1)
        with np.errstate(divide="ignore"):
            return -np.expm1(np.log(np.maximum(below, 0)) - crossings)[()]

    def to_dataframe(self) -> "pd.DataFrame":
        """Return the paths' mean, sd and quantiles at each time."""
        quantiles = dict(zip(("q05", "q50", "q95"), np.quantile(self.values, [0.05, 0.5, 0.95], axis=0), strict=True))
        moments = {"mean": self.values.mean(0), "sd": self.values.std(0)}
        return pd.DataFrame({"time": self.time, **moments, **quantiles, "reliable": self.reliable})

    def _shown(self) -> "pd.DataFrame":
        return self.to_dataframe().iloc[np.unique(np.linspace(0, self.time.size - 1, 6).astype(int))]

    def __repr__(self) -> str:
        span = f"{self.time.size} times from {self.time[0]:g} to {self.time[-1]:g}"
        title = f"Ensemble({len(self.values)} paths at {span}; median peak {np.median(self.peaks()):.4g})"
        return with_warnings([title + mark(self.reliable)], self.warnings)


def _crossings(distance: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """Return the expected up-crossings in each step, of a level that moves straight between these distances in sd."""
    start, end = distance[..., :-1], distance[..., 1:]
    approach, rise = (start - end) / roughness, np.abs(start - end)
    # The density is averaged along the step, as the level may sweep through the whole ensemble within one.
    tails = np.abs(ndtr(-np.minimum(start, end)) - ndtr(-np.maximum(start, end)))
    density = np.where(rise > 1e-6, tails / np.maximum(rise, 1e-6), _density(start))
    return density * roughness * (_density(approach) + approach * ndtr(approach))


def _density(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


@progress.shown("Simulating")
def simulate_paths(
    source: Source,
    response: Callable[..., Any],
    *,
    at: ArrayLike,
    count: int = 1000,
    seed: int = 0,
    covariates: object = None,
) -> Ensemble:
    """Simulate `response(p, t)` of a process at the times `at`: from a `Model`, or onward from a `Posterior`.

    `covariates` is as in `failure_probability`.
    """
    question, count = pose_over_time(source, response, seed, covariates), whole(count, "count", 2)
    refuse_surrogates("An ensemble", question.limit_state, question.process)
    times, keys = np.unique(question.times(at)), key_stream(question.seed, "paths")
    if question.process is None or times[0] < question.present:
        raise JaxrelError("simulate_paths follows a process into the future. Give a model with one, and later times.")
    refuse_in_response(question.limit_state.prior, question.limit_state.used)
    check_size(count, times.size)
    with question.runtime.active():
        exact = exact_origin(question)
        origin = exact or own_origin(question)
        u, states = place(origin, standard_normals(next(keys), origin.dimension, count))
        segments = plan_segments(question, times, np.zeros(0))
        values = _responses(question.dynamics, question.limit_state, segments, u, states, next(keys), times.size)
    notes = [*question.notes, *question.holding_warnings(times[-1]), *([] if exact else question.bias_warnings())]
    return checked_ensemble(Ensemble(times, np.asarray(values, np.float64).T, warnings=notes))


def check_size(paths: int, times: int) -> None:
    if paths * times > MOST_VALUES:
        raise JaxrelError(
            f"{paths:,} paths at {times:,} times pass the limit of {MOST_VALUES:,} values. Ask for fewer."
        )


def checked_ensemble(ensemble: Ensemble) -> Ensemble:
    if lost := (~np.isfinite(ensemble.values)).any(axis=1).sum():
        ensemble.warnings.append(
            CodedWarning(
                "runaway",
                f"{lost} of {len(ensemble.values)} paths are not finite. Use a smaller max_step, or mend the model.",
            )
        )
    announce(ensemble.warnings)
    return ensemble


@kernel("times")
def _responses(
    dynamics: Dynamics, response: LimitState, segments: Segments, u: Array, states: Array, key: Key, times: int
) -> Array:
    (variables, state), count = opened(dynamics, u, states), u.shape[1]

    def visit(table: Array, _: Array, segment: Segments, state: Variables) -> Array:
        return table.at[segment.stop[MARK].astype(int)].set(
            margins_at(response, variables, state, segment.stop[TIME], count)
        )

    noise = fresh_noise(quick_key(key), dynamics.motion.noise_size, count)
    return walk(dynamics, variables, state, segments, len(segments.dt), noise, visit, jnp.zeros((times + 1, count)))[1][
        :-1
    ]
