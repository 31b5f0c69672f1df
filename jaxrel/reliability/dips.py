"""The times at which a margin is low for a while, as in a season, and which a coarse search would step over."""

import numpy as np

from jaxrel.model.limit_state import margins
from jaxrel.reliability.question import Question

_LOW = 0.01  # the quantile that stands for the endangered structures
_ROUNDING = 1e-6
_TIMES_AT_ONCE = 256


def low_margins(question: Question, u: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return a low quantile of the margin at each time. Unlike a count of failures, it moves even if none is drawn."""
    parts = (
        margins(question.limit_state, u, times[i : i + _TIMES_AT_ONCE]) for i in range(0, len(times), _TIMES_AT_ONCE)
    )
    levels = [np.quantile(np.nan_to_num(g, nan=-1e30), _LOW, axis=1, method="lower") for g in parts]
    return np.concatenate(levels).clip(-1e30, 1e30)


def dips(levels: np.ndarray) -> np.ndarray:
    """Return the places at which the level has fallen lower than ever before, and then rises again."""
    records = np.flatnonzero(levels[1:] < np.minimum.accumulate(levels)[:-1]) + 1
    highest = np.maximum.reduceat(levels, records) if records.size else np.zeros(0)  # up to the next record
    return records[highest > levels[records] + _ROUNDING * np.abs(levels[records])]
