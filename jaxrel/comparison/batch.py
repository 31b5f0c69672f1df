"""All runs of a back end as one batch: each step is one compiled call, vectorised over the seeds."""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.comparison.contestants import Contestant, refits
from jaxrel.comparison.scores import Summary, summary_of
from jaxrel.comparison.tracking import Replay, Runs, Tick, Track
from jaxrel.compiling.batches import Batches, member_of
from jaxrel.drivers import Value, device_driver
from jaxrel.errors import CodedWarning, Doubt, JaxrelError
from jaxrel.inference.ibis import ResampleMove
from jaxrel.inference.records import Found, Kind, Record, advance, is_traceable, key_of, room_for
from jaxrel.model.likelihood import shown_values
from jaxrel.model.limit_state import LimitState, has_failed
from jaxrel.model.model import bind_likelihood
from jaxrel.posterior.backend import is_bundled
from jaxrel.posterior.posterior import posterior_of
from jaxrel.posterior.problem import BoundProblem
from jaxrel.reliability.posing import pose
from jaxrel.sampling.weights import weights_of
from jaxrel.status import FATAL, Status
from jaxrel.tables.readings import take_rows

_MENDED_BY_FIT = FATAL | Status.LOST_MODE | Status.NOISY_FILTERS | Status.NUTS_UNCONVERGED
_ABOUT_THE_DATA = Status.OUTLIER | Status.NAN_LIKELIHOOD

_Own = tuple[Value, Found | None]  # a run's key, and its last estimate


class _Asked(NamedTuple):
    kind: Kind
    limit_state: LimitState | None  # where pf needs no forecast
    now: float
    at: Value


class _NeedsHostError(Exception):
    """A run is in trouble that `fit` would mend or explain."""


def run_as_batch(replay: Replay, contestant: Contestant, seeds: range, tick: Tick) -> Runs | None:
    """Return None where the runs must go one at a time, because a batch would not give what `fit` does."""
    model, backend = replay.model, contestant.backend
    if not (is_bundled(backend) or (is_traceable(backend) and (refits(backend, model) or len(replay.steps) == 1))):
        return None
    tracks: dict[int, Track] = {}
    try:
        with replay.runtime.active():
            likelihood, spans = bind_likelihood(model)[0], []
            problems = (
                BoundProblem(model, take_rows(replay.readings, slice(step)), contestant.particles, 0, likelihood)
                for step in replay.steps
            )
            for _, alike in itertools.groupby(problems, lambda problem: problem.repairs):
                spans.append(span := _Span.compiled(replay, contestant, list(alike), len(seeds)))
                later = span.follow(seeds, tick)
                tracks = {seed: _joined(tracks.get(seed), track) for seed, track in later.items()}
    except (JaxrelError, _NeedsHostError):
        return None
    return Runs(tracks, [], sum(span.compile_seconds for span in spans), True)


@dataclass(frozen=True)
class _Span:
    """Steps between which no repair is made. One brings new unknowns, so that every back end starts afresh."""

    replay: Replay
    problems: list[BoundProblem]
    kind: Kind
    record: Record
    limit_state: LimitState | None
    batches: Batches
    online: bool
    compile_seconds: float

    @classmethod
    def compiled(cls, replay: Replay, contestant: Contestant, problems: list[BoundProblem], runs: int) -> "_Span":
        last, backend, start = problems[-1], contestant.backend, time.perf_counter()
        kind = Kind(last.likelihood, last.model, backend, contestant.particles, room_for(last, backend))
        record, online = Record.of(last, {}), len(problems) > 1 and not refits(backend, last.model)
        batches = Batches.for_work(replay.runtime.devices(), runs, cpu_size=1)
        shared = batches.share((kind, record))
        example = record.key, jax.tree.map(_zeros, jax.eval_shape(_begin, shared, record.key)) if online else None
        batches = batches.within(None, _step, shared, example)
        if online:
            batches.compile(_begin, shared, batches.stack([record.key]))
        seconds, limit_state = time.perf_counter() - start, None
        if replay.limit_state is not None:
            question = pose(last.model, replay.limit_state, timed=True, seed=0).repaired(last.repairs)
            limit_state = None if question.process or question.passage else question.limit_state
        return cls(replay, problems, kind, record, limit_state, batches, online, seconds)

    def follow(self, seeds: range, tick: Tick) -> dict[int, Track]:
        wave = self.batches.count * self.batches.threads
        waves = (seeds[start : start + wave] for start in range(0, len(seeds), wave))
        return {seed: track for some in waves for seed, track in zip(some, self._wave(some, tick), strict=True)}

    def _wave(self, seeds: range, tick: Tick) -> list[Track]:
        batches, count = self.batches, len(seeds)
        keys = [batches.stack([key_of(seed) for seed in group]) for group in batches.groups(seeds)]
        shared, begun = batches.share((self.kind, self.record)), 0.0
        first: Sequence[Found | None] = [None] * len(keys)
        if self.online:
            first, begun = _timed(batches.prepared(_begin, shared, keys[0]), shared, keys)
        step = batches.prepared(_step, shared, (keys[0], first[0]))

        def advanced(problem: BoundProblem, earlier: Sequence[Found | None]) -> tuple[list[Found], np.ndarray]:
            record = shared[1]._replace(readings=batches.share(len(problem.readings)))
            found, seconds = _timed(step, (shared[0], record), list(zip(keys, earlier, strict=True)))
            total, gradients = (_of_runs(found, name, count) for name in ("evaluations", "gradients"))
            return found, np.column_stack([total - gradients, gradients, np.full(count, seconds / count)])

        summaries, costs, status, earlier = [], [], np.zeros(count, int), first
        for problem in self.problems:
            found, spent = advanced(problem, earlier)
            status |= _of_runs(found, "status", count)
            if (status & self._mended.value).any():
                raise _NeedsHostError
            summaries.append(self._summaries(problem, found, seeds))
            costs.append(spent)
            earlier = found if self.online else first
            tick(count)
        final = advanced(self.problems[-1], first)[1] if self.online else costs[-1]
        totals, start = np.cumsum(costs, axis=0), np.array([0, 0, begun / count])
        if self.online:  # its counts run on
            totals[..., :2] = np.array(costs)[..., :2]
        return [
            Track(list(own), totals[:, run] + start, final[run] + start, [*found[0].warnings, *_in_words(status[run])])
            for run, own in enumerate(zip(*summaries, strict=True))
        ]

    @property
    def _mended(self) -> Status:
        backend = self.kind.backend
        turns_to_gradients = isinstance(backend, ResampleMove) and backend.move == "auto" and not backend.sweeps
        return _MENDED_BY_FIT | Status.UNMIXED if turns_to_gradients else _MENDED_BY_FIT

    def _summaries(self, problem: BoundProblem, found: list[Found], seeds: range) -> list[Summary]:
        replay, batches = self.replay, self.batches
        asked = batches.share(_Asked(self.kind, self.limit_state, float(problem.readings.times[-1]), replay.at))
        places = [divmod(run, batches.count) for run in range(len(seeds))]
        groups = jax.device_get([batches.run(_summarise, asked, group) for group in found])
        summaries = [member_of(groups[group], index) for group, index in places]
        if replay.limit_state is None or self.limit_state is not None:
            return summaries
        estimates = (member_of(jax.device_get(found[group]), index).estimate for group, index in places)
        posteriors = (
            posterior_of(replace(problem, seed=seed), self.kind.backend, replay.runtime, estimate, ())
            for seed, estimate in zip(seeds, estimates, strict=True)
        )
        return [summary._replace(pf=replay.pf(one)) for summary, one in zip(summaries, posteriors, strict=True)]


def _begin(shared: tuple[Kind, Record], key: Value) -> Found:
    return advance(shared[0], shared[1]._replace(key=key, readings=0), None)


def _step(shared: tuple[Kind, Record], own: _Own) -> Found:
    return advance(shared[0], shared[1]._replace(key=own[0]), own[1])


def _summarise(asked: _Asked, found: Found) -> Summary:
    with device_driver():
        weights, pf = weights_of(found.log_weights, found.u.shape[1]), np.nan
        if asked.limit_state is not None:
            pf = weights @ has_failed(jax.vmap(asked.limit_state.at_point, (1, None))(found.u, asked.at))
        values = shown_values(asked.kind.likelihood, found.u, found.states, asked.now)
        return summary_of(values, jnp.asarray(weights), pf, found.log_evidence)


def _timed(run: Callable[..., list[Found]], shared: object, groups: Sequence[object]) -> tuple[list[Found], float]:
    start = time.perf_counter()
    return run(shared, groups), time.perf_counter() - start


def _of_runs(found: list[Found], name: str, count: int) -> np.ndarray:
    return np.concatenate([np.asarray(getattr(group, name)) for group in found])[:count]


def _zeros(shape: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.zeros(shape.shape, shape.dtype)


def _joined(before: Track | None, after: Track) -> Track:
    if before is None:
        return after
    costs = np.vstack([before.costs, after.costs + before.costs[-1]])
    return Track(before.summaries + after.summaries, costs, after.final_costs, before.warnings + after.warnings)


def _in_words(status: int) -> list[CodedWarning]:
    """A batch knows only the code of a warning."""
    codes = {bit: str(bit.name).lower().replace("_", "-") for bit in Status(int(status))}
    text = "The warning is {!r}. Fit once with this back end for its cause and cure."
    return [(CodedWarning if bit & _ABOUT_THE_DATA else Doubt)(code, text.format(code)) for bit, code in codes.items()]
