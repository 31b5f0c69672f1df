"""Remaining life: the time from the last reading until the limit state is first reached."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxrel import progress
from jaxrel.dispatch import by_type_of
from jaxrel.display import Tabular, mark, pd, with_warnings
from jaxrel.errors import CodedWarning, JaxrelError, announce, undoubted
from jaxrel.model.limit_state import LimitStateLike
from jaxrel.reliability.doubts import nan_doubts
from jaxrel.reliability.evaluator import Account, Evaluator
from jaxrel.reliability.exact_posterior import ExactPosterior
from jaxrel.reliability.first_failure import first_failures
from jaxrel.reliability.forecast.counting import present_particles
from jaxrel.reliability.forecast.origin import exact_origin, own_origin
from jaxrel.reliability.interval import binomial_interval
from jaxrel.reliability.loads.lives import lives_under_loads
from jaxrel.reliability.loads.setting import survival_unused
from jaxrel.reliability.messages import FEW_LIVES, all_failed, few_lives, nan_margin
from jaxrel.reliability.posing import pose_over_time
from jaxrel.reliability.question import Question
from jaxrel.reliability.sample_error import Sample
from jaxrel.reliability.simulated_lives import simulate_lives
from jaxrel.reliability.spans import unresolved
from jaxrel.reliability.tutoring import require_horizon, tutor_of
from jaxrel.runtime import key_stream
from jaxrel.sampling.quantiles import checked_levels, weighted_quantile
from jaxrel.sampling.weights import NEGLIGIBLE_SHARE

_UNSEEN = 0.001  # of the probability; what outlives the horizon below this moves no usual quantile
_TOLERABLE, _HOPELESS = 1.02, 1.5
_LOWEST = 0.05  # of the usual quantiles; NaN is weighed against the lives below it
_TAUGHT = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_FEW = 10  # samples beyond a quantile


@dataclass(frozen=True, eq=False, repr=False)
class RemainingLife(Tabular):
    """The distribution of the time left, given no failure so far. It is 0 where nothing has survived.

    Attributes:
        since: The time of the last reading, from which the life is counted.
        already_failed: The probability of g <= 0 at that time, or under loads that change, at any time until then.
        never_fails: The probability of an infinite life, given no failure so far.
        horizon: The time at which the search ended, if it did. A longer life counts as infinite.
    """

    since: np.float64
    already_failed: np.float64
    never_fails: np.float64
    horizon: np.float64
    warnings: list[CodedWarning]
    _lives: np.ndarray
    _survivors: Sample
    _time_unit: str
    _excess: float  # the factor by which lives may be too long, as failures fell between checks
    _slack: float = 0.0  # the relative error that surrogates leave in the share that has failed by a time

    @property
    def reliable(self) -> bool:
        """False where a warning says that even the intervals are in doubt."""
        return undoubted(self.warnings)

    def quantile(self, q: ArrayLike) -> Any:
        """Return the time left that is undercut with probability `q`. It may be infinite."""
        levels = checked_levels(q)
        if self._lives.any() and np.any(np.minimum(levels, 1 - levels) * self._survivors.size < _FEW):
            announce(
                [
                    CodedWarning(
                        "far-quantile",
                        f"Fewer than {_FEW} samples lie beyond this quantile of the remaining life. "
                        "See interval(q), and use time_to_target for small probabilities.",
                    )
                ]
            )
        return life_quantile(self, levels)

    def interval(self, q: ArrayLike) -> tuple[Any, Any]:
        """Return a 95 % interval for the numerical error of `quantile(q)`."""
        levels = checked_levels(q)
        shares = [binomial_interval(level, self._survivors.size) for level in levels.ravel()]
        lower, upper = (np.reshape([share[end] for share in shares], levels.shape) for end in (1, 2))
        slack = self._slack * np.minimum(levels, np.maximum(1 - levels, 0.1))
        lower, upper = np.maximum(lower - slack, 0), np.minimum(upper + slack, 1)
        # The samples say nothing of what lies beyond the most extreme of them.
        reach = 1 / self._survivors.size if self._lives.any() else 0
        return (
            np.where(lower < reach, 0.0, life_quantile(self, lower) / self._excess)[()],
            np.where(upper > 1 - reach, np.inf, life_quantile(self, upper))[()],
        )

    def to_dataframe(self) -> "pd.DataFrame":
        """Return the usual quantiles, each with the 95 % interval of its numerical error."""
        levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
        lower, upper = self.interval(levels)
        figures = {"q": levels, "life": life_quantile(self, levels), "lower": lower, "upper": upper}
        return pd.DataFrame(figures | {"reliable": self.reliable})

    @property
    def _lasts(self) -> str:
        return "never fails" if math.isinf(self.horizon) else f"lasts beyond {self.horizon:g}"

    def _title(self) -> str:
        shares = f"already failed {self.already_failed:.3g}, {self._lasts} {self.never_fails:.3g}"
        return f"Remaining life after {self.since:g} {self._time_unit}; {shares}"

    def __repr__(self) -> str:
        low, median, high = life_quantile(self, np.array([0.05, 0.5, 0.95]))
        lines = [
            f"RemainingLife after {self.since:g}: median {median:.4g}, 90 % from {low:.4g} to {high:.4g}"
            + mark(self.reliable),
            f"  already failed: {self.already_failed:.3g}, {self._lasts}: {self.never_fails:.3g}",
        ]
        return with_warnings(lines, self.warnings)


@progress.shown("Remaining life")
@by_type_of("posterior")
def remaining_life(
    posterior: Any,
    limit_state: LimitStateLike,
    *,
    method: str = "auto",
    seed: int = 0,
    covariates: object = None,
    horizon: float | None = None,
) -> RemainingLife:
    """Return the time from the last reading to failure, given no failure so far.

    Without readings it is counted from the model's start time. If the posterior is approximate,
    "auto" samples the exact one first, and "samples" keeps to its own. `covariates` is as in
    `failure_probability`. The search ends at the time `horizon`; by default only a `FirstPassage`, a load
    that changes with time and a process with a `max_step` have one, 5,000 steps ahead.
    """
    if method not in ("auto", "samples"):
        raise JaxrelError(f"remaining_life: method is {method!r}. Give 'auto' or 'samples'.")
    question = pose_over_time(posterior, limit_state, seed, covariates)
    if question.since < question.present:
        raise JaxrelError(f"{question.name}: the remaining life starts at the last reading. Leave out since=.")
    question = question.judged("life" if question.loads else None)
    offsets = question.offsets(question.present, horizon)
    require_horizon(question, horizon)
    with question.runtime.active():
        (sample, found, doubts), slack = _search(question, offsets, method, horizon)
    lives, warnings = np.asarray(found.life, np.float64), [*question.notes, *doubts]
    end = math.inf if horizon is None and question.step is None else question.present + offsets[-1]
    if end < math.inf and (share := sample.weights[np.isinf(lives)].sum()) > _UNSEEN:
        warnings.append(
            CodedWarning(
                "search-ended",
                f"{question.name}: the search for the remaining life ended at {end:g}, and the {100 * share:.3g} % "
                "that had not failed by then count as infinite. Give remaining_life a later horizon= to go on.",
            )
        )
    share = sample.weights[np.asarray(found.by_nan)].sum()
    warnings += nan_margin(question.name, share, "the lives at their end")
    warnings += nan_doubts(question, _LOWEST, share / _LOWEST)
    if not found.settled:
        warnings.append(unresolved(question.name, "the life may be far too long"))
    elif (share := sample.weights[np.asarray(found.recovers)].sum()) > NEGLIGIBLE_SHARE:
        warnings.append(
            CodedWarning(
                "margin-recovers",
                f"{question.name} rises above 0 again after failing, for {100 * share:.3g} % of the probability. "
                "The life ends at the first failure, however short. If that is not meant, mend the function.",
            )
        )
    if (excess := _excess_of(question, found, sample.weights)) > _TOLERABLE:
        warnings.append(
            CodedWarning(
                "coarse-checks",
                f"{question.name} can fail and recover between two checks, so the life may be {100 * (excess - 1):.0f} "
                "% too long. Its interval allows for that. To set the checks yourself, use FirstPassage(g, every=).",
            )
        )
    failed = np.float64(sample.share(lives == 0).pf)
    alive = (lives > 0) & (sample.weights > 0)
    if alive.any():
        lives, sample = lives[alive], sample.given(alive)
    else:
        lives = np.zeros_like(lives)
        warnings.append(all_failed(question.name, question.present))
    if alive.any() and sample.size < FEW_LIVES:
        warnings.append(few_lives(question.name, sample.size))
    announce(warnings)
    never = np.float64(sample.share(np.isinf(lives)).pf)
    since = np.float64(question.present)
    return RemainingLife(
        since, failed, never, np.float64(end), warnings, lives, sample, question.time_unit, excess, slack
    )


class _Failures(NamedTuple):
    life: Any
    by_nan: Any
    recovers: Any
    settled: bool  # whether the checks follow every dip
    sparse_life: Any = None  # of a process, with fewer checks


_Searched = tuple[Sample, _Failures, list[CodedWarning]]


def _search(question: Question, offsets: np.ndarray, method: str, horizon: float | None) -> tuple[_Searched, float]:
    """Surrogates learn at the times that the lives end, which moves those, until they need no more calls."""
    search = _simulate if question.process or question.passage or question.loads else _bisect
    if (tutor := tutor_of(question)) is None:
        return search(question, offsets, method), 0.0
    ends = np.array([question.present, question.present if horizon is None else horizon])
    tutor.prime(np.linspace(*ends))
    while True:
        (sample, found, doubts), calls = search(question, offsets, method), tutor.calls
        lives = weighted_quantile(np.asarray(found.life, np.float64), sample.weights, _TAUGHT)
        times = np.append(question.present + lives[np.isfinite(lives)], ends)
        lessons = tutor.lessons(times, _LOWEST / 1e3, tails=bool(question.loads)).values()
        if tutor.calls == calls:
            break
    doubts += [*tutor.notes(), *{x.doubt.reworded(f"{question.name}: {x.doubt}.") for x in lessons if x.doubt}]
    errors = (x.bounds.error for x in lessons if x.bounds.high > (x.floor if question.loads else _LOWEST / 2))
    return (sample, found, doubts), min(max(errors, default=0.0), 1e3)


def _bisect(question: Question, offsets: np.ndarray, method: str) -> _Searched:
    sample, doubts = _fixed_samples(question, method)
    life, by_nan, recovers, settled = first_failures(question, sample, offsets)
    return sample, _Failures(life, by_nan, recovers, settled), doubts


def _simulate(question: Question, offsets: np.ndarray, method: str) -> _Searched:
    keys = key_stream(question.seed, "life")
    if question.process is None:
        sample, doubts = _fixed_samples(question, method)
        u, states = sample.u, np.zeros((0, sample.weights.size))
        if question.loads:
            lives, by_nan = lives_under_loads(question, u, keys, question.present + offsets[-1])
            return sample, _Failures(lives, by_nan, np.zeros(u.shape[1], bool), True), doubts
    else:
        exact = exact_origin(question) if method == "auto" else None
        u, states, sample = present_particles(exact or own_origin(question), next(keys), question.draws)
        doubts = [*question.holding_warnings(math.inf), *([] if exact else question.bias_warnings())]
        doubts += [survival_unused(question)] * bool(question.loads and question.origin < question.present)
    lives, by_nan, sparse_lives, settled = simulate_lives(question, u, states, keys, offsets)
    return sample, _Failures(lives, by_nan, np.zeros(u.shape[1], bool), settled, sparse_lives), doubts


def _excess_of(question: Question, found: _Failures, weights: np.ndarray) -> float:
    """Return how much longer lives are with a quarter of the checks. A random walk errs by as much again with all."""
    if found.sparse_life is None or not (alive := (found.life > 0) & (weights > 0)).any():
        return 1.0
    # The ends of a search that stops early would hide the difference, so the levels are those of the failures.
    levels = np.array([0.05, 0.25, 0.5]) * np.average(np.isfinite(found.sparse_life[alive]), weights=weights[alive])
    dense, sparse = (weighted_quantile(x[alive], weights[alive], levels) for x in (found.life, found.sparse_life))
    excess = float(np.max(sparse / dense)) if np.isfinite(sparse).all() else 1.0
    if excess > _HOPELESS:
        raise JaxrelError(
            f"{question.name} fails for moments and recovers, too quickly for the search for the remaining life to "
            "follow. Make it a FirstPassage(g, every=), with checks that are close enough to see each excursion."
        )
    return excess


def _fixed_samples(question: Question, method: str) -> tuple[Sample, list[CodedWarning]]:
    if method == "samples":
        return question.sample, question.bias_warnings()
    exact = ExactPosterior(Evaluator(question, Account(math.inf)), times=1)
    return exact.sample, exact.warnings


def life_quantile(life: RemainingLife, levels: np.ndarray) -> Any:
    return weighted_quantile(life._lives, life._survivors.weights, levels)


def failed_within(life: RemainingLife, spans: np.ndarray) -> np.ndarray:
    """Return the probability that the life is no longer than each of the rising spans."""
    return np.cumsum(np.bincount(np.searchsorted(spans, life._lives), life._survivors.weights, spans.size))[
        : spans.size
    ]


def time_unit_of(life: RemainingLife) -> str:
    return life._time_unit
