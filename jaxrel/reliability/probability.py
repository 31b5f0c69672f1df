"""The probability of failure: one entry point for every source and method."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jaxrel import progress
from jaxrel.dispatch import by_type_of
from jaxrel.errors import announce, positive
from jaxrel.model.limit_state import LimitStateLike
from jaxrel.reliability.periods import span_solver
from jaxrel.reliability.plain import plain_solver
from jaxrel.reliability.posing import Source, pose
from jaxrel.reliability.question import Question
from jaxrel.reliability.result import FailureProbability
from jaxrel.reliability.solver import Solver

_ROUGH_COV = 0.1
_PARTICLES_AN_UNKNOWN = 32


@progress.shown("Failure probability")
@by_type_of("source")
def failure_probability(
    source: Source,
    limit_state: LimitStateLike,
    *,
    at: ArrayLike | None = None,
    method: str = "auto",
    cov: float = 0.05,
    budget: int | None = None,
    seed: int = 0,
    covariates: object = None,
) -> FailureProbability:
    """Return the probability that the limit state is at or below 0 at each time, given all the readings.

    A `Recurring` or `Fluctuating` load has its value of that time alone. For any failure until then, use `lifetime`.

    Args:
        source: A `Posterior`, a `Prior` or a `Model`.
        limit_state: A name in the model, a function of `(p, t)` or of `p` alone, a system or a `FirstPassage`.
        at: A time or several. By default that of the last reading, if the limit state needs one.
        method: "auto" counts the samples where they suffice, and else goes into the tail of the exact
            posterior. The others are "samples", "monte-carlo", "subset", "importance", "form" and "sorm".
        cov: The standard error over pf at which to stop. From 0.1 on, a prior's failures are first sought with
            fewer particles.
        budget: The most model evaluations, each for one draw and one time or row of readings.
            By default, enough for ten million draws; for a process, a billion steps.
        covariates: The future of those that drive a process: a value for each name, or a table over time.
    """
    question = pose(source, limit_state, timed=at is not None, seed=seed, covariates=covariates)
    result = risk_of(question, question.times(at), method, cov, budget)
    announce(result.warnings)
    return result


def risk_of(
    question: Question, times: np.ndarray, method: str = "auto", cov: float = 0.05, budget: int | None = None
) -> FailureProbability:
    spent = 0
    rough = _roughly(question, positive(cov, "cov")) if method in ("auto", "importance") else None
    for asked in (rough, question) if rough else (question,):
        solver = solver_for(asked, times, method, cov, budget)
        solver.account.spent = spent
        points, spent = solver.solve(times), solver.spent
        # Few particles will do only where importance sampling has checked them. Levels alone would be biased.
        if solver.out_of_budget or all(point.meets(cov) and point.method != "subset" for point in points):
            break
    return solver.report(times, points)


def _roughly(question: Question, cov: float) -> Question | None:
    """Return the question with fewer draws and particles, if `cov` asks for little.

    Not for a posterior, along whose ridges a small population lags.
    """
    if (
        cov < _ROUGH_COV
        or question.process
        or question.problem
        or question.draws_only
        or question.loads
        or question.solvers
    ):
        return None
    fewest = 1 << (_PARTICLES_AN_UNKNOWN * question.limit_state.prior.dimension).bit_length()
    particles = max(1024 if cov < 2 * _ROUGH_COV else 512, fewest)
    return replace(question, draws=min(question.draws, 2 * particles), most_particles=particles)


def solver_for(question: Question, times: np.ndarray, method: str, cov: float, budget: int | None) -> Solver:
    if question.window or (question.passage and question.loads):
        return span_solver(question, method, cov, budget)
    return plain_solver(question, times, method, cov, budget)
