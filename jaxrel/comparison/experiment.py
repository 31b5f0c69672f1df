"""Back ends × particle counts × repeated runs, against a reference."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxrel import progress
from jaxrel.comparison import known
from jaxrel.comparison.batch import run_as_batch
from jaxrel.comparison.contestants import DEFAULT_BACKENDS, Backends, Contestant, Counts, contestants_of
from jaxrel.comparison.reference import Given, Reference, sampled, without_rough_pf
from jaxrel.comparison.result import Comparison
from jaxrel.comparison.tables import tabulated
from jaxrel.comparison.tracking import Replay, Runs, Tick
from jaxrel.compiling.afresh import compiling_afresh
from jaxrel.errors import CodedWarning, JaxrelError, JaxrelWarning, announce, number, whole
from jaxrel.model.limit_state import LimitStateLike
from jaxrel.model.model import Model, bind_likelihood
from jaxrel.model.solvers import refuse_surrogates
from jaxrel.posterior.backend import Backend
from jaxrel.posterior.posterior import Posterior
from jaxrel.reliability.posing import pose
from jaxrel.runtime import Runtime
from jaxrel.tables.readings import Readings, take_rows


@progress.shown("Comparing")
def compare(
    model: Model,
    data: object,
    *,
    backends: Backends = DEFAULT_BACKENDS,
    particles: Counts | Mapping[str, Counts] = None,
    runs: int = 10,
    steps: int | Iterable[int] | None = None,
    limit_state: LimitStateLike | None = None,
    at: float | None = None,
    reference: Given | None = None,
    batch: bool = True,
    seed: int = 0,
    device: str | None = None,
    precision: str = "float64",
) -> Comparison:
    """Measure each back end's error and cost as the readings come in.

    Args:
        backends: Names or objects, as a list, or as a dict by label.
        particles: A count or several, for all back ends or as a dict by label. By default each one's own.
        runs: How often to repeat, each time with another seed.
        steps: Where to compare: by default at each distinct time for which the reference has an answer; a number of
            evenly spread steps; or a list of how many readings have been seen. An offline back end refits at each.
        limit_state, at: The pf to compare too, taken from each posterior's own samples.
        reference: By default importance sampling, with ten times the largest count of particles. Or a back end, for
            long runs; a `Posterior`; or known values: a dict of `mean` by name, and optionally `sd` by name, the
            `correlation` matrix, `pf` and `log_evidence`. Such dicts may also come in one by the number of
            readings, or from a function of the readings so far, as a DataFrame.
        batch: Whether to run each back end's seeds as one compiled batch. False calls `fit` and `update`, whose
            seconds are those that one user waits. They compile sooner, and run more slowly.
    """
    if not isinstance(model, Model):
        raise JaxrelError(f"compare: the model is a {type(model).__name__}. Give a Model, or a study's .model.")
    readings, contestants = model.read(data), contestants_of(backends, particles, model)
    runs, seed = whole(runs, "runs", 1), whole(seed, "seed", 0)
    if (limit_state is None) != (at is None):
        raise JaxrelError("compare: limit_state and at go together. Give both, or neither.")
    when = 0.0 if at is None else number(at, "compare: at")
    if limit_state is not None:  # a mistake in it should not wait for the first fit
        (question := pose(model, limit_state, timed=True, seed=seed)).times(when)
        refuse_surrogates("compare", question.limit_state)
    refuse_surrogates("compare", bind_likelihood(model)[0])
    if not len(readings):
        raise JaxrelError("compare: there is no reading, so every back end would give the prior. Give data.")
    replay, report = Replay(model, readings, [], limit_state, when, Runtime(device, precision)), progress.current()

    def ticks(turn: int, each: int) -> Tick:
        done = 0

        def tick(more: int) -> None:
            nonlocal done
            done += more
            report("Comparing", (turn + min(done / each / len(replay.steps), 1)) / (len(contestants) + 1))

        return tick

    with progress.listening(None), warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxrelWarning)  # gathered below, once for each back end
        brought = _brought(replay, reference)
        replay = replace(replay, steps=_steps(readings, steps, None if brought is None else list(brought.truths)))
        truth = brought or _worked_out(replay, reference, contestants, seed + runs, ticks(0, 1))
        outcomes = [
            _repeat(replay, one, range(seed, seed + runs), batch, ticks(turn, runs))
            for turn, one in enumerate(contestants, start=1)
        ]
    notes = [note for pair in zip(contestants, outcomes, strict=True) for note in _notes(*pair, runs)]
    if not any(outcome.tracks for outcome in outcomes):
        raise JaxrelError(f"compare: every back end failed. {notes[0]}")
    announce(notes := [*truth.warnings, *notes])
    return tabulated(replay, list(zip(contestants, outcomes, strict=True)), truth._replace(warnings=notes))


def _steps(readings: Readings, steps: int | Iterable[int] | None, answered: list[int] | None) -> list[int]:
    ends = np.flatnonzero(np.diff(readings.times, append=np.inf)) + 1
    if answered is not None:
        if max(answered) > len(readings):
            raise JaxrelError(f"compare: the reference is for {max(answered)} readings. Give the data that it is for.")
        ends = ends if np.isin(ends, answered).all() else np.sort(answered)
    if steps is None:
        return ends.tolist()
    if not isinstance(steps, Iterable) or np.ndim(steps) == 0:  # type: ignore[arg-type]
        count = min(whole(steps, "steps", 1), len(ends))
        return ends[np.arange(1, count + 1) * len(ends) // count - 1].tolist()
    counts = sorted({whole(step, "A step", 1) for step in steps})
    if not counts or counts[-1] > len(readings):
        raise JaxrelError(f"compare: steps is {steps!r}. Give counts of readings from 1 to {len(readings)}.")
    if answered is not None and (lacking := [step for step in counts if step not in answered]):
        raise JaxrelError(f"compare: the reference has no answer after {lacking[0]} readings. Leave steps out.")
    return counts


def _brought(replay: Replay, given: Given | None) -> Reference | None:
    if isinstance(given, Mapping):
        return Reference("known values", known.of_values(given, replay.model, len(replay.readings)), [])
    if not isinstance(given, Posterior):
        return None
    doubts = [warning.reworded(f"The reference: {warning}") for warning in given.warnings]
    text = "The reference is approximate, and its stated error leaves out its bias. Fit it with 'ibis' or 'smc'."
    doubts += [CodedWarning("approximate-posterior", text)] * given.approximate
    basis = f"the given posterior ({given.backend}, {given.weights.size:,} samples)"
    return without_rough_pf(Reference(basis, known.of_posterior(given, replay), doubts), given.diagnostics["ess"])


def _worked_out(
    replay: Replay, given: Given | None, contestants: Sequence[Contestant], seed: int, tick: Tick
) -> Reference:
    if not callable(given) or isinstance(given, Backend):
        return sampled(replay, given, contestants, seed, tick)
    answers = {step: given(take_rows(replay.readings, slice(step)).to_dataframe()) for step in replay.steps}
    return Reference("an exact answer", {step: known.exact(one, replay.model) for step, one in answers.items()}, [])


def _repeat(replay: Replay, contestant: Contestant, seeds: range, batch: bool, tick: Tick) -> Runs:
    """A run that fails is reported, and does not stop the others."""
    with compiling_afresh():
        if batch and (runs := run_as_batch(replay, contestant, seeds, tick)):
            return runs
    tracks, failures, compiling = {}, [], 0.0
    with compiling_afresh():
        for seed in seeds:
            try:
                tracks[seed], seconds = replay.follow(contestant.backend, contestant.particles, seed, tick)
                compiling += seconds
            except JaxrelError as error:
                failures.append(CodedWarning("backend-failed", str(error)))
    return Runs(tracks, failures, compiling, False)


def _notes(contestant: Contestant, outcome: Runs, runs: int) -> list[CodedWarning]:
    """Give each kind of trouble once."""
    kinds: dict[tuple[str, str], list[CodedWarning]] = {}
    for failure in outcome.failures:
        kinds.setdefault(("failed, and is left out,", failure.code), []).append(failure)
    for track in outcome.tracks.values():
        for code, warning in {warning.code: warning for warning in track.warnings}.items():
            kinds.setdefault(("warned", code), []).append(warning)
    return [
        first.reworded(f"{contestant} {what} in {1 + len(rest)} of {runs} runs: {first}")
        for (what, _), (first, *rest) in kinds.items()
    ]
