"""The strategies to compare, and their times on the grid."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrel.decisions.curve import Curve
from jaxrel.decisions.lives import Lives, Policy
from jaxrel.decisions.rules import Rule, bad_side, outcomes, plain_rule
from jaxrel.decisions.strategy import Strategy
from jaxrel.decisions.structure import reading, tabulate
from jaxrel.decisions.terms import Terms, future, listed
from jaxrel.errors import JaxrelError, suggest
from jaxrel.sampling.quantiles import weighted_quantile

_PERIODS = (2, 3, 4, 5, 6, 8, 10, 12, 16, 24)  # in the time to the horizon
_LEVELS = (1, 0.3, 0.1, 0.03)  # of the target
_QUANTILES = np.array([0.02, 0.15, 0.4, 0.7])  # of the readings of structures on their way to failure
_MOST_VISITS = 240


def checked_strategies(given: object, terms: Terms) -> list[Strategy]:
    if not (strategies := listed(given)):
        raise JaxrelError("plan: strategies is empty. Give at least one Strategy, or leave it out.")
    for strategy in strategies:
        if not isinstance(strategy, Strategy):
            raise JaxrelError(f"plan: {strategy!r} is no strategy. Give decisions.Strategy(...).")
        if strategy.method is not None and strategy.method not in terms.methods:
            cure = f"{suggest(strategy.method, terms.methods)} {' '.join(terms.notes)}".strip()
            raise JaxrelError(f"Strategy '{strategy}': {strategy.method!r} is not among the plan's methods. {cure}")
    strategies = [_with_threshold(strategy, terms) for strategy in strategies]
    for strategy in strategies:  # a fault is an error now, not after the sampling
        rule_of(strategy, terms)
        set_times(strategy, terms)
    return strategies


def _with_threshold(strategy: Strategy, terms: Terms) -> Strategy:
    if strategy.method is None or strategy._threshold or terms.threshold is None:
        return strategy
    threshold, side = terms.threshold
    return replace(strategy, repair_above=threshold) if side > 0 else replace(strategy, repair_below=threshold)


def rule_of(strategy: Strategy, terms: Terms) -> Rule | None:
    if (method := strategy.method) is None:
        return None
    if threshold := strategy._threshold:
        return Rule(method, *threshold)
    if rule := plain_rule(method, terms.model.observe[method]):
        return rule
    raise JaxrelError(
        f"Strategy '{strategy}': every {method} reading finds something. Give repair_above or repair_below."
    )


def set_times(strategy: Strategy, terms: Terms) -> np.ndarray:
    """Return the times that do not depend on pf. A visit at the horizon could avert nothing."""
    assert terms.horizon is not None
    if strategy.every is None:
        times = np.array([future(time, f"a visit of '{strategy}'", terms.question) for time in strategy.at or ()])
        if times.size and times[-1] > terms.horizon:
            raise JaxrelError(f"Strategy '{strategy}': {times[-1]:g} is after the horizon. Move one of them.")
        return times
    if (periods := (terms.horizon - terms.now) / strategy.every) > _MOST_VISITS:
        raise JaxrelError(
            f"Strategy '{strategy}' makes {periods:.3g} visits. Check the unit, and make at most {_MOST_VISITS}."
        )
    return terms.now + strategy.every * np.arange(1, math.ceil(periods - 1e-9))


class Candidates:
    def __init__(self, lives: Lives) -> None:
        self.lives, self.terms, self.grid = lives, lives.futures.terms, lives.futures.grid
        self.lapses: dict[Strategy, float] = {}  # when the visits stop, for those whose level of pf cannot be kept

    @functools.cached_property
    def curve(self) -> Curve:
        return Curve(self.lives.futures, self.lives.draws)

    def policy(self, strategy: Strategy) -> Policy:
        rule = rule_of(strategy, self.terms)
        if strategy.pf is None or rule is None:
            ticks = np.abs(self.grid - set_times(strategy, self.terms)[:, None]).argmin(axis=1).tolist()
        else:
            ticks, _, end = self.curve.teeth(strategy.pf, lambda tick, _: self.lives.first_passing(rule, [tick])[0])
            if end < len(self.grid) - 1:
                self.lapses[strategy] = float(self.grid[end])
        return Policy(tuple(ticks), rule if ticks else None)

    def usual(self) -> dict[Strategy, Policy]:
        """Return a spread of strategies, of which no two act alike."""
        found: dict[Policy, Strategy] = {}
        for strategy in self._spread():
            found.setdefault(self.policy(strategy), strategy)
        return {strategy: policy for policy, strategy in found.items()}

    def _spread(self) -> Iterator[Strategy]:
        terms, span = self.terms, self.grid[-1] - self.grid[0]
        intervals = [span / count for count in _PERIODS if self._on_grid(terms.now + span * np.arange(count) / count)]
        yield from (Strategy(), Strategy(at=[terms.now]))
        yield from (Strategy(every=every) for every in intervals[: 4 if terms.repair else 1])
        highest = terms.target or min(30 * terms.matters, 0.1)
        for method in terms.methods:
            for threshold in self._thresholds(method):
                yield from (Strategy(every=every, method=method, **threshold) for every in intervals)
                yield from (
                    Strategy(pf=float(f"{highest * share:.2g}"), method=method, **threshold) for share in _LEVELS
                )

    def _on_grid(self, times: np.ndarray) -> bool:
        return bool(np.abs(self.grid - times[:, None]).min(axis=1).max() < 1e-9 * np.ptp(self.grid))

    def _thresholds(self, method: str) -> list[dict[str, Any]]:
        structure, draws, ends = self.lives.futures.structure, self.lives.draws, self.lives.ends
        channel = structure.channel(method)
        plain, few = plain_rule(method, channel), outcomes(channel)
        values, side = list[float](), 1.0
        if self.terms.threshold:
            values, side = [self.terms.threshold[0]], self.terms.threshold[1]
            plain = None
        elif few is None or plain is None:
            side = bad_side(structure, method, draws, self.grid[[len(self.grid) // 2, -1]])
            doomed = np.flatnonzero((ends < np.inf) & (ends > self.terms.now) & (draws.weights > 0))
            if few is not None:
                values = (few[:-1] if side > 0 else few[1:]).tolist()
            elif doomed.size:
                values = [value for value in self._warning_signs(method, doomed) if not plain or value > 0]
        name = "repair_above" if side > 0 else "repair_below"
        return [*[dict[str, Any]()] * (plain is not None), *({name: value} for value in values)]

    def _warning_signs(self, method: str, doomed: np.ndarray) -> list[float]:
        """Return round values among the readings of structures that are half-way to their failure, or nearer."""
        lives, now = self.lives, self.terms.now
        elapsed = (lives.ends[doomed] - now) * np.linspace(0.5, 0.95, 7)[np.arange(doomed.size) % 7]
        cohort = lives.draws.cohort.take(doomed)
        seen = tabulate(
            reading, lives.futures.structure, method, cohort._replace(offset=cohort.offset - elapsed), [now]
        )[0]
        if not (known := np.isfinite(seen)).any():
            return []
        weights = lives.draws.weights[doomed][known]
        values = weighted_quantile(seen[known], weights / weights.sum(), _QUANTILES)
        digits = 1 - math.floor(math.log10(np.ptp(values) or abs(values[0]) or 1))
        return sorted({round(float(value), digits) for value in values})
