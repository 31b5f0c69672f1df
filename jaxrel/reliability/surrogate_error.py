"""How far the error of surrogates could move pf, and where it comes from.

The samplers work on the event "fails on some path". Its draws show the share that fails on the mean, and on every
path. Those bound pf, whatever function of the solvers' results the margin is.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxrel.external.answers import Answers
from jaxrel.learning.design import in_a_ball
from jaxrel.learning.loop import Survey, widest_of
from jaxrel.learning.readings import Readings
from jaxrel.learning.views import WIDTH, Inputs, inputs_of, margin_paths, over_paths
from jaxrel.model.limit_state import has_failed, margins
from jaxrel.reliability.evaluator import Account, Evaluator, Event
from jaxrel.reliability.exact_posterior import ExactPosterior
from jaxrel.reliability.population import Population, weighted
from jaxrel.reliability.question import Question
from jaxrel.reliability.tail import find_failures
from jaxrel.sampling.resampling import representatives

_BULK = 4 * WIDTH
_COUNTED = 3 / _BULK  # counting sees no finer
_ENOUGH = 150  # effective failures
_NEGLIGIBLE = 1 / 30  # of pf
_AT_THE_SURFACE = 0.2  # of the failures


class Bounds(NamedTuple):
    """Probabilities of failing on every path, on the mean and on some path. Only their ratios are precise."""

    low: float
    middle: float
    high: float

    @property
    def error(self) -> float:
        """The half-width, over pf or over what is left of 1."""
        scale = min(self.middle, max(1 - self.middle, 0.1))
        return (self.high - self.low) / 2 / scale if scale else math.inf

    def will_do(self, aim: float, floor: float, tails: bool) -> bool:
        return self.high <= floor or self.error <= aim or (not tails and self.high - self.low <= _COUNTED)


class _Finding(NamedTuple):
    time: float
    bounds: Bounds
    u: np.ndarray
    doubt: np.ndarray  # each particle's weight in the error
    decisive: np.ndarray  # and in the surface of failure


class _OnAnyPath(Evaluator):
    def margins(self, u: np.ndarray, times: list[float]) -> np.ndarray:
        return margin_paths(self.question.limit_state, u, times).min(axis=1)

    def log_likelihood(self, u: np.ndarray) -> np.ndarray:
        if (readings := readings_of(self.question)) is None:
            return np.zeros(u.shape[1])
        return over_paths(readings.paths(u)) - self.log_evidence


def readings_of(question: Question) -> Readings | None:
    problem = question.problem
    return Readings(problem.likelihood, problem.rows, len(problem.readings), problem.seed) if problem else None


def visit(question: Question, solvers: list[Answers], places: list[tuple[float, np.ndarray]]) -> Inputs:
    """Return the solvers' inputs for `WIDTH` particles at each of some times, in the margin and the likelihood."""
    readings = readings_of(question)
    return inputs_of(
        solvers, lambda: [(margins(question.limit_state, u, [t]), readings and readings.evaluate(u)) for t, u in places]
    )


def survey(
    question: Question, solvers: list[Answers], times: list[float], aim: float, floor: float, tails: bool
) -> Survey[dict[float, Bounds]]:
    """Bound pf at each time. It is precise where the error is within the `aim`, or all of it is below the `floor`."""
    exact = ExactPosterior(_OnAnyPath(replace(question, draws=_BULK, most_particles=WIDTH), Account(math.inf)), 1)
    picked = representatives(exact.sample.weights, _BULK)
    bulk = weighted(exact.sample.u[:, picked], np.zeros(_BULK), None, 0.0)
    found = list(_findings(exact, bulk, times, floor, tails))
    rough = [f for f in found if not f.bounds.will_do(aim, floor, tails)]

    def inputs(findings: list[_Finding], by: str) -> Inputs:
        shares = [(f, getattr(f, by)) for f in findings if getattr(f, by).any()]
        places = [(f.time, f.u[:, representatives(share / share.sum(), WIDTH)]) for f, share in shares]
        return visit(question, solvers, places or [(times[-1], bulk.u[:, :: _BULK // WIDTH])])

    def possible() -> Inputs:
        around = bulk.u if question.posterior else None
        radii = [-ndtri(max(_NEGLIGIBLE * f.bounds.middle, floor if tails else _COUNTED)) for f in found]
        balls = [in_a_ball(question.seed, radius, widest_of(solvers), len(bulk.u), around) for radius in radii]
        return visit(question, solvers, [(f.time, ball) for f, ball in zip(found, balls, strict=True)])

    bounds = {f.time: f.bounds for f in found}
    return Survey(not rough, bounds, lambda: inputs(rough, "doubt"), lambda: inputs(found, "decisive"), possible)


def _findings(
    exact: ExactPosterior, bulk: Population, times: list[float], floor: float, tails: bool
) -> Iterator[_Finding]:
    """Go from the likeliest times down. Each sample of the tail serves all those that it has enough failures of."""
    question, sample, weights = exact.evaluator.question, bulk, bulk.weights
    readings, blind = readings_of(question), any(s.surrogate and s.surrogate.blind for s in question.solvers)
    gains = _gains(readings, bulk.u, drawn_by_mean=True)
    evidence = gains @ bulk.weights
    while times:
        tables = dict(zip(times, margin_paths(question.limit_state, sample.u, times), strict=True))
        hits = {time: _effective(weights * has_failed(table).any(axis=0)) for time, table in tables.items()}
        least = 0 if not tails else _ENOUGH if sample is bulk else min(_ENOUGH, max(hits.values()))
        for time in (time for time in times if hits[time] >= least):
            # A NaN of the model's own is a failure. One from a failed call could be either.
            unknown = np.isnan(tables[time]).any(axis=0) & blind
            yield _finding(time, sample.u, weights, tables[time], unknown, gains / evidence[:, None])
        if not (times := [time for time in times if hits[time] < least]):
            return
        _ = exact.evidence  # which turns masses into probabilities
        failures, bound = find_failures(exact, exact.population(), Event(exact.evaluator, times), floor)
        if failures is None or failures.log_mass < math.log(floor / 10):
            nothing, high = np.zeros(_BULK), min(bound, floor)
            yield from (_Finding(time, Bounds(0.0, 0.0, high), bulk.u, nothing, nothing) for time in times)
            return
        integral = exact.integral(failures, times, roughly=True)
        sample = integral.population() if integral.batches else failures
        weights, gains = sample.weights * math.exp(sample.log_mass), _gains(readings, sample.u, drawn_by_mean=False)
        evidence = evidence / evidence.mean()


def _gains(readings: Readings | None, u: np.ndarray, drawn_by_mean: bool) -> np.ndarray:
    """Return each path's likelihood over that which the particles were drawn by."""
    if readings is None:
        return np.ones((1, u.shape[1]))
    paths = readings.paths(u)
    base = paths[0] if drawn_by_mean else over_paths(paths)
    with np.errstate(invalid="ignore"):
        return np.exp(np.nan_to_num(np.clip(paths - base, -30, 30)))


def _finding(
    time: float, u: np.ndarray, weights: np.ndarray, table: np.ndarray, unknown: np.ndarray, gains: np.ndarray
) -> _Finding:
    failed = has_failed(table)
    some, every = failed.any(axis=0), failed.all(axis=0) & ~unknown
    low, high = (gains @ (weights * every)).min(), (gains @ (weights * some)).max()
    bounds = Bounds(float(low), float(gains[0] @ (weights * failed[0])), float(high))
    share = failed.mean(axis=0)
    doubt = weights * (np.where(some & ~every, np.maximum(2 * np.minimum(share, 1 - share), 0.2), 0))
    doubt += weights * some * np.minimum(gains.std(axis=0) / gains.mean(axis=0), 1)
    depth = np.where(some & ~np.isnan(table[0]), np.abs(table[0]), np.inf)
    nearest = np.argsort(depth)[: math.ceil(_AT_THE_SURFACE * some.sum())]
    return _Finding(time, bounds, u, doubt, weights * np.isin(np.arange(len(weights)), nearest))


def _effective(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / np.sum(weights**2)) if weights.any() else 0.0
