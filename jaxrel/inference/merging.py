"""The merging particle filter."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.errors import Doubt, JaxrelError, number
from jaxrel.filtering.renewals import Blend
from jaxrel.inference.following import follow_particles
from jaxrel.inference.sequential import Stage, checked_threshold, run_sequentially
from jaxrel.posterior.backend import Estimate, warned
from jaxrel.posterior.problem import BoundProblem
from jaxrel.runtime import Key
from jaxrel.sampling.mixing import Mixed
from jaxrel.sampling.resampling import resample

_TAILS = Doubt(
    "distorted-tails",
    "merging keeps the mean and covariance but distorts the tails, so failure probabilities from its samples "
    "are biased. Use the back end 'ibis' for those.",
)


@dataclass(frozen=True, kw_only=True)
class Merging:
    """Online and approximate: each new particle is a1·u1 + a2·u2 + a3·u3 of three resampled ones.

    With Σa = Σa² = 1 that keeps the mean and covariance in standard normal space, and nothing else.

    Attributes:
        a1: The first weight, from −1/3 to 1, which fixes the others. "random" draws it uniformly
            for each particle, which is the probabilistic form.
        threshold: Merge when the effective sample size falls to this share; 1 for after every reading.
    """

    name: ClassVar[str] = "merging"
    a1: float | Literal["random"] = 0.75
    threshold: float = 0.5

    def __post_init__(self) -> None:
        checked_threshold(self.threshold, "Merging")
        if self.a1 != "random" and not -1 / 3 <= number(self.a1, "Merging: a1") <= 1:
            raise JaxrelError(f"Merging: a1 is {self.a1}. Give a number from -1/3 to 1, or 'random'.")

    def run(self, problem: BoundProblem, previous: Estimate | None) -> Estimate:
        estimate = run_sequentially(problem, previous, self._renew, threshold=self.threshold, tempering=False)
        return warned(estimate, _TAILS)

    def run_filter(self, problem: BoundProblem, previous: Estimate | None) -> Estimate:
        estimate = follow_particles(problem, previous, Blend(merge, self._range), self.threshold)
        return warned(estimate, _TAILS)

    @property
    def _range(self) -> tuple[float, float]:
        return (-1 / 3, 1.0) if self.a1 == "random" else (float(self.a1), float(self.a1))

    def _renew(self, stage: Stage) -> Mixed:
        u = resample(next(stage.keys), stage.log_weights, stage.particles.u)
        return Mixed.evenly(stage.particles._replace(u=merge(next(stage.keys), u, *self._range)))


@kernel()
def merge(key: Key, u: Array, low: Any, high: Any) -> Array:
    """Blend each of some equally weighted particles with two random others, with a1 between `low` and `high`."""
    uniforms = jax.random.uniform(key, (3, u.shape[1]))
    first = low + (high - low) * uniforms[0]
    root = jnp.sqrt(jnp.maximum((1 - first) * (1 + 3 * first), 0))
    second, third = (uniforms[1:] * u.shape[1]).astype(int)
    return first * u + (1 - first + root) / 2 * u[:, second] + (1 - first - root) / 2 * u[:, third]
