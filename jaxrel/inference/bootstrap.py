"""The two back ends that never move a particle: the bootstrap filter, and plain importance sampling."""

from dataclasses import dataclass, replace
from typing import ClassVar, get_args

import numpy as np

from jaxrel.errors import JaxrelError, suggest
from jaxrel.inference import complaints
from jaxrel.inference.sequential import Stage, checked_threshold, run_sequentially
from jaxrel.posterior.backend import Estimate, Problem
from jaxrel.sampling.mixing import Mixed
from jaxrel.sampling.resampling import Scheme, resample
from jaxrel.sampling.weights import effective_distinct


@dataclass(frozen=True, kw_only=True)
class Bootstrap:
    """Online: reweight and resample. Fixed unknowns get no new values, so informative readings collapse it.

    Attributes:
        threshold: Resample when the effective sample size falls to this share; 1 for after every reading.
        resampling: "systematic", "stratified", "residual" or "multinomial".
    """

    name: ClassVar[str] = "bootstrap"
    threshold: float = 0.5
    resampling: Scheme = "systematic"

    def __post_init__(self) -> None:
        checked_threshold(self.threshold, "Bootstrap")
        if self.resampling not in (schemes := get_args(Scheme)):
            raise JaxrelError(f"Bootstrap: unknown resampling {self.resampling!r}. {suggest(self.resampling, schemes)}")

    def run(self, problem: Problem, previous: Estimate | None) -> Estimate:
        estimate = run_sequentially(problem, previous, self._renew, threshold=self.threshold, tempering=False)
        return _with_collapse_check(estimate, self.name)

    def _renew(self, stage: Stage) -> Mixed:
        return Mixed(resample(next(stage.keys), stage.log_weights, stage.cloud, self.resampling), evaluations=0)


@dataclass(frozen=True)
class Importance:
    """Online: weigh draws from the prior, and nothing more. It suits a few weak readings."""

    name: ClassVar[str] = "importance"

    def run(self, problem: Problem, previous: Estimate | None) -> Estimate:
        estimate = run_sequentially(problem, previous, Bootstrap()._renew, threshold=0.0, tempering=False)
        return _with_collapse_check(estimate, self.name)


def _with_collapse_check(estimate: Estimate, name: str) -> Estimate:
    weights = np.exp(np.asarray(estimate.log_weights, np.float64))
    distinct = effective_distinct(np.asarray(estimate.u), weights)
    estimate = replace(estimate, diagnostics={**estimate.diagnostics, "distinct": distinct})
    if not complaints.too_few(distinct, weights.size):
        return estimate
    warning = (
        f"{name}: few distinct particles are left, in effect {distinct:.0f} of {weights.size}, so the posterior "
        "has collapsed. Use the back end 'ibis', or more particles."
    )
    return replace(estimate, approximate=True, warnings=(*estimate.warnings, warning))
