"""What offline back ends share: each update starts again from the prior."""

from abc import ABC, abstractmethod
from dataclasses import replace

from jaxrel.inference.conflict import prior_warnings
from jaxrel.inference.screening import misfit_warnings
from jaxrel.posterior.backend import Estimate, Problem


class Offline(ABC):
    def run(self, problem: Problem, previous: Estimate | None) -> Estimate:
        if not len(problem.readings):
            return Estimate(problem.draw_prior(), log_evidence=0.0)
        estimate = self._fit(problem)
        sample = (problem, estimate.u, estimate.log_weights)
        return replace(
            estimate,
            evaluations=estimate.evaluations + (previous.evaluations if previous else 0),
            warnings=(*misfit_warnings(*sample), *estimate.warnings, *prior_warnings(*sample)),
        )

    @abstractmethod
    def _fit(self, problem: Problem) -> Estimate: ...
