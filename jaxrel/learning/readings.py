"""Teaching surrogates where the posterior is, until their error no longer moves it."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrel.errors import Doubt, JaxrelError
from jaxrel.external.answers import Answers
from jaxrel.external.bridge import budgeted, solvers_behind
from jaxrel.learning.design import in_a_ball
from jaxrel.learning.loop import Survey, learn, start, too_rough, widest_of
from jaxrel.learning.views import WIDTH, Inputs, inputs_of, likelihood_paths, over_paths, value_paths
from jaxrel.model.likelihood import Likelihood, log_likelihood_gradients, log_likelihoods
from jaxrel.model.solvers import solvers_of
from jaxrel.priors.prior import to_values
from jaxrel.runtime import key_stream, standard_normals
from jaxrel.sampling.annealing import MAX_STAGES, Annealed, Tempering
from jaxrel.sampling.mixing import Effort, Mixed, Target, mix
from jaxrel.sampling.moves import Particles
from jaxrel.sampling.resampling import representatives
from jaxrel.sampling.weights import equal_weights, weights_of

_AIM, _TOLERABLE = 0.03, 0.15  # the mean relative error of the posterior's density
_EFFORT = Effort(components=8, memory=0.4, max_sweeps=5, keep_above=0.3)  # the particles only place calls
_RADIUS = 3.0  # sd of the prior, out to which checks look for another mode


class Taught(NamedTuple):
    error: float
    doubts: list[Doubt]


@dataclass(frozen=True)
class Readings:
    """A likelihood of fixed unknowns, and its rows."""

    likelihood: Likelihood
    rows: Array
    count: int
    seed: int

    def teach(self) -> Taught:
        if not (solvers := self._solvers):
            return Taught(0.0, [])
        start(solvers, self.likelihood.prior.dimension, self.seed, self._visit)
        last, unchecked = learn(solvers, self._survey)
        rough = too_rough(solvers, f"the posterior's density may be off by {100 * last.found:.0f} %")
        doubt = unchecked if last.found <= _TOLERABLE else rough
        return Taught(last.found, [doubt.reworded(f"The posterior is in doubt: {doubt}.")] if doubt else [])

    def paths(self, u: np.ndarray) -> np.ndarray:
        return likelihood_paths(self.likelihood, u, self.rows, self.count)

    def evaluate(self, u: np.ndarray) -> Array:
        return log_likelihoods(self.likelihood, u, self.rows, self.count, self.count, 1.0)

    @property
    def _solvers(self) -> list[Answers]:
        return budgeted(solvers_of(self.likelihood))

    @property
    def _shows_results(self) -> bool:
        """Whether a derived entry comes from a surrogate, so that the posterior shows it."""
        return bool(budgeted(solvers_behind(*(link.digest for link in self.likelihood.prior.links))))

    def _visit(self, u: np.ndarray) -> Inputs:
        prior = self.likelihood.prior
        return inputs_of(self._solvers, lambda: (self.evaluate(u), self._shows_results and to_values(prior, u)))

    def _survey(self) -> Survey[float]:
        u, solvers = self._sampled(), self._solvers
        errors = np.mean(np.abs(np.exp((paths := self.paths(u)) - over_paths(paths)) - 1), axis=0)
        if self._shows_results:
            values = value_paths(self.likelihood.prior, u)
            scales = values[0].std(axis=1, keepdims=True) + 1e-3 * np.abs(values[0]).mean(axis=1, keepdims=True)
            errors += np.nan_to_num(np.max(values.std(axis=0) / (scales + 1e-300), axis=0), nan=1.0)
        # A noisy solver may never reach the aim, and must leave calls for the limit states.
        thrifty = any(2 * solver.ledger.left <= (solver.ledger.budget or 0) for solver in solvers)
        return Survey(
            errors.mean() <= (_TOLERABLE if thrifty else _AIM),
            float(errors.mean()),
            lambda: self._visit(u[:, representatives(errors / errors.sum(), WIDTH)]),
            lambda: self._visit(u),
            lambda: self._visit(in_a_ball(self.seed, _RADIUS, widest_of(solvers), len(u))),
        )

    def _sampled(self) -> np.ndarray:
        """Return equally likely particles of the posterior under any path, so that no unsure region is ruled out."""
        keys = key_stream(self.seed, "learning")

        def chosen(stage: Annealed) -> Particles:
            picked = representatives(weights_of(stage.log_weights, WIDTH), WIDTH)
            return Particles(*(np.asarray(part)[..., picked] for part in stage.particles))

        def renew(stage: Annealed) -> Mixed:
            target = Target(
                lambda u: stage.power * over_paths(self.paths(u)),
                lambda u: log_likelihood_gradients(self.likelihood, u, self.rows, 0, self.count, stage.power),
            )
            return mix(keys, chosen(stage), target, _EFFORT)

        u = standard_normals(next(keys), self.likelihood.prior.dimension, WIDTH)
        if not np.isfinite(increment := over_paths(self.paths(u))).any():
            raise JaxrelError(
                "No draw from the prior can explain the readings, as far as the solver's first calls show. Check the "
                "readings and their units, and the solver's `failures`."
            )
        first = Annealed(Particles(u, np.zeros(WIDTH)), equal_weights(WIDTH), 0.0)
        *_, last = itertools.islice(Tempering(renew, 0.2).stages(first, increment), MAX_STAGES)
        return np.asarray(chosen(last).u, np.float64)
