"""The Kalman filter as a back end."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from jaxrel.errors import JaxrelError
from jaxrel.filtering.kalman import KalmanFilter
from jaxrel.filtering.structure import kalman_obstacle
from jaxrel.inference.following import follow
from jaxrel.model.model import bind_dynamics
from jaxrel.posterior.backend import Estimate, Problem


@dataclass(frozen=True)
class Kalman:
    """Strictly online and exact, with no sampling error, for a model that is linear and Gaussian. It refuses others.

    Its samples are drawn at the end, and have exactly the filter's mean and covariance.
    """

    name: ClassVar[str] = "kalman"

    def run(self, problem: Problem, previous: Estimate | None) -> Estimate:
        if problem._repairs:
            raise JaxrelError("kalman cannot follow the repairs that the readings hold. Use the back end 'auto'.")
        problem = replace(problem, _likelihood=bind_dynamics(problem.model)[0])
        return replace(self._filter(problem, previous), _states=None)

    def _filter(self, problem: Problem, previous: Estimate | None) -> Estimate:
        dynamics: Any = problem._likelihood
        if reason := kalman_obstacle(dynamics, problem.readings):
            raise JaxrelError(
                f"kalman needs a linear and Gaussian model, but in this one {reason}. Use the back end 'auto'."
            )
        return follow(problem, previous, KalmanFilter(dynamics, dynamics.motion.lasting))
