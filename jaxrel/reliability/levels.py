"""The levels of subset simulation where the unknowns are fixed, so that a mixture can guide their moves."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from jaxrel.reliability.evaluator import Event
from jaxrel.reliability.population import Population, pool, settle
from jaxrel.reliability.subset import to_failure
from jaxrel.runtime import Keys
from jaxrel.sampling.mixing import Effort

FEWEST_SEEDS = 25  # from fewer, a population cannot learn its new shape

_TRIES = 12  # populations drawn to get off a plateau


class Descent(NamedTuple):
    """A population of failures if there is one, and else a bound on their probability."""

    failures: Population | None
    bound: float = 1.0


def descend(keys: Keys, population: Population, event: Event, count: int, effort: Effort, floor: float) -> Descent:
    """Lower the threshold until it is 0, or until the probability left is under `floor`."""
    last, bound = to_failure(_Level(keys, replace(event, threshold=math.inf), population, count, effort), floor)
    return Descent(last.population._replace(settled=last.settled) if last else None, bound)


@dataclass(frozen=True)
class _Level:
    kept: ClassVar[float] = 0.2
    keys: Keys
    event: Event
    population: Population
    count: int
    effort: Effort
    settled: bool = True  # at all levels so far

    @property
    def log_mass(self) -> float:
        return self.population.log_mass

    def scored(self) -> tuple[np.ndarray, np.ndarray]:
        return self.event.scores(self.population.u), self.population.weights

    def lowered(self, scores: np.ndarray, threshold: float) -> Self | float:
        seeds, event = self._seeds(scores, threshold), replace(self.event, threshold=threshold)
        if not seeds.weights.size or seeds.ess < min(FEWEST_SEEDS, self.count / 40):
            # With the margin of safety, no seed at all gives the usual bound of about 4 in so many draws.
            return math.exp(seeds.log_mass - self.log_mass) + 0.4 / (_TRIES * self.population.ess)
        population = settle(self.keys, seeds, event.target, self.count, self.effort)
        return replace(self, event=event, population=population, settled=self.settled and population.settled)

    def _seeds(self, scores: np.ndarray, threshold: float) -> Population:
        """Return the particles under the threshold. Where those are few, as below a plateau, gather more."""
        level, population, found = self.event, self.population, [self.population.given(scores <= threshold)]
        first = Event(level.evaluator, level.times + level.wider if level.wider else [])
        target = (level if level.threshold < math.inf else first).target
        while len(found) < _TRIES and sum(part.ess for part in found if part.weights.size) < 4 * FEWEST_SEEDS:
            population = settle(self.keys, population, target, self.count, self.effort)
            found.append(population.given(level.scores(population.u) <= threshold))
        masses = [math.exp(part.log_mass) for part in found]
        return pool(found, masses, math.log(np.mean(masses))) if any(masses) else found[0]
