"""What is known after the readings."""

import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxrel import progress
from jaxrel.display import Tabular, pd, with_warnings
from jaxrel.drivers import refuse_transforms
from jaxrel.errors import CodedWarning, announce, as_coded
from jaxrel.external.bridge import budgeted
from jaxrel.model.declared import lowered
from jaxrel.model.limit_state import LimitStateLike
from jaxrel.model.model import Model
from jaxrel.model.reading import read
from jaxrel.model.repair_log import check_apart
from jaxrel.model.solvers import solvers_of
from jaxrel.posterior.backend import Backend, Estimate
from jaxrel.posterior.fitted import Fitted
from jaxrel.posterior.from_samples import fitted_to
from jaxrel.posterior.history import History, extended, no_history
from jaxrel.posterior.problem import BoundProblem
from jaxrel.posterior.running import successor
from jaxrel.posterior.saving import save
from jaxrel.posterior.smoothed import Smoothed, smooth
from jaxrel.posterior.surrogates import run_with_solvers
from jaxrel.posterior.to_arviz import to_arviz
from jaxrel.priors.layout import by_name, flat_names, samples_by_name
from jaxrel.priors.unknown import UnknownPrior, require_known
from jaxrel.runtime import Runtime
from jaxrel.sampling.quantiles import checked_levels, weighted_quantile
from jaxrel.tables.readings import Readings, followed_by, take_rows


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Tabular):
    """Weighted samples of a model's variables and current state, given its readings. Made by `fit`; never changes."""

    _fitted: Fitted

    @classmethod
    def from_samples(
        cls,
        samples: object,
        weights: ArrayLike | None = None,
        *,
        limit_states: Mapping[str, LimitStateLike] | None = None,
        start_time: float = 0.0,
    ) -> "Posterior":
        """Return the posterior of draws made elsewhere. Reliability counts them, and gives a bound where they run out.

        Args:
            samples: A dict of arrays with the draws along the first axis, a DataFrame with a row for each, or ArviZ
                data. Keep them in the order drawn, so that their autocorrelation shows.
            weights: One for each draw, if they are not equal.
            limit_states: As in a `Model`, to be asked for by name and for the report.
            start_time: The present, from which a remaining life is counted.
        """
        posterior = cls(fitted_to(samples, weights, limit_states=limit_states, start_time=start_time))
        announce(posterior.warnings)
        return posterior

    @property
    def history(self) -> History:
        return self._fitted.history

    @property
    def model(self) -> Model:
        return self._fitted.problem.model

    @property
    def data(self) -> Readings:
        """The readings used: `len(data)`, `data["column"]`, `data.to_dataframe()`."""
        return self._fitted.problem.readings

    @property
    def backend(self) -> str:
        """The name of the back end that made this posterior."""
        return self._fitted.backend.name

    @property
    def log_evidence(self) -> np.float64 | None:
        """The log density of the readings as recorded; `None` from a back end that has none."""
        return None if self._fitted.estimate.log_evidence is None else np.float64(self._fitted.estimate.log_evidence)

    @property
    def approximate(self) -> bool:
        """Whether the samples may have a bias that their own scatter does not show."""
        return self._fitted.estimate.approximate

    @property
    def evaluations(self) -> int:
        """The model evaluations spent, each for one particle and one row."""
        return self._fitted.estimate.evaluations

    @property
    def gradients(self) -> int:
        """How many of the `evaluations` took the gradient too, which costs several times as much."""
        return self._fitted.estimate.gradients

    @property
    def diagnostics(self) -> Mapping[str, Any]:
        """The effective sample size `ess`, and the back end's own figures."""
        return {"ess": 1 / np.sum(self.weights**2), **self._fitted.estimate.diagnostics}

    @property
    def warnings(self) -> list[CodedWarning]:
        return [
            *self._fitted.notes,
            *(as_coded(text, "backend") for text in self._fitted.estimate.warnings),
            *self._checked,
        ]

    @property
    def weights(self) -> np.ndarray:
        """The weight of each sample. They sum to 1, and are not equal in general."""
        return self._fitted.weights

    @property
    def samples(self) -> Mapping[str, np.ndarray]:
        """The samples of each variable, to be used with `weights`. A field has a row for each sample."""
        return samples_by_name(lowered(self.model).scope.shown, self._fitted.values)

    @property
    def mean(self) -> Mapping[str, Any]:
        return self._named(self._fitted.moments[0])

    @property
    def sd(self) -> Mapping[str, Any]:
        return self._named(self._fitted.moments[1])

    def quantile(self, q: ArrayLike) -> Mapping[str, Any]:
        """Return the value that each variable stays under with probability `q`."""
        levels = checked_levels(q)
        return self._named([weighted_quantile(values, self.weights, levels) for values in self._fitted.values])

    @property
    def correlation(self) -> np.ndarray:
        """The correlation matrix of the variables, in the prior's order, with a field's entries in turn."""
        mean, sd = self._fitted.moments
        standard = (self._fitted.values - mean[:, None]) / np.where(sd > 0, sd, 1)[:, None]
        return np.einsum("in,jn->ij", standard * self.weights, standard)

    @progress.shown("Updating")
    def update(self, data: object) -> "Posterior":
        """Return the posterior given further readings, which are always added to those held.

        A process is fitted afresh if one of them is earlier than the last reading held, and any model
        if they hold a new repair or it has a surrogate. If "auto" chose a filter that cannot take them, it chooses
        again.
        """
        require_known(self.model.prior, "An update")
        refuse_transforms("update", data)
        new, about_data = read(self.model, data)
        if not len(new):
            announce(about_data)
            return self
        readings, notes = followed_by(self.data, new), tuple(dict.fromkeys((*self._fitted.notes, *about_data)))
        if self.model.process is not None and new.times[0] < self.data.times.max(initial=-np.inf):
            # A filter cannot go back in time.
            readings = take_rows(readings, np.argsort(readings.times, kind="stable"))
            return infer(
                replace(self._fitted.problem, readings=readings), self._fitted.backend, self._fitted.runtime, notes
            )
        return infer(
            replace(self._fitted.problem, readings=readings), self._fitted.backend, self._fitted.runtime, notes, self
        )

    @progress.shown("Smoothing")
    def smooth(self, at: ArrayLike | None = None, *, method: str = "auto", seed: int = 0) -> Smoothed:
        """Return a process's past states given all the readings, by default at their times.

        `method` is "rts" (Rauch–Tung–Striebel), "backward" (sampling) or "auto", which is the first where it is exact.
        """
        return smooth(self._fitted, at, method, seed, self.warnings)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the posterior and its readings to a file that `load` reads. The write is all or nothing."""
        save(self._fitted, path)

    def to_dataframe(self) -> "pd.DataFrame":
        """Return the mean, sd and quantiles of each variable. The samples themselves are in `samples`."""
        names, levels = flat_names(lowered(self.model).scope.shown), np.array([0.05, 0.5, 0.95])
        quantiles = [weighted_quantile(values, self.weights, levels) for values in self._fitted.values]
        table = np.column_stack([*self._fitted.moments, quantiles])
        return pd.DataFrame(table, pd.Index(names, name="name"), ["mean", "sd", "q05", "q50", "q95"])

    def to_arviz(self, *, draws: int | None = None) -> Any:
        """Return equally weighted draws for ArviZ, with the readings and the log-likelihood of each row.

        Particles are resampled, by default 4,000 times, and cut into four chains. `nuts` keeps its own chains.
        A model with a process has no log-likelihood by row.
        """
        return to_arviz(self._fitted, draws)

    def __repr__(self) -> str:
        lines = [f"Posterior given {len(self.data)} readings ({self.backend}, {self.weights.size} samples)"]
        if isinstance(self.model.prior, UnknownPrior):
            lines = [f"Posterior of {self.weights.size} draws, worth {self.diagnostics['ess']:.0f} independent ones"]
        for (name, mean), sd in zip(self.mean.items(), self.sd.values(), strict=True):
            if np.ndim(mean):
                lines.append(f"  {name}: {len(mean)} means from {mean.min():.4g} to {mean.max():.4g}")
            else:
                lines.append(f"  {name} = {mean:.5g} ± {sd:.3g}")
        return with_warnings(lines, self.warnings)

    @functools.cached_property
    def _checked(self) -> list[CodedWarning]:
        """What the model's own checks say. They are shown a posterior without them, or they would call themselves."""
        unchecked = replace(self)
        vars(unchecked)["_checked"] = []
        return [
            as_coded(warning, "model-check")
            for check in self.model.checks
            if len(self.data) and (warning := check(unchecked))
        ]

    def _named(self, flat: Any) -> Mapping[str, Any]:
        return by_name(lowered(self.model).scope.shown, flat)


def infer(
    problem: BoundProblem,
    backend: Backend,
    runtime: Runtime,
    notes: tuple[CodedWarning, ...],
    earlier: Posterior | None = None,
) -> Posterior:
    """Run the back end, going on from an `earlier` posterior if there is one."""
    if earlier and parts_of(earlier).problem.repairs != problem.repairs:
        earlier = None  # its particles lack the new unknowns
    if earlier and budgeted(solvers_of(problem.likelihood)):
        earlier = None  # they were weighed by a surrogate that goes on learning
    with runtime.active():
        check_apart(problem.readings.times, problem.repairs)
        if (suited := successor(backend, problem.likelihood, problem.readings)) is not backend:
            backend, earlier = suited, None
        estimate = run_with_solvers(backend, problem, parts_of(earlier).estimate if earlier else None)
    return posterior_of(problem, backend, runtime, estimate, notes, earlier)


def posterior_of(
    problem: BoundProblem,
    backend: Backend,
    runtime: Runtime,
    estimate: Estimate,
    notes: tuple[CodedWarning, ...],
    earlier: Posterior | None = None,
) -> Posterior:
    history = earlier.history if earlier else no_history(lowered(problem.model).scope.shown)
    fitted = Fitted(problem, backend, runtime, estimate, notes, history)
    posterior = Posterior(replace(fitted, history=extended(history, fitted.new_history())))
    known = set(earlier.warnings if earlier else ())
    announce(warning for warning in posterior.warnings if warning not in known)
    return posterior


def parts_of(posterior: Posterior) -> Fitted:
    return posterior._fitted


def with_estimate(posterior: Posterior, problem: BoundProblem, estimate: Estimate) -> Posterior:
    """Return a stand-in for a question that needs further unknowns."""
    return Posterior(replace(posterior._fitted, problem=problem, estimate=estimate))
