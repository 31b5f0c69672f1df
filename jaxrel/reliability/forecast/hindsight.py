"""Failure at a past time, counted among smoothed paths."""

import numpy as np
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.errors import CodedWarning
from jaxrel.model.dynamics import Dynamics
from jaxrel.model.limit_state import LimitState, has_failed
from jaxrel.posterior.past import PATHS, look_back
from jaxrel.posterior.posterior import parts_of
from jaxrel.reliability.evaluator import Account
from jaxrel.reliability.forecast.route import margins_at, opened
from jaxrel.reliability.point import Point
from jaxrel.reliability.question import Question
from jaxrel.reliability.sample_error import Sample


def in_hindsight(question: Question, times: np.ndarray, account: Account) -> tuple[list[Point], list[CodedWarning]]:
    assert question.posterior is not None
    account.charge(PATHS * (question.rows + len(times)))
    past = look_back(parts_of(question.posterior), times, "auto", question.seed)
    count, points = past.u.shape[1], []
    sample = Sample(past.u, np.full(count, 1 / count), efficiency=past.ess / count)
    for time, states in zip(times, past.states, strict=True):
        g = np.asarray(_margins(question.dynamics, question.limit_state, past.u, states, time))
        g = np.asarray(question.limit_state.of_event(g, g))
        points.append(sample.share(has_failed(g)).with_nan(np.isnan(g).mean()))
    return points, past.doubts


@kernel()
def _margins(dynamics: Dynamics, limit_state: LimitState, u: Array, states: Array, t: Array) -> Array:
    return margins_at(limit_state, *opened(dynamics, u, states), t, u.shape[1])
