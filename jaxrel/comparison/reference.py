"""The answers that a comparison measures against, and their own errors."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrel.comparison.contestants import Contestant
from jaxrel.comparison.known import KnownValues, Truths
from jaxrel.comparison.scores import QUANTITIES, Summary, pooled
from jaxrel.comparison.tracking import Replay, Tick
from jaxrel.display import pd
from jaxrel.drivers import Value
from jaxrel.errors import CodedWarning, JaxrelError, undoubted
from jaxrel.inference.choice import choose_backend
from jaxrel.inference.ibis import IBIS
from jaxrel.posterior.backend import Backend, Estimate
from jaxrel.posterior.posterior import Posterior, parts_of, with_estimate
from jaxrel.reliability.evaluator import Account, Evaluator
from jaxrel.reliability.exact_posterior import ExactPosterior
from jaxrel.reliability.posing import pose

Given = str | Backend | Posterior | KnownValues | Mapping[int, KnownValues] | Callable[["pd.DataFrame"], KnownValues]

_EFFORT = 10  # times the largest number of particles
_BATCHES, _LONG_RUNS = 8, 4
_PILOT = 4096  # particles
_FEW_FAILURES = 400  # below which a counted pf is too noisy to judge by
_STAND_INS = ("kalman", "smc", "ibis", "nuts")


class Reference(NamedTuple):
    basis: str
    truths: Truths
    warnings: list[CodedWarning]


def sampled(replay: Replay, given: object, contestants: Sequence[Contestant], seed: int, tick: Tick) -> Reference:
    """Return long runs of the `given` back end, or else the answer of a method that is none of the contestants'."""
    draws = _EFFORT * max(one.particles for one in contestants)
    if given is not None:
        return _by_long_runs(replay, choose_backend(given), draws, seed, tick)
    if replay.model.process is None and (found := _by_importance(replay, draws, seed, tick)):
        return found
    for backend in map(choose_backend, _STAND_INS):
        # A Kalman filter has no error to share with itself.
        if backend.name == "kalman" or not any(isinstance(one.backend, type(backend)) for one in contestants):
            with contextlib.suppress(JaxrelError):
                if undoubted((found := _by_long_runs(replay, backend, draws, seed, tick)).warnings):
                    return found
    found = _by_long_runs(replay, IBIS(), draws, seed, tick)
    text = (
        "No method but ibis could serve as the reference, so a bias that a back end shares with it goes unseen. "
        "Give reference= an answer found another way."
    )
    shared = any(isinstance(one.backend, IBIS) for one in contestants)
    return found._replace(warnings=found.warnings + [CodedWarning("reference-competes", text)] * shared)


def _by_long_runs(replay: Replay, backend: Backend, draws: int, seed: int, tick: Tick) -> Reference:
    particles, runs, warnings = -(-draws // _LONG_RUNS), [], dict[str, CodedWarning]()
    for own in range(seed, seed + _LONG_RUNS):
        runs.append(summaries := list[Summary]())
        for posterior in replay.posteriors(backend, particles, own):
            summaries.append(replay.summarise(posterior))
            tick(own == seed)
        warnings |= {warning.code: warning.reworded(f"The reference: {warning}") for warning in posterior.warnings}
    truths = {step: pooled(parts) for step, parts in zip(replay.steps, zip(*runs, strict=True), strict=True)}
    basis = f"{_LONG_RUNS} runs of {backend.name} with {particles:,} particles each"
    return without_rough_pf(Reference(basis, truths, list(warnings.values())), draws)


def _by_importance(replay: Replay, draws: int, seed: int, tick: Tick) -> Reference | None:
    """Weigh independent batches of draws by the exact posterior. Return None if no proposal gives sound weights.

    A pilot run only places the proposal, so its errors cost efficiency and add no bias. The draws last while its do.
    """
    size, truths, last, seen, batches = -(-draws // _BATCHES), {}, None, 0, list[tuple[Array, Value]]()
    for step, pilot in zip(replay.steps, replay.posteriors(IBIS(threshold=0.5), _PILOT, seed), strict=True):
        problem = parts_of(pilot).problem
        now = pilot.diagnostics["renewals"], pilot.diagnostics.get("modes"), problem.repairs
        with replay.runtime.active():
            if last == now:
                batches = [(u, logs + np.asarray(problem.log_likelihood(u, seen, step))) for u, logs in batches]
            elif not (batches := _drawn(pilot, size, seed + step)):
                return None
        last, seen = now, step
        estimates = (Estimate(u, logs, np.logaddexp.reduce(logs) - np.log(size)) for u, logs in batches)
        truths[step] = pooled([replay.summarise(with_estimate(pilot, problem, one)) for one in estimates])
        tick(1)
    return without_rough_pf(Reference(f"importance sampling with {size * _BATCHES:,} draws", truths, []), draws)


def _drawn(pilot: Posterior, size: int, seed: int) -> list[tuple[Array, Value]]:
    """Return batches of draws and their log weights, from the defensive proposal of the reliability module."""
    exact = ExactPosterior(Evaluator(pose(pilot, lambda p: 1.0, timed=False, seed=seed), Account(np.inf)), 1)
    if (integral := exact.evidence) is None or not integral.trusted or not undoubted(exact.warnings):
        return []
    larger = replace(integral, count=size, shift=-exact.evaluator.log_evidence)
    draws = (larger.draw(exact.keys) for _ in range(_BATCHES))
    return [(u, larger.log_weights(u, exact.evaluator.log_likelihood(u))) for u in draws]


def without_rough_pf(reference: Reference, draws: float) -> Reference:
    rough = [step for step, (truth, _) in reference.truths.items() if truth.pf < _FEW_FAILURES / draws]
    truths, blank = dict(reference.truths), np.where(np.array(list(QUANTITIES)) == "pf", np.nan, 0)
    for step in rough:
        truths[step] = truths[step][0]._replace(pf=np.nan), truths[step][1] + blank
    text = f"pf is too small for the reference to judge at {len(rough)} steps. Choose a later time for it."
    return Reference(
        reference.basis, truths, reference.warnings + [CodedWarning("reference-too-rough", text)] * any(rough)
    )
