"""The ensemble of conditional means (Radhika and Manohar 2010): a small filter for each of many excitations."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import progress
from jaxrel.compiling.kernel import kernel
from jaxrel.errors import CodedWarning, Doubt, JaxrelError, number, suggest, whole
from jaxrel.extremes.ensemble import Ensemble, check_size, checked_ensemble
from jaxrel.extremes.known_forces import SIGNALS, with_known_forces
from jaxrel.filtering.particle import ParticleFilter
from jaxrel.filtering.renewals import Resample
from jaxrel.filtering.structure import has_linear_readings
from jaxrel.model.declared import lowered
from jaxrel.model.dynamics import Dynamics
from jaxrel.model.limit_state import LimitState, bind_limit_state
from jaxrel.model.load_uses import refuse_in_response
from jaxrel.model.model import Model, bind_dynamics
from jaxrel.model.noise import quick_key
from jaxrel.model.repair_log import entries_of
from jaxrel.model.segments import Segments, lay_out
from jaxrel.model.solvers import refuse_surrogates
from jaxrel.runtime import Runtime, key_stream
from jaxrel.tables.readings import Readings, kernel_rows, take_rows

_FILTERS = ("bootstrap", "optimal")
_PARTICLES_AT_ONCE = 10_000  # of all filters in a batch, which then stays in the processor's cache
_LOST = 3.0  # effective particles


@progress.shown("Filters")
def conditional_means(
    model: Model,
    data: object,
    response: Callable[..., Any],
    *,
    excitations: int = 1000,
    particles: int = 200,
    backend: str = "bootstrap",
    until: float | None = None,
    seed: int = 0,
    device: str | None = None,
    precision: str = "float64",
) -> Ensemble:
    """Draw excitations, filter the readings with each taken as known, and keep each filter's mean of `response(p, t)`.

    The paths leave out the filters' own variance, and every excitation counts alike however badly it explains
    the readings. So this is the published method, and not the posterior of the path.

    Args:
        model: One whose process is a `processes.structure`, with a `max_step` and a `model_error`.
        data: The readings. Those of a force condition its draws, and the others go to the filters.
        backend: "bootstrap" or "optimal".
        until: The end of the paths; by default the last reading.
    """
    if not isinstance(model, Model):
        raise JaxrelError(f"conditional_means: the model is a {type(model).__name__}. Give a Model.")
    if backend not in _FILTERS:
        raise JaxrelError(f"conditional_means: unknown back end {backend!r}. {suggest(backend, _FILTERS)}")
    count, particles = whole(excitations, "excitations", 2), whole(particles, "particles", 2)
    readings, runtime = model.read(data), Runtime(device, precision)
    for time, name in entries_of(model, readings):
        raise JaxrelError(
            f"conditional_means cannot follow the repair {name!r} at {time:g}. Give the readings before it, or use "
            "fit and simulate_paths."
        )
    grid = _grid(model, readings, until)
    check_size(count, grid.size)
    known, signals = with_known_forces(model, readings, grid, count, whole(seed, "seed", 0))
    with runtime.active():
        dynamics, notes = bind_dynamics(known)
        refuse_surrogates("An ensemble of filters", dynamics)
        if backend == "optimal" and not has_linear_readings(dynamics):
            raise JaxrelError("optimal needs Normal channels that are linear in the state. Use 'bootstrap'.")
        method = ParticleFilter(dynamics, dynamics.motion.lasting, particles, backend == "optimal", Resample())
        bound = bind_limit_state(response, "The response", lowered(known).scope, None)[0]
        refuse_in_response(bound.prior, bound.used)
        segments = _segments(dynamics, _only(readings, known, grid[-1]), grid)
        means, variances, ess = _in_batches(method, bound, segments, signals, seed, runtime)
    last = np.searchsorted(segments.stop[:, 0], grid, side="right") - 1
    read = ~np.isnan(segments.stop[:, 1 : 1 + len(known.observe)]).all(axis=1)
    warnings = [*notes, *_lost_warnings(ess[:, read], particles)]
    return checked_ensemble(Ensemble(grid, means[:, last], np.sqrt(variances[:, last].mean(axis=0)), warnings))


def _grid(model: Model, readings: Readings, until: float | None) -> np.ndarray:
    """Return the ends of all integration steps, from the start time on."""
    end = readings.times.max(initial=model.start_time) if until is None else number(until, "until")
    if end <= model.start_time:
        raise JaxrelError("conditional_means: there is no span of time to follow. Give readings, or a later until=.")
    if model.process is None or model.process.max_step is None:
        raise JaxrelError("conditional_means needs a processes.structure(...) with a max_step. Give the model one.")
    stops = np.union1d(readings.times[readings.times < end], [model.start_time, end])
    steps = np.maximum(np.ceil(np.diff(stops) / model.process.max_step - 1e-6), 1).astype(int)
    check_size(2, steps.sum())
    inner = (np.linspace(a, b, n, endpoint=False) for a, b, n in zip(stops, stops[1:], steps, strict=False))
    return np.concatenate([*inner, [end]])


def _only(readings: Readings, model: Model, end: float) -> Readings:
    columns = (model.time, *model.observe, *model.covariates)
    kept, readings = [readings.columns.index(name) for name in columns], take_rows(readings, readings.times <= end)
    return replace(readings, columns=columns, table=readings.table[:, kept], sides=readings.sides[:, kept])


def _segments(dynamics: Dynamics, readings: Readings, grid: np.ndarray) -> Segments:
    """Return a segment to each row of readings, and to an empty row at every other time of the grid."""
    empty = np.full((grid.size, kernel_rows(readings).shape[1]), np.nan)
    empty[:, 0] = grid
    rows = np.vstack([kernel_rows(readings), empty[~np.isin(grid, readings.times)]])
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    return lay_out(grid[0], rows[:, 0], None, dynamics.inputs(readings), rows)


def _in_batches(
    method: ParticleFilter, response: LimitState, segments: Segments, signals: np.ndarray, seed: int, runtime: Runtime
) -> list[np.ndarray]:
    """Run the batches in threads, as each alone is too small to keep several cores busy."""
    count, found, stream = len(signals), [], key_stream(seed, "ensemble")
    keys, size = np.array([next(stream) for _ in signals]), min(count, -(-_PARTICLES_AT_ONCE // method.count))

    def run(start: int) -> Any:
        picked = np.minimum(np.arange(start, start + size), count - 1)
        with runtime.active():  # its settings belong to a thread
            return jax.device_get(_filter_each(method, response, segments, keys[picked], signals[picked]))

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for batch in pool.map(run, range(0, count, size)):
            found.append(batch)
            progress.report("Filters", min(1, len(found) * size / count))
    return [np.concatenate(part)[:count].astype(np.float64) for part in zip(*found, strict=True)]


@kernel()
def _filter_each(method: ParticleFilter, response: LimitState, segments: Segments, keys: Array, signals: Array) -> Any:
    """Return each filter's mean and variance of the response, and its effective size, after each segment."""
    shared = method.dynamics.shares_preparation(method.carried)

    def prepare(dt: Array) -> Any:
        return method.dynamics.prepare(method.dynamics.variables({}), dt) if shared else None

    def one(key: Array, signal: Array) -> Any:
        constants: Any = method.dynamics.prior.constants | {SIGNALS: signal}
        prior = replace(method.dynamics.prior, constants=constants)
        own = replace(method, dynamics=replace(method.dynamics, prior=prior))
        first_key, key = jax.random.split(quick_key(key))

        def cross(carried: Any, index: Array, segment: Segments, prepared: object) -> Any:
            belief, record = own.take(key, {}, carried[0], segment, prepared)
            values = jax.vmap(lambda u, state: response.margin(own.dynamics.variables(u) | state, segment.stop[0]), -1)(
                belief["u"], belief["state"]
            )
            mean = jnp.where(record.ess > 0, values.mean(), jnp.nan)
            variance = (values - mean) @ (values - mean) / len(values)
            return belief, carried[1].at[index].set(jnp.stack([mean, variance, record.ess]))

        start = own.begin(first_key, {}), jnp.zeros((len(segments.dt), 3))
        return tuple(own.dynamics.travel(segments, len(segments.dt), prepare, cross, start)[1].T)

    return jax.vmap(one)(keys, signals)


def _lost_warnings(ess: np.ndarray, particles: int) -> list[CodedWarning]:
    if not ess.size or (share := np.mean(ess < min(_LOST, particles / 10))) < 0.05:
        return []
    return [
        Doubt(
            "lost-filters",
            f"At {100 * share:.0f} % of the readings a filter had under {_LOST:g} effective particles, so its mean "
            "strays from the readings. Use a larger model_error, more particles, or the back end 'optimal'.",
        )
    ]
