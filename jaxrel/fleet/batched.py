"""Any back end on many assets at once: the code that `fit` runs, under `vmap`."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel.drivers import Value, device_driver
from jaxrel.errors import CodedWarning, JaxrelError, as_coded
from jaxrel.fleet.assets import Asset
from jaxrel.fleet.job import Job
from jaxrel.fleet.kernels.batches import Batches, member_of
from jaxrel.inference.arrays import made_at
from jaxrel.inference.choice import settle
from jaxrel.inference.conflict import prior_warnings
from jaxrel.inference.fisher import with_constants
from jaxrel.inference.messages import nan_warning
from jaxrel.inference.offline import Offline
from jaxrel.inference.surprise import surprise_warnings
from jaxrel.model.declared import lowered
from jaxrel.model.likelihood import Likelihood
from jaxrel.model.model import Model, with_repairs
from jaxrel.model.repair_log import check_apart
from jaxrel.posterior.backend import Backend, Estimate
from jaxrel.posterior.posterior import Posterior, posterior_of
from jaxrel.posterior.problem import BoundProblem
from jaxrel.posterior.running import is_filter, run_backend
from jaxrel.posterior.traced import TracedProblem
from jaxrel.runtime import key_stream
from jaxrel.status import Pending, Status, status_of
from jaxrel.tables.readings import buffered, name_rows
from jaxrel.tables.traced import TracedReadings

_CPU_BATCH = 1  # a run has thousands of particles, which fill a CPU's vectors and its cache
_GPU_BATCH = 64
_PUT_IN_WORDS = Status.OUTLIER | Status.NAN_LIKELIHOOD  # on the host, from the scores


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Kind:
    """What the assets of one batch have in common."""

    likelihood: Likelihood
    model: Model = field(metadata={"static": True})
    backend: Backend = field(metadata={"static": True})
    particles: int = field(metadata={"static": True})
    room: int | None = field(metadata={"static": True})


class _Record(NamedTuple):
    key: Value
    rows: Value
    readings: Value  # their number
    constants: dict[str, Value]
    repair_times: Value


_Member = tuple[Asset, BoundProblem, _Record]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Found:
    u: Array
    log_weights: Array | None
    states: Array | None
    log_evidence: Value
    evaluations: Value
    scores: Array | None
    nan_share: Value
    status: Value
    approximate: bool = field(metadata={"static": True})
    warnings: tuple[tuple[type[CodedWarning], str, str], ...] = field(metadata={"static": True})  # due to any asset


def is_traceable(backend: object) -> bool:
    """A user's own back end may count its calls or draw from NumPy, which a trace would hide."""
    return (
        isinstance(backend, str)
        or type(backend).__module__.startswith("jaxrel.")
        or getattr(backend, "traceable", False)
    )


def fit_batched(job: Job, assets: Sequence[Asset]) -> Iterator[tuple[Asset, Callable[[], Posterior]]]:
    """Yield the posteriors that are in no doubt. `fit` can mend the others, or else say what is wrong."""
    kinds: dict[object, tuple[_Kind, list[_Member]]] = {}
    for asset in assets:
        with contextlib.suppress(JaxrelError), job.runtime.active():
            kind, problem, record = _prepared(job, asset)
            like = jax.tree.structure((kind, record)), record.rows.shape
            kinds.setdefault(like, (kind, []))[1].append((asset, problem, record))
    for kind, members in kinds.values():
        for (asset, problem, _), found in _run(job, kind, members):
            if not found.status & ~_PUT_IN_WORDS.value:
                yield asset, functools.partial(_posterior, job, kind.backend, problem, found)


def problem_of(job: Job, asset: Asset, particles: int = 0) -> BoundProblem:
    likelihood = with_constants(job.bound.likelihood, _constants(asset))
    return BoundProblem(job.model_of(asset), asset.readings, particles, job.seed_of(asset), likelihood)


def _constants(asset: Asset) -> dict[str, Value]:
    return {name: np.float64(value) for name, value in asset.constants.items()}


def _prepared(job: Job, asset: Asset) -> tuple[_Kind, BoundProblem, _Record]:
    problem, constants = problem_of(job, asset), _constants(asset)
    check_apart(asset.readings.times, problem.repairs)
    likelihood = with_repairs(job.bound.likelihood, job.model, problem.repairs)
    backend, particles = settle(job.backend, job.fitted_particles, likelihood, asset.readings)
    steps = int(problem.segments.steps.sum()) if job.model.process else 0
    room = max(steps, 1) if job.model.process and not is_filter(backend) else None
    times, key = np.array([time for time, _ in problem.repairs]), next(key_stream(problem.seed, "batch"))
    record = _Record(key, buffered(problem.readings), len(asset.readings), constants, times)
    problem = replace(problem, particles=particles, likelihood=with_constants(likelihood, constants))
    return _Kind(likelihood, job.model, backend, particles, room), problem, record


def _run(job: Job, kind: _Kind, members: Sequence[_Member]) -> Iterator[tuple[_Member, _Found]]:
    batches = Batches(devices := job.runtime.devices(), batch_size(devices))
    try:
        with job.runtime.active():
            batches = batches.within(job.memory * 1e6, fit_record, shared := batches.share(kind), members[0][2])
    except JaxrelError:
        return
    for group in batches.groups(members):
        with job.runtime.active():
            found = jax.device_get(batches.run(fit_record, shared, batches.stack([record for *_, record in group])))
        yield from ((member, member_of(found, index)) for index, member in enumerate(group))


def batch_size(devices: Sequence[jax.Device]) -> int:
    """Return the most assets that one device takes at a time."""
    return _CPU_BATCH if devices[0].platform == "cpu" else _GPU_BATCH


def fit_record(kind: _Kind, record: _Record) -> _Found:
    model = kind.model
    with device_driver():
        readings = TracedReadings.of(lowered(model).schema.columns, record.rows, record.readings, model.start_time)
        likelihood = made_at(with_constants(kind.likelihood, record.constants), record.repair_times)
        problem = TracedProblem(model, readings, kind.particles, 0, likelihood, key=record.key, room=kind.room)
        estimate = run_backend(kind.backend, problem, None)
    pending = [warning for warning in estimate.warnings if isinstance(warning, Pending)]
    known = (as_coded(warning, "backend") for warning in estimate.warnings if not isinstance(warning, Pending))
    return _Found(
        estimate.u,
        estimate.log_weights,
        estimate.process_state,
        estimate.log_evidence,
        1.0 * estimate.evaluations,
        estimate.state.get("scores"),
        estimate.diagnostics.get("nan_share", 0.0),
        status_of(pending),
        estimate.approximate,
        tuple((type(warning), warning.code, str(warning)) for warning in known),
    )


def _posterior(job: Job, backend: Backend, problem: BoundProblem, found: _Found) -> Posterior:
    scored_by = "fit" if isinstance(backend, Offline) else "forecast"
    readings, share = problem.readings, float(found.nan_share)
    warnings = (
        []
        if found.scores is None
        else surprise_warnings(readings, np.asarray(found.scores[: len(readings)]), scored_by)
    )
    warnings += [nan_warning(name_rows(readings, range(len(readings))), share)] if share > 1e-9 else []
    warnings += [kind(code, text) for kind, code, text in found.warnings]
    estimate = Estimate(
        found.u,
        found.log_weights,
        None if found.log_evidence is None else float(found.log_evidence),
        int(found.evaluations),
        found.approximate,
        (*warnings, *prior_warnings(problem, found.u, found.log_weights)),
        {"nan_share": share},
        process_state=found.states,
    )
    return posterior_of(problem, backend, job.runtime, estimate, ())
