"""What is to be worked out for each asset. A job travels to workers."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxrel.errors import CodedWarning
from jaxrel.external.bridge import budgeted
from jaxrel.fleet.assets import Asset
from jaxrel.model.declared import lowered
from jaxrel.model.likelihood import Likelihood
from jaxrel.model.limit_state import LimitState, bind_limit_state
from jaxrel.model.model import Model, bind_likelihood
from jaxrel.model.solvers import solvers_of
from jaxrel.reliability.window import Per
from jaxrel.runtime import Runtime, key_stream


class Outcome(NamedTuple):
    result: dict[str, Any]  # as `run --json` has it, or {"error": ...}
    draws: np.ndarray | None = None  # equally likely ones of what the job wants, or else `entries.moments`


class Bound(NamedTuple):
    likelihood: Likelihood
    limit_states: Mapping[str, LimitState]
    warnings: tuple[CodedWarning, ...]


@dataclass(frozen=True, eq=False)
class Job:
    """`wants` is the full "report", the "moments" of `u`, or draws of "lives" or of future "readings"."""

    model: Model
    wants: Literal["report", "moments", "lives", "readings"] = "report"
    subject: str = ""  # the limit state of the lives, or the channel of the readings
    at: tuple[float, ...] = ()
    ahead: tuple[float, ...] = ()
    backend: Any = "auto"
    particles: int | None = None
    seed: int = 0
    runtime: Runtime = field(default_factory=Runtime)
    memory: float | None = None  # MB on each device
    per: Per | None = None
    horizon: float | None = None

    def times(self, asset: Asset) -> np.ndarray:
        return np.array([*self.at, *(asset.now(self.model) + span for span in self.ahead)])

    def model_of(self, asset: Asset) -> Model:
        return self.model.replace(**asset.constants) if asset.constants else self.model

    def seed_of(self, asset: Asset) -> int:
        return int(next(key_stream(self.seed, "alone", asset.number))[0])

    @property
    def fitted_particles(self) -> int | None:
        """Those of `ais` are evenly spread, and far fewer than the back ends that take over from it need."""
        return None if self.backend == "auto" and (self.particles or 0) < 10_000 else self.particles

    @property
    def parts(self) -> tuple[Likelihood | LimitState, ...]:
        return self.bound.likelihood, *self.bound.limit_states.values()

    @property
    def learns(self) -> bool:
        """Whether a surrogate must be taught, which takes one asset at a time."""
        return bool(budgeted(solvers_of(*self.parts)))

    @functools.cached_property
    def bound(self) -> Bound:
        model = self.model
        names = {"report": list(model.limit_states), "lives": [self.subject]}.get(self.wants, [])
        with Runtime(precision=self.runtime.precision).active():  # with a cluster, the device may not be here
            likelihood, warnings = bind_likelihood(model)
            found = {
                k: bind_limit_state(k, f"Limit state {k!r}", lowered(model).scope, model.limit_states) for k in names
            }
        notes = (*warnings, *(note for _, notes in found.values() for note in notes))
        return Bound(likelihood, {name: bound for name, (bound, _) in found.items()}, notes)
