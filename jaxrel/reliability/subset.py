"""Subset simulation (Au and Beck 2001): a small probability as a product of larger ones, level by level.

The loop knows nothing of what its particles are or of how they move. Those of `levels.py` are fixed unknowns, moved
with a fitted mixture. Those of `forecast/splitting.py` are paths of a process, moved by Crank–Nicolson steps.
"""

import math
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from scipy.special import stdtrit

from jaxrel.errors import Doubt
from jaxrel.reliability.interval import binomial_interval
from jaxrel.reliability.point import Point, from_bound, from_estimate
from jaxrel.sampling.quantiles import weighted_quantile

_MARGIN_OF_SAFETY = 10  # on a bound that rests on a level's rough mass
_RUNS_TO_COMPARE = 4
_MOST_SHARED = 0.3  # relative error; beyond, the failures hang on a few samples, and worse ones were never drawn
_LOST = Doubt("runs-without-failure", "some runs found no failure, so pf may be too low. Compare several seeds")


class Level(Protocol):
    """Particles whose margins are all under some threshold."""

    kept: ClassVar[float]  # of the probability, from one level to the next

    @property
    def log_mass(self) -> float: ...

    def scored(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the margins, with -inf for NaN, and the normalised weights."""

    def lowered(self, scores: np.ndarray, threshold: float) -> Self | float:
        """Return the level under a threshold; if too few particles lie there, the share that they may stand for."""


AnyLevel = TypeVar("AnyLevel", bound=Level)


def to_failure(level: AnyLevel, floor: float) -> tuple[AnyLevel | None, float]:
    """Lower the threshold to 0. If it sticks, or the probability left is under `floor`, return only a bound."""
    while (bound := _MARGIN_OF_SAFETY * math.exp(level.log_mass)) > floor:
        scores, weights = level.scored()
        lower = level.lowered(scores, threshold := _next_threshold(scores, weights, level.kept))
        if isinstance(lower, float):
            return None, bound * min(1, lower)
        if threshold == 0:
            return lower, 1.0
        level = lower
    return None, bound


def _next_threshold(scores: np.ndarray, weights: np.ndarray, kept: float) -> float:
    if weights[scores <= 0].sum() > kept / 2:
        return 0.0
    threshold = float(weighted_quantile(scores, weights, np.array(kept)))
    on_plateau = weights[scores <= threshold].sum() > 0.75 or threshold == math.inf
    return math.nextafter(threshold, 0) if on_plateau else threshold


class Run(NamedTuple):
    mass: float  # 0 if no failure was found
    bound: float = 1.0
    nan_share: float = 0.0
    doubt: Doubt | None = None


def replicate(
    run: Callable[[], Run], cov: float, draws: int, fewest: int, shared_error: Callable[[float], float] | None = None
) -> Iterator[Point]:
    """Yield ever better means of independent runs, of so many `draws` each, with an interval from their scatter.

    `shared_error` gives, from the mean, the relative error that all runs have in common.
    """
    runs = [run()]
    if not runs[0].mass:
        yield from_bound(runs[0].bound, "subset")
        return
    while True:
        masses, count = np.array([one.mass for one in runs]), len(runs)
        if shared_error is None or count >= _RUNS_TO_COMPARE:
            pf, scatter = float(masses.mean()), _scatter(masses)
            if (shared := shared_error(pf) if shared_error else 0.0) > _MOST_SHARED:
                yield from_bound(1.0, "subset")
                return
            doubt = next((one.doubt for one in runs if one.doubt), None) if masses.all() else _LOST
            if count < fewest and not doubt:
                doubt = Doubt("few-runs", f"the budget allowed only {count} runs. Give a larger one")
            nan_share = float(np.average([one.nan_share for one in runs], weights=masses))
            point = from_estimate(pf, math.hypot(scatter, shared), "subset", doubt, nan_share)
            # Runs in which every draw fails agree exactly, which does not make them exact.
            yield point._replace(lower=min(point.lower, binomial_interval(1.0, count * draws).lower))
            if count >= fewest and (doubt or point.cov <= cov or scatter < shared / 2):
                return
        runs.append(run())


def _scatter(masses: np.ndarray) -> float:
    """Return the relative error of the mean, widened by Student's t."""
    if (runs := len(masses)) < 2:
        return 2.0
    return float(masses.std(ddof=1) / (masses.mean() * math.sqrt(runs)) * stdtrit(runs - 1, 0.975) / 1.96)
