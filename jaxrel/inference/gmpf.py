"""The Gaussian-mixture particle filter."""

from dataclasses import dataclass, replace
from typing import ClassVar

from jaxrel.errors import fraction, whole
from jaxrel.inference.sequential import Stage, run_sequentially
from jaxrel.posterior.backend import Estimate, Problem
from jaxrel.sampling.fitting import fit_weighted
from jaxrel.sampling.mixing import Mixed
from jaxrel.sampling.mixture import draw, uniforms_needed
from jaxrel.sampling.uniforms import even_uniforms


@dataclass(frozen=True, kw_only=True)
class GMPF:
    """Strictly online and approximate: renew by drawing from a Gaussian mixture fitted to the weighted particles.

    It never looks at a past reading again, so the cost of a reading does not grow. What the mixture
    misses is lost for good.

    Attributes:
        threshold: Renew when the effective sample size falls to this share of the particles.
        components: The most components; fewer are used where the particles could not determine them.
        em_steps: The steps of weighted EM in each fit.
        tempering: Whether to take a sharp reading in stages.
    """

    name: ClassVar[str] = "gmpf"
    default_particles: ClassVar[int] = 40_000  # each renewal's noise stays for good
    threshold: float = 0.3
    components: int = 16
    em_steps: int = 40
    tempering: bool = True

    def __post_init__(self) -> None:
        fraction(self.threshold, "GMPF: threshold")
        whole(self.components, "GMPF: components", 1)
        whole(self.em_steps, "GMPF: em_steps", 1)

    def run(self, problem: Problem, previous: Estimate | None) -> Estimate:
        estimate = run_sequentially(problem, previous, self._renew, threshold=self.threshold, tempering=self.tempering)
        return replace(estimate, approximate=True)

    def _renew(self, stage: Stage) -> Mixed:
        dimension, count = stage.cloud.u.shape
        determined = int(self.threshold * count) // ((dimension + 1) * (dimension + 2))  # two particles a parameter
        components = max(1, min(int(self.components), determined))
        mixture = fit_weighted(
            stage.cloud.u, stage.log_weights, components, int(self.em_steps) if components > 1 else 1
        )
        u = draw(mixture, even_uniforms(next(stage.keys), uniforms_needed(dimension, None), count))
        return Mixed(stage.cloud._replace(u=u), evaluations=0)
