"""Sequential Monte Carlo with adaptive tempering."""

import functools
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp

from jaxrel import progress
from jaxrel.inference import complaints
from jaxrel.inference.ibis import ResampleMove
from jaxrel.inference.offline import Offline
from jaxrel.inference.screening import check_prior_draws, worst_row
from jaxrel.inference.sequential import Stage
from jaxrel.model.likelihood import impossible_if_nan
from jaxrel.posterior.backend import Estimate, Problem
from jaxrel.sampling.moves import Cloud
from jaxrel.sampling.weights import equal_weights, temper


@dataclass(frozen=True, kw_only=True)
class SMC(ResampleMove, Offline):
    """Offline and exact: raise the likelihood of all readings from the power 0 to 1, renewing on the way.

    The settings are those of `IBIS`.
    """

    name: ClassVar[str] = "smc"

    def _fit(self, problem: Problem) -> Estimate:
        count, rows = problem.particles, len(problem.readings)
        u, log_weights = problem.draw_prior(), equal_weights(count)
        log_likelihood = problem._target().log_factor(u)
        warnings, doubts = check_prior_draws(problem, u, log_likelihood), []
        log_likelihood = impossible_if_nan(log_likelihood)
        cloud, power, log_evidence, evaluations = Cloud(u, jnp.zeros(count)), 0.0, 0.0, count
        for stage in range(complaints.MAX_STAGES):
            tempered = temper(log_weights, cloud.log_factor, log_likelihood, (1 - power) * (1 - 1e-7), self.threshold)
            if complaints.too_few(survivors := float(tempered.survivors), count):
                doubts.append(complaints.few_survivors(worst_row(problem, cloud.u), survivors))
            step, (log_weights, _, log_gain, ess) = float(tempered.step), tempered.reweighted
            cloud, log_evidence = Cloud(cloud.u, tempered.log_factor), log_evidence + float(log_gain)
            if step > (1 - power) * (1 - 1e-6) and ess >= self.threshold * count:
                return Estimate(
                    cloud.u,
                    log_weights,
                    log_evidence,
                    evaluations * rows,
                    approximate=bool(doubts),
                    warnings=(*warnings, *doubts[:1]),
                    diagnostics={"renewals": stage},
                )
            power += step
            target = functools.partial(problem._target, 0, rows, power)
            mixed = self._renew(Stage(problem.keys("renew", stage), cloud, log_weights, target))
            cloud, log_likelihood = mixed.cloud, mixed.cloud.log_factor / power
            log_weights = equal_weights(count) if mixed.log_weights is None else mixed.log_weights
            log_evidence = log_evidence if mixed.log_mass is None else mixed.log_mass
            evaluations += mixed.evaluations
            if not mixed.settled:
                doubts.append(complaints.unsettled(f"smc, at the power {power:.2g}"))
            progress.report("Tempering", power**0.25)
        raise complaints.out_of_reach(worst_row(problem, cloud.u, log_weights))
