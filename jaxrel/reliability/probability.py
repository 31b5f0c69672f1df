"""The probability of failure."""

from typing import Any

import numpy as np

from jaxrel.errors import JaxrelError, announce, positive, suggest
from jaxrel.model.limit_state import has_failed, margins
from jaxrel.reliability.question import pose
from jaxrel.reliability.result import FailureProbability

_METHODS = ("auto", "samples")


def failure_probability(
    source: Any, limit_state: Any, *, at: Any = None, method: str = "auto", cov: float = 0.05, seed: int = 0
) -> FailureProbability:
    """Return the probability that `limit_state` is at or below 0 at each time in `at`."""
    if method not in _METHODS:
        raise JaxrelError(f"Unknown method {method!r}. {suggest(method, _METHODS)}")
    cov = positive(cov, "cov")
    question = pose(source, limit_state, timed=at is not None, seed=seed)
    times = question.times(at)
    warnings = [*question.notes, *question.bias_warnings()]
    shares = []
    with question.runtime.active():
        for time in times.ravel().tolist():
            g = np.asarray(margins(question.limit_state, question.u, time))
            share = question.sample.share(has_failed(g))
            shares.append(share)
            if nan := question.sample.weights[np.isnan(g)].sum():
                warnings.append(question.nan_warning(nan, f" at {time:g}"))
            if share.value == 0 or share.sd > 0.3 * share.value:
                warnings.append(f"{question.name} at {time:g}: too few samples fail. pf is below {share.upper:.2g}.")
    pf, lower, upper, sd = (np.reshape(column, times.shape) for column in zip(*shares, strict=True))
    reached = np.divide(sd, pf, out=np.full(times.shape, np.inf), where=pf > 0)
    announce(warnings)
    evaluations = times.size * question.sample.weights.size
    return FailureProbability(
        times[()],
        pf[()],
        lower[()],
        upper[()],
        reached[()],
        (reached <= cov)[()],
        "samples",
        evaluations,
        warnings,
    )
