"""The way through time: legs from one stop to the next, each crossed in equal steps."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrel.errors import JaxrelError

MOST_STEPS = 10**8


class Legs(NamedTuple):
    """Each array has an entry for each leg. Between stops at one time there is a leg of no steps."""

    number: Any  # picks the leg's random numbers
    time: Any  # at its start
    dt: Any
    steps: Any
    inputs: Any  # the covariates that hold along it
    stop: Any  # what the traveller needs at its end, such as a row of readings

    def windows(self, size: int, first: int = 0, last: int | None = None) -> Iterator[tuple["Legs", int]]:
        """Yield the legs in stretches of one size, so that one kernel serves them all, and how many count."""
        last = len(self.time) if last is None else last
        for start in range(first, last, size):
            picked = np.minimum(np.arange(start, start + size), last - 1)
            yield Legs(*(part[picked] for part in self)), min(size, last - start)


class Inputs(NamedTuple):
    """Covariates over time. Each row of values holds from its time until the next."""

    times: np.ndarray
    values: np.ndarray

    @classmethod
    def of_rows(cls, times: np.ndarray, values: np.ndarray) -> "Inputs":
        """Merge sorted rows that share a time, the last value given counting."""
        distinct, group = np.unique(times, return_inverse=True)
        merged = np.full((len(distinct), values.shape[1]), np.nan)
        rows, columns = np.nonzero(~np.isnan(values))
        merged[group[rows], columns] = values[rows, columns]
        return cls(distinct, merged)

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the values that hold at these times; NaN before the first."""
        before = np.full((1, self.values.shape[1]), np.nan)
        return np.vstack([before, self.values])[np.searchsorted(self.times, times, side="right")]


def lay_out(start: float, ends: np.ndarray, max_step: float | None, inputs: Inputs, stops: np.ndarray) -> Legs:
    """Return the legs from `start` to each of the sorted `ends` in turn."""
    times = np.append(start, ends)[:-1]
    gaps = ends - times
    # A gap that passes max_step by rounding alone needs no further step.
    steps = (gaps > 0) * np.maximum(np.ceil(gaps / (max_step or np.inf) - 1e-6), 1)
    if steps.sum() > MOST_STEPS:
        raise JaxrelError(
            f"From {start:g} to {ends[-1]:g} the process would take {steps.sum():.3g} steps of {max_step:g}. "
            "Check the unit of the times, or give a larger max_step."
        )
    # Steps that differ by rounding alone are made equal, as what they share is then worked out once.
    mantissas, exponents = np.frexp(gaps / np.maximum(steps, 1))
    dt = np.ldexp(np.round(mantissas * 2**34), exponents - 34)
    return Legs(np.arange(len(ends)), times, dt, steps.astype(int), inputs.at(times), stops)
