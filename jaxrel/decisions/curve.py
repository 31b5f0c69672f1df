"""The course of pf on a grid of times, under weights that inspections change."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrel.decisions.draws import Draws, probability
from jaxrel.decisions.futures import Futures
from jaxrel.reliability.interval import Interval
from jaxrel.reliability.sample_error import STRETCHES
from jaxrel.sampling.weights import effective_size

MOST_INSPECTIONS = 60
_FEWEST_LEFT = 100  # effective draws that have passed every inspection


class Teeth(NamedTuple):
    ticks: list[int]  # the inspections' places on the grid
    passed: list[np.ndarray]  # for each draw, the probability of passing none, the first, the first two, ...
    end: int  # the last place up to which pf is kept under the level


class Curve:
    """Only the changes between safe and failed are kept, so a curve costs one pass over the draws."""

    def __init__(self, futures: Futures, draws: Draws) -> None:
        self.draws, self.size = draws, len(futures.grid)
        self.failed = futures.failed(draws.cohort, futures.grid)
        changes = np.diff(self.failed.view(np.int8), axis=0, prepend=np.int8(0))
        self._tick, self._draw = np.nonzero(changes)
        self._sign = changes[self._tick, self._draw]

    def pf(self, passed: np.ndarray) -> np.ndarray:
        weights = self.draws.weights * passed
        return np.cumsum(np.bincount(self._tick, self._sign * weights[self._draw], self.size)) / weights.sum()

    def figures(self, passed: np.ndarray) -> list[Interval]:
        """Return pf with its interval at every time."""
        weights, groups = self.draws.weights * passed, self.draws.groups
        total = weights.sum()
        cells = self._tick * STRETCHES + groups[self._draw]
        steps = np.bincount(cells, self._sign * weights[self._draw] / total, self.size * STRETCHES)
        sums = np.cumsum(steps.reshape(self.size, STRETCHES), axis=0)
        pf = sums.sum(axis=1)
        centred = sums - pf[:, None] * np.bincount(groups, weights / total, STRETCHES)
        errors = np.sqrt(np.sum(centred**2, axis=1) * STRETCHES / (STRETCHES - 1))
        return [probability(*point, self.draws.unseen / total) for point in zip(pf.tolist(), errors, strict=True)]

    def teeth(self, level: float, inspect: Callable[[int, np.ndarray], np.ndarray], first: int | None = None) -> Teeth:
        """Inspect at the last time before pf passes the level, again and again.

        `inspect(tick, passed)` gives each draw's probability of passing there. `first` fixes the first inspection.
        """
        ticks, passed = list[int](), [np.ones(self.draws.weights.size)]
        while True:
            start = ticks[-1] if ticks else 0
            over = np.flatnonzero(self.pf(passed[-1])[start:] > level)
            due = start + max(int(over[0]) - 1, 0) if over.size else self.size - 1
            due = first if first is not None and not ticks else due
            if due == self.size - 1 or (ticks and due == start) or len(ticks) == MOST_INSPECTIONS:
                return Teeth(ticks, passed, due)
            after = passed[-1] * np.nan_to_num(inspect(due, passed[-1]))
            if effective_size(self.draws.weights * after) < _FEWEST_LEFT:
                return Teeth(ticks, passed, due)
            ticks, passed = [*ticks, due], [*passed, after]
