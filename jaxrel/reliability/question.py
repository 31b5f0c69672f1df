"""What every reliability call starts from: a distribution, a limit state and some times."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxrel.compiling.kernel import kernel
from jaxrel.compiling.rows import on_gpu
from jaxrel.drawing import label
from jaxrel.errors import CodedWarning, Doubt, JaxrelError, number
from jaxrel.external.answers import Answers
from jaxrel.model.dynamics import Dynamics
from jaxrel.model.limit_state import LimitState, part_margins
from jaxrel.model.model import Model, bind_dynamics
from jaxrel.model.passage import FirstPassage, check_times
from jaxrel.model.repair_log import Entries, bind_repairs
from jaxrel.model.solvers import solvers_of
from jaxrel.posterior.backend import is_bundled
from jaxrel.posterior.posterior import Posterior, parts_of
from jaxrel.posterior.problem import BoundProblem
from jaxrel.posterior.running import is_filter
from jaxrel.priors.layout import Layout
from jaxrel.priors.loads import Load
from jaxrel.priors.prior import Prior, map_of
from jaxrel.priors.unknown import UnknownPrior
from jaxrel.reliability.sample_error import Sample
from jaxrel.reliability.window import Per, Window, checked_per
from jaxrel.runtime import Runtime, key_stream
from jaxrel.sampling.mixing import tail_df
from jaxrel.sampling.mixture import to_normal
from jaxrel.sampling.uniforms import even_uniforms, independent_uniforms

_SEARCHED_STEPS = 5000


@dataclass(frozen=True, eq=False)
class Question:
    name: str
    prior: Prior
    limit_state: LimitState
    posterior: Posterior | None
    runtime: Runtime
    now: float | None  # the time of the last reading
    start_time: float
    seed: int
    notes: tuple[CodedWarning, ...]
    model: Model | None = None
    process: Dynamics | None = None  # if one is to be followed; else the limit state is evaluated directly
    passage: FirstPassage | None = None
    covariates: Any = None  # as given for a forecast
    draws: int = 10_000  # from a prior
    most_particles: int | None = None  # in the tail, where a rough answer will do
    window: Window | None = None  # if what counts is a first failure before each time

    @property
    def present(self) -> float:
        return self.start_time if self.now is None else self.now

    @property
    def time_label(self) -> str:
        return label(self.model.time, self.model.units) if self.model else "time"

    @property
    def time_unit(self) -> str:
        return self.model.units.get(self.model.time, self.model.time) if self.model else "time"

    @property
    def timed(self) -> bool:
        return bool(self.limit_state.timed or self.process or self.passage or self.loads)

    @property
    def since(self) -> float:
        """When the window of a first passage opens."""
        return self.present if self.passage is None or self.passage.since is None else self.passage.since

    @property
    def origin(self) -> float:
        """From when failures count."""
        return self.since if self.passage else self.start_time

    @property
    def loads(self) -> tuple[Load, ...]:
        return self.limit_state.loads

    @property
    def per(self) -> Per | None:
        """The reference period of its probabilities; None if they are for single times."""
        return self.window and (self.window.per if self.window.periodic else "life")

    @property
    def stepwise(self) -> bool:
        """Whether failures come only at the ends of the loads' periods."""
        return bool(self.loads) and all(load.recurs for load in self.loads)

    @property
    def state(self) -> Layout:
        return self.process.state if self.process else ()

    @property
    def noise_size(self) -> int:
        """The random numbers of one step. With any, a single future can recover even where pf only rises."""
        return self.process.motion.noise_size if self.process else 0

    @property
    def inputs(self) -> tuple[str, ...]:
        """The covariates that drive the state."""
        return self.process.motion.inputs if self.process else ()

    @property
    def known_from(self) -> float:
        """The time from which the samples tell the margin. A state is known only as it is now."""
        return self.present if self.process else self.start_time

    @property
    def filtered(self) -> bool:
        """Whether the back end has kept nothing of the state's past."""
        return bool(self.process and self.posterior and is_filter(parts_of(self.posterior).backend))

    @property
    def earliest(self) -> float:
        """The first time at which pf means something, whatever the back end."""
        return self.since if self.passage else self.known_from

    @property
    def repair_times(self) -> np.ndarray:
        return np.zeros(0) if self.limit_state.repairs is None else self.limit_state.repairs.times

    @property
    def last_repair(self) -> float:
        """When the last repair was made; the start time if there was none."""
        return float(self.repair_times.max(initial=self.start_time))

    @property
    def step(self) -> float | None:
        """The longest stride that a search through time may take, if there is a limit."""
        steps = [self.passage and self.passage.every, self.process and self.process.motion.process.max_step]
        steps += [load.step for load in self.loads if self.window or self.passage]
        return min((step for step in steps if isinstance(step, float)), default=None)

    @functools.cached_property
    def dynamics(self) -> Dynamics:
        """The model's process, or one in which nothing changes."""
        if self.process:
            return self.process
        return bind_dynamics(self.model or Model(self.prior))[0].repaired(map_of(self.prior), self.limit_state.repairs)

    @property
    def problem(self) -> BoundProblem | None:
        """The readings and their likelihood, if there are any."""
        return parts_of(self.posterior).problem if self.posterior and len(self.posterior.data) else None

    @property
    def solvers(self) -> list[Answers]:
        """The external ones that its margin, process or likelihood calls."""
        return solvers_of(self.limit_state, self.process, self.problem.likelihood if self.problem else None)

    @property
    def rows(self) -> int:
        return len(self.problem.readings) if self.problem else 0

    @property
    def approximate(self) -> bool:
        return self.problem is not None and self.posterior is not None and self.posterior.approximate

    @property
    def foreign(self) -> bool:
        """Whether a user's back end made the samples, so that they need not follow the model."""
        return self.posterior is not None and not is_bundled(parts_of(self.posterior).backend)

    @property
    def draws_only(self) -> bool:
        """Whether the samples were made elsewhere, so that nothing is known beyond them."""
        return isinstance(self.prior, UnknownPrior)

    @property
    def searched(self) -> bool:
        """Whether the samples have been held against a search for modes since the last reading."""
        return (
            not self.approximate
            and self.posterior is not None
            and parts_of(self.posterior).estimate.state.get("searched") == self.rows
        )

    @property
    def posterior_doubts(self) -> list[CodedWarning]:
        """The doubts about the posterior's own samples. Its other warnings are among the `notes`."""
        found = parts_of(self.posterior).estimate.warnings if self.posterior else ()
        return [warning for warning in found if isinstance(warning, Doubt)]

    @property
    def lost_to_nan(self) -> float:
        """The share of the probability that the fit took as impossible, because its likelihood was NaN."""
        return float(parts_of(self.posterior).estimate.diagnostics.get("nan_share", 0)) if self.posterior else 0.0

    @functools.cached_property
    def sample(self) -> Sample:
        """The posterior's particles, or draws from the prior."""
        if self.posterior is not None:
            u, weights = np.asarray(parts_of(self.posterior).estimate.u, np.float64), self.posterior.weights
            efficiency = self.posterior.diagnostics["ess"] * np.sum(weights**2) if self.draws_only else None
            with self.runtime.active():
                resident = jnp.asarray(parts_of(self.posterior).estimate.u, float) if on_gpu() else None
            return Sample(u, weights, efficiency=efficiency, resident=resident)
        key, dimension = next(key_stream(self.seed, "samples")), self.limit_state.prior.dimension
        # Evenly spread draws err less than independent ones, so the interval of those is on the safe side.
        source = even_uniforms if tail_df(dimension) else independent_uniforms
        with self.runtime.active():
            u = np.asarray(_to_normal(source(key, dimension, self.draws)), np.float64)
        return Sample(u, np.full(self.draws, 1 / self.draws), independent=True)

    def repaired(self, entries: Entries) -> "Question":
        """Return the question about a structure with these repairs, past or planned."""
        if not entries or self.model is None:
            return self
        with self.runtime.active():
            prior, log = bind_repairs(self.model, entries)
        process = self.process and self.process.repaired(map_of(prior), log)
        limit_state = replace(self.limit_state, prior=map_of(prior), repairs=log)
        return replace(self, prior=prior, limit_state=limit_state, process=process)

    def judged(self, per: object) -> "Question":
        """Return the question about a reference period, if one is given. A life counts from the last reading."""
        if per is None:
            return self
        if (per := checked_per(per, "per")) == "life":
            return replace(self, window=Window(survived=-math.inf if self.now is None else self.now))
        self.check_period(per, "per")
        return replace(self, window=Window(per))

    def check_period(self, length: float, name: str) -> None:
        shortest = min(self.loads, key=lambda load: load.span) if self.stepwise else None
        if shortest and length < shortest.span * (1 - 1e-6):
            raise JaxrelError(
                f"{self.name}: {name} is {length:g}, but {shortest.name} acts only once every {shortest.span:g}, so "
                f"most such periods hold no load. Give at least {shortest.span:g}, or the load a shorter period."
            )

    def prepared(self, time: float, affordable: int) -> "Question":
        """Return the question with no more prior draws than are `affordable`, and a system's parts on one scale."""
        question = replace(self, draws=max(1, min(self.draws, affordable)))
        if self.passage is not None:
            checks = self.checks(np.array([time + self.limit_state.period]))
            question = replace(question, limit_state=replace(self.limit_state, checks=checks))
        if len(self.limit_state.parts) == 1:
            return question
        with self.runtime.active():
            parts = part_margins(self.limit_state, question.sample.u, time)
        scales = np.array([spread(np.asarray(part, np.float64)) for part in parts])
        return replace(question, limit_state=replace(question.limit_state, scales=scales))

    def offsets(self, origin: float, horizon: float | None = None) -> np.ndarray:
        """Return spans of time after `origin` to search through, which end at the horizon if there is one.

        The unit is the user's, so they run over 70 powers of two, or as far as steps of a set length can go.
        """
        spans = (self.present - self.start_time or 1.0) * 2 ** np.arange(-20, 50.1, 0.5)
        if horizon is not None and number(horizon, "horizon") <= origin:
            raise JaxrelError(f"horizon is {horizon:g}, which is not after {origin:g}. Give a later time.")
        if horizon is None and self.step is None:
            return spans
        reach = horizon - origin if horizon is not None else self.since - origin + _SEARCHED_STEPS * (self.step or 0)
        return (
            np.append(spans[spans < reach], reach) if spans[0] < reach / 1e3 else reach * 2 ** np.arange(-30, 0.1, 0.5)
        )

    def times(self, at: ArrayLike | None) -> np.ndarray:
        """Return `at` as an array. Without it, a limit state that needs a time gets that of the last reading."""
        if at is None and self.timed and self.now is None:
            raise JaxrelError(f"{self.name} depends on time, and there is no reading to take one from. Give at=.")
        try:
            times = np.array(self.present if at is None else at, dtype=np.float64)
        except (TypeError, ValueError):
            times = np.array(np.nan)
        if not times.size or not np.isfinite(times).all():
            raise JaxrelError(f"at is {at!r}. Give a finite time, or a list of them.")
        if (times < self.start_time).any():
            raise JaxrelError(
                f"at holds {times.min():g}, which is before the start time of {self.start_time:g}. Give later times."
            )
        if self.passage and times.min() < self.since:
            raise JaxrelError(
                f"{self.name}: at holds {times.min():g}, before its window opens at {self.since:g}. "
                "Give later times, or an earlier FirstPassage(since=)."
            )
        return times

    def marks(self, times: np.ndarray) -> np.ndarray:
        """Return the times at which the event needs a margin."""
        return np.union1d(*self.limit_state.ends(times))

    def checks(self, marks: np.ndarray) -> np.ndarray:
        """Return when a first passage is checked, up to the last of the sorted marks."""
        if self.passage is None:
            return np.zeros(0)
        checks, slack = check_times(self.passage, self.since, marks[-1]), 1e-6 * self.passage.every
        # A check that misses a mark by rounding alone would add a needless step.
        nearest = marks[np.minimum(np.searchsorted(marks, checks - slack), len(marks) - 1)]
        return np.where(np.abs(nearest - checks) < slack, nearest, checks)

    def holding_warnings(self, until: float) -> list[CodedWarning]:
        """Warn where a forecast rests on covariates that nobody gave for it."""
        if not self.model or until <= self.present:
            return []
        held, given = self.inputs, self.covariates
        if isinstance(given, Mapping) and self.model.time not in given:
            held = tuple(name for name in held if name not in given)
        elif given is not None:
            held = ()  # a table without one of them is refused
        cure = "Give covariates= to say what comes."
        return [
            CodedWarning(
                "covariates-held",
                f"{self.name}: the forecast holds {' and '.join(held)} at the last row's value. {cure}",
            )
        ] * bool(held)

    def bias_warnings(self) -> list[CodedWarning]:
        """Warn where a result rests on samples that may be biased."""
        if self.posterior is None or not self.approximate:
            return self.posterior_doubts
        cure = "Use method='auto', which goes to the exact posterior."
        if self.state:
            cure = "Heed its warnings, and compare with the back end 'auto'."
        return [
            *self.posterior_doubts,
            CodedWarning(
                "approximate-posterior",
                f"{self.name}: this {self.posterior.backend} posterior is approximate, and the interval leaves out "
                f"its bias. {cure}",
            ),
        ]


_to_normal = kernel()(to_normal)


def spread(margins: np.ndarray) -> float:
    """Return how far a margin falls from its median, as the unit in which parts are compared."""
    finite = margins[np.isfinite(margins)]
    low, median = np.quantile(finite, [0.01, 0.5]) if finite.size else (0.0, 0.0)
    return float(median - low or abs(median) or 1)
