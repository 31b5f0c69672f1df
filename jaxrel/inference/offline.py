"""What offline back ends share: each update starts again from the prior."""

from abc import ABC, abstractmethod
from dataclasses import replace

from jaxrel.inference.screening import misfit_warnings
from jaxrel.posterior.backend import Estimate, Problem


class Offline(ABC):
    def run(self, problem: Problem, previous: Estimate | None) -> Estimate:
        if not len(problem.readings):
            return Estimate(problem.draw_prior(), log_evidence=0.0)
        estimate = self._fit(problem)
        return replace(
            estimate,
            evaluations=estimate.evaluations + (previous.evaluations if previous else 0),
            warnings=(*misfit_warnings(problem, estimate.u, estimate.log_weights), *estimate.warnings),
        )

    @abstractmethod
    def _fit(self, problem: Problem) -> Estimate: ...
