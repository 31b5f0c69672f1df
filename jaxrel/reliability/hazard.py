"""The risk of the next period, given no failure so far."""

import numpy as np
from numpy.typing import ArrayLike

from jaxrel import progress
from jaxrel.dispatch import by_type_of
from jaxrel.errors import announce, positive
from jaxrel.model.limit_state import LimitStateLike
from jaxrel.reliability.drawn_once import drawn_once
from jaxrel.reliability.periods import span_solver
from jaxrel.reliability.posing import Source, pose_over_time
from jaxrel.reliability.result import FailureProbability


@progress.shown("Hazard")
@by_type_of("source")
def hazard(
    source: Source,
    limit_state: LimitStateLike,
    *,
    at: ArrayLike | None = None,
    period: float = 1.0,
    method: str = "auto",
    cov: float = 0.05,
    budget: int | None = None,
    seed: int = 0,
    covariates: object = None,
) -> FailureProbability:
    """Return the probability of failing within `period` after each time in `at`, given no failure at that time.

    With time in years and the default period, that is the yearly probability. A failure counts even if the margin
    has recovered by the period's end. Under `Recurring` or `Fluctuating` loads, it is given no failure up to that time.
    The other arguments are those of `failure_probability`.
    """
    question, period = pose_over_time(source, limit_state, seed, covariates), positive(period, "period")
    question.check_period(period, "period")
    times = question.times(at)
    solver = span_solver(question, method, cov, budget, whole_past=False)
    points = solver.over(np.column_stack([times.ravel(), times.ravel() + period]))
    result = solver.report(times, points, drawn_once(question))
    announce(result.warnings)
    return result
