"""Failure probabilities by counting failed samples."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np

from jaxrel import progress
from jaxrel.model.limit_state import has_failed
from jaxrel.reliability.evaluator import Account, Evaluator, OutOfBudgetError
from jaxrel.reliability.point import Point, from_bound, from_count
from jaxrel.reliability.sample_error import Sample

_TIMES_AT_ONCE = 64  # bounds the memory of a long curve


def count_failures(evaluator: Evaluator, sample: Sample, times: list[float]) -> list[Point]:
    points = []
    for start in range(0, len(times), _TIMES_AT_ONCE):
        for g in evaluator.margins(sample.whole, times[start : start + _TIMES_AT_ONCE]):
            points.append(sample.share(has_failed(g)).with_nan(sample.weights[np.isnan(g)].sum()))
    return points


def monte_carlo(
    count: Callable[[list[float]], tuple[float, list[Point]]], times: Sequence[float], cov: float, account: Account
) -> list[Point]:
    """Count failures among ever more samples, until each time has reached `cov` or the budget is spent.

    `count` draws a new sample, and returns its effective size and the share that fails at each of some times.
    """
    points = [from_bound(1.0, "monte-carlo")] * len(times)
    sizes, hits, nans = np.zeros((3, len(times)))
    with contextlib.suppress(OutOfBudgetError):
        while pending := [i for i, point in enumerate(points) if not point.meets(cov)]:
            size, counted = count([times[i] for i in pending])
            for i, found in zip(pending, counted, strict=True):
                sizes[i] += size
                hits[i] += size * found.pf
                nans[i] += size * found.pf * found.nan_share
                points[i] = from_count(hits[i] / sizes[i], sizes[i], "monte-carlo").with_nan(nans[i] / sizes[i])
            progress.report("Monte Carlo", account.spent / account.budget)
    return points
