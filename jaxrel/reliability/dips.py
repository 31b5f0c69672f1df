"""The times at which a margin is low for a while, as in a season, and which a coarse search would step over."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxrel.model.limit_state import margins
from jaxrel.reliability.probes import Bottoms, probes_for
from jaxrel.reliability.question import Question

_LOW = 0.01  # the quantile that stands for the endangered structures
_ROUNDING = 1e-6
_TIMES_AT_ONCE = 256
_REACHED = 2.0  # the β that the probes show; they are widened for a higher one


class Scan(NamedTuple):
    times: np.ndarray
    levels: np.ndarray  # a quantile of the margin, which is near 0 where pf is near the one that matters
    places: np.ndarray  # of dips, each deeper than all before it
    bottoms: Bottoms


def scan(question: Question, pf: float, start: float, end: float, nearest: float | None = None) -> Scan:
    """Look for the times at which pf peaks. With `nearest`, the times are geometric from that long after the start."""
    beta, kind = -ndtri(pf), probes_for(question)
    (steps, count), width, span = kind.scan, max(beta / _REACHED, 1.0), end - start
    probes = kind(question, start + (nearest or span), [width], count)
    bottoms = probes.bottoms(start, end, nearest)
    early = np.geomspace(nearest or span / 1e6, span, steps if nearest else steps // 8)
    even = np.linspace(0, span, 0 if nearest else steps - steps // 8 + 1)[1:]
    times = np.union1d(start + np.append(early[:-1], even[:-1]), [*bottoms.at_most(steps), end])
    table = probes.margins(times)
    levels, median = np.quantile(table, [ndtr(-beta / width), 0.5], axis=1, method="lower")
    # A dip at a known time needs no proof, and nor does the deepest.
    wandering = probes.wandering * np.abs(median - levels) * ~np.isin(times, bottoms.times)
    wandering[levels.argmin()] *= times[levels.argmin()] > start + 0.8 * span
    return Scan(times, levels, dips(levels, wandering), bottoms)


def low_margins(question: Question, u: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return a low quantile of the margin at each time. Unlike a count of failures, it moves even if none is drawn."""
    parts = (
        margins(question.limit_state, u, times[i : i + _TIMES_AT_ONCE]) for i in range(0, len(times), _TIMES_AT_ONCE)
    )
    levels = [np.quantile(np.nan_to_num(g, nan=-1e30), _LOW, axis=1, method="lower") for g in parts]
    return np.concatenate(levels).clip(-1e30, 1e30)


def dips(levels: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the places at which the level is lower than ever before, and then rises by more than the noise."""
    records = np.flatnonzero(levels < np.append(np.inf, np.minimum.accumulate(levels)[:-1]))
    highest = np.maximum.reduceat(levels, records)  # up to the next record
    return records[highest > (levels + _ROUNDING * np.abs(levels) + noise)[records]]
