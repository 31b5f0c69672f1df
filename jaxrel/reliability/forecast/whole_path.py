"""A question about a short process, put so that the methods for fixed unknowns can answer it."""

from dataclasses import replace

import numpy as np

from jaxrel.model.repair_log import snapped
from jaxrel.model.unrolled import lay_out_path, path_dimension, unroll
from jaxrel.posterior.backend import Estimate
from jaxrel.posterior.posterior import parts_of, with_estimate
from jaxrel.posterior.running import MOST_PATH_STEPS
from jaxrel.reliability.forecast.route import future_inputs, lasting_checks
from jaxrel.reliability.question import Question

_PARTICLES = 4096


def on_whole_path(question: Question, marks: np.ndarray, most_unknowns: int) -> Question | None:
    """Return the question in terms of the noise of every step, past and future, unless there is too much of it."""
    posterior, start = question.posterior, question.start_time
    assert posterior is not None
    repairs = question.repair_times
    stops = np.concatenate([posterior.data.times, marks, lasting_checks(question, marks), repairs[repairs < marks[-1]]])
    segments = lay_out_path(question.dynamics, start, snapped(stops, repairs), future_inputs(question))
    if not 0 < path_dimension(question.dynamics, segments) <= most_unknowns or segments.steps.sum() > MOST_PATH_STEPS:
        return None
    likelihood = unroll(question.dynamics, segments, start)
    problem = replace(parts_of(posterior).problem, particles=_PARTICLES, likelihood=likelihood)
    # Draws from the prior pass as an approximate posterior, so the exact one is sampled afresh.
    stand_in = with_estimate(posterior, problem, Estimate(problem.draw_prior(), approximate=True))
    limit_state = replace(question.limit_state, prior=likelihood.prior)
    return replace(question, posterior=stand_in, limit_state=limit_state, process=None, notes=())
