"""The levels of subset simulation over the present state of a process and all its future noise.

A path has hundreds of unknowns, too many to fit a proposal to. Crank–Nicolson steps need none, and
are accepted as often in any dimension.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import progress
from jaxrel.compiling.kernel import kernel
from jaxrel.model.dynamics import Dynamics
from jaxrel.model.limit_state import LimitState, has_failed
from jaxrel.model.noise import draw_noise, quick_key
from jaxrel.reliability.evaluator import Account
from jaxrel.reliability.forecast.origin import FromSamples, Origin
from jaxrel.reliability.forecast.route import Route, margins_along
from jaxrel.reliability.point import Point
from jaxrel.reliability.sample_error import STRETCHES
from jaxrel.reliability.subset import Run, replicate, to_failure
from jaxrel.runtime import Key, Keys

CHAINS = 512
LENGTH = 8  # of a chain, so each level keeps an eighth of the probability
MOST_NOISE = 60_000  # standard normals a path; a level holds thousands of paths

_GOOD_ACCEPTANCE = 0.35
_FEWEST_RUNS = 8


class Paths(NamedTuple):
    z: Any  # of the origin
    noise: Any  # by step, entry and path
    score: Any


@dataclass(frozen=True)
class Splitting:
    """The way down to one event, whose margins are the route's first mark and, for a period, its second."""

    dynamics: Dynamics
    limit_state: LimitState
    origin: Origin
    route: Route
    keys: Keys
    account: Account

    def estimates(self, cov: float, floor: float) -> Iterator[Point]:
        """Yield ever better ones, with the error of the present state's samples. Those can give no bound."""
        sampled, surpluses = isinstance(self.origin, FromSamples), []

        def run() -> Run:
            failures, bound = to_failure(self._first_level(), floor)
            mass = math.exp(failures.log_mass) if failures else 0.0
            if isinstance(self.origin, FromSamples):
                surpluses.append(mass * _surplus(self.origin, failures) if failures else np.zeros(STRETCHES))
            if failures is None:
                return Run(0.0, 1.0 if sampled else bound)
            return Run(mass, bound, float(np.isnan(failures.margins[failures.failed]).mean()))

        def origin_error(pf: float) -> float:
            return _common_scatter(np.array(surpluses) / pf) if sampled else 0.0

        for point in replicate(run, cov, CHAINS * LENGTH, _FEWEST_RUNS, origin_error):
            yield point
            progress.report("Small probabilities", (cov / max(point.cov, cov)) ** 2)

    def move(self, paths: Paths, threshold: float, size: float) -> tuple[Paths, Array]:
        self.account.charge(CHAINS * max(self.route.steps, 1))
        return _move(self.dynamics, self.limit_state, self.origin, self.route, next(self.keys), paths, threshold, size)

    def _first_level(self) -> "_Level":
        steps = self.route.steps
        grain = max(8, 1 << max(steps.bit_length() - 3, 0))  # few shapes, and little padding
        noise = np.zeros((max(1, -(-steps // grain)) * grain, self.dynamics.motion.noise_size, CHAINS), np.float32)
        blank = Paths(np.zeros((self.origin.dimension, CHAINS)), noise, np.zeros(CHAINS))
        return _Level(self, [self.move(blank, math.inf, 1.0)[0] for _ in range(LENGTH)])


@dataclass(frozen=True)
class _Level:
    kept: ClassVar[float] = 1 / LENGTH
    splitting: Splitting
    links: list[Paths]  # of all chains
    log_mass: float = 0.0
    step_size: float = 0.6

    @property
    def margins(self) -> np.ndarray:
        return np.concatenate([paths.score for paths in self.links])

    @property
    def failed(self) -> np.ndarray:
        return has_failed(self.margins)

    def scored(self) -> tuple[np.ndarray, np.ndarray]:
        return np.where(np.isnan(g := self.margins), -np.inf, g), np.full(g.size, 1 / g.size)

    def lowered(self, scores: np.ndarray, threshold: float) -> Self | float:
        if not (seeds := np.flatnonzero(scores.astype(np.float64) <= threshold)).size:
            return 1 / CHAINS
        log_mass, size = self.log_mass + math.log(seeds.size / scores.size), self.step_size
        if threshold == 0:
            return replace(self, log_mass=log_mass)
        # Chains repeat their scores. To stop just short of the first that is left out avoids the bias of those ties.
        threshold = float(np.nextafter(np.delete(scores, seeds).min(), -np.inf))
        spread = (np.arange(CHAINS) + np.random.default_rng(next(self.splitting.keys)).random()) * seeds.size / CHAINS
        links = [_select(self.links, seeds[spread.astype(int)])]
        while len(links) < LENGTH:
            paths, acceptance = self.splitting.move(links[-1], threshold, size)
            links, size = [*links, paths], min(1.0, size * math.exp(float(acceptance) - _GOOD_ACCEPTANCE))
        return replace(self, links=links, log_mass=log_mass, step_size=size)


def _surplus(origin: FromSamples, last: _Level) -> np.ndarray:
    """Return how much more of the failures came from each stretch of the samples than its weight would give."""
    count, picked = len(origin.weights), np.asarray(_pick(origin, np.hstack([paths.z for paths in last.links])))
    failures = np.bincount(picked[last.failed] * STRETCHES // count, minlength=STRETCHES) / last.failed.sum()
    return failures - np.bincount(np.arange(count) * STRETCHES // count, origin.weights, STRETCHES)


def _common_scatter(surpluses: np.ndarray) -> float:
    """Multiply the findings of different runs, in which their own noise cancels and the samples' unevenness stays."""
    count = len(surpluses)
    crossed = np.sum(surpluses.sum(axis=0) ** 2) - np.sum(surpluses**2)
    return math.sqrt(max(crossed / (count * (count - 1)), 0))


_pick = kernel()(FromSamples.pick)


@kernel()
def _move(
    dynamics: Dynamics,
    limit_state: LimitState,
    origin: Origin,
    route: Route,
    key: Key,
    paths: Paths,
    threshold: Any,
    size: Any,
) -> tuple[Paths, Array]:
    keys, keep = jax.random.split(quick_key(key)), jnp.sqrt(1 - size**2)
    z = keep * paths.z + size * jax.random.normal(keys[0], paths.z.shape)
    noise = keep.astype(jnp.float32) * paths.noise + size.astype(jnp.float32) * draw_noise(
        keys[1], paths.noise.shape, route.used
    )
    table = margins_along(dynamics, limit_state, route, *origin.place(z), lambda segment, k: noise[segment.number + k])[
        0
    ]
    score = limit_state.of_event(table[0], table[1])
    accepted = ~(score > threshold)
    moved = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), Paths(z, noise, score), paths)
    return moved, accepted.mean()


@kernel()
def _select(level: list[Paths], chosen: Array) -> Paths:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1)[..., chosen], *level)
