"""The solver for an event at single times."""

import numpy as np

from jaxrel.reliability.forecast.solver import ForecastSolver
from jaxrel.reliability.question import Question
from jaxrel.reliability.solver import Solver
from jaxrel.reliability.static import METHODS, StaticSolver
from jaxrel.reliability.tutoring import tutored


def plain_solver(question: Question, times: np.ndarray, method: str, cov: float, budget: int | None) -> Solver:
    if question.process is None or method not in METHODS:
        return tutored(StaticSolver(question, times, method, cov, budget))
    return tutored(ForecastSolver(question, method, cov, budget))
