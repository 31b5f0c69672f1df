"""Paths of a process given all the readings: a smoother for each of some draws of the variables."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxrel import progress
from jaxrel.errors import CodedWarning, Doubt, JaxrelError
from jaxrel.filtering.kalman import KalmanFilter
from jaxrel.filtering.particle import ParticleFilter
from jaxrel.filtering.smoothers import Smoothing, never_renewed, smooth_each
from jaxrel.filtering.structure import has_linear_readings, has_step_density, linear_variables
from jaxrel.model.dynamics import Dynamics
from jaxrel.model.segments import Segments, lay_out
from jaxrel.posterior.fitted import Fitted
from jaxrel.posterior.problem import BoundProblem
from jaxrel.priors.layout import mask_of, size, split, within
from jaxrel.runtime import key_stream
from jaxrel.sampling.weights import effective_distinct
from jaxrel.tables.readings import is_censored, kernel_rows

METHODS = ("auto", "rts", "backward")
PATHS = 4096

_MOST_VALUES = 20_000  # of one path
_MOST_STEPS = 20_000  # for a particle filter
_SINGLE_STEPS = 2000  # up to which every step is a stop
_HELD = 2**22  # numbers, by the filters that run side by side
_MOST_HELD = 2**27
_FIRST_PARTICLES = 2**15  # of all filters together
_ROUNDS = 4
_MOST_BIAS = 0.05  # sd
_FEW = 10


class Past(NamedTuple):
    """`states` are as they arrived at each time, before any repair. Their axes are time, entry and path."""

    u: np.ndarray
    states: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    ess: float
    method: str
    doubts: list[CodedWarning]


def look_back(fitted: Fitted, times: np.ndarray, method: str, seed: int) -> Past:
    """The times lie from the start to the last reading."""
    problem, dynamics = fitted.problem, fitted.problem.dynamics
    if len(times) * size(dynamics.state) > _MOST_VALUES:
        raise JaxrelError(
            f"smooth: {len(times):,} times of {size(dynamics.state)} numbers each pass the limit of "
            f"{_MOST_VALUES:,} for one path. Give fewer times as at=."
        )
    layout, generator = dynamics.prior.layout, np.random.default_rng(next(key_stream(seed, "smooth")))
    with replace(fitted.runtime, precision="float64").active():
        carried = None if method == "backward" else _carried(problem)
        if carried is None and method == "rts":
            raise JaxrelError("smooth: 'rts' needs a linear and Gaussian model with no censored reading. Use 'auto'.")
        fixed = within(layout, set(dynamics.motion.lasting) - set(carried or ()))
        filters = (256 if carried is None else 1024) if fixed else 64
        known, sample = mask_of(layout, dict(fixed)), np.asarray(fitted.estimate.u, np.float64)[: size(layout)]
        drawn = sample[known][:, fitted.equally_weighted(filters)]
        segments, wanted = _stops(problem, times, carried is None and has_step_density(dynamics))
        job = _Job(segments, wanted, {k: x.T for k, x in split(fixed, drawn).items()}, filters, generator)
        found, doubts = _by_particles(job, dynamics) if carried is None else _by_kalman(job, dynamics, carried)
    alive, first = found.ess > 0, size(within(layout, carried or ()))
    if not alive.any():
        raise JaxrelError("smooth: no particle explains the readings. Heed the fit's warnings, and check the readings.")
    means, variances, paths = (part[alive] for part in found[:3])
    paths = np.concatenate(list(paths), axis=-1)
    u = generator.standard_normal((size(layout), paths.shape[-1]))  # no reading tells of the others
    u[known], u[mask_of(layout, carried or ())] = (
        np.repeat(drawn[:, alive], PATHS // filters, axis=1),
        paths[-1, :first],
    )
    between, variance = means.var(axis=0)[:, first:], (variances.mean(axis=0) + means.var(axis=0))[:, first:]
    ess = min(alive.sum() / np.max(between / np.where(variance > 0, variance, 1), initial=1e-9), u.shape[1])
    if fixed:  # an event may hang on those variables alone
        ess = 1 / (1 / alive.sum() + 1 / effective_distinct(sample[known], fitted.weights))
    name = "backward" if carried is None else "rts"
    return Past(u, paths[:, first:], means.mean(axis=0)[:, first:], np.sqrt(variance), float(ess), name, doubts)


class _Job(NamedTuple):
    segments: Segments
    wanted: np.ndarray
    fixed: dict[str, np.ndarray]
    filters: int
    generator: np.random.Generator

    def run(self, method: KalmanFilter | ParticleFilter, held: int) -> Smoothing:
        """`held` is what one filter keeps of each stop."""
        count, parts = PATHS // self.filters, []
        side_by_side = min(1 << max(_HELD // (len(self.segments.dt) * held), 1).bit_length() - 1, self.filters)
        keys = self.generator.integers(2**32, size=(self.filters, 2), dtype=np.uint32)
        for first in range(0, self.filters, side_by_side):
            progress.report("Smoothing", first / self.filters)
            some = slice(first, first + side_by_side)
            fixed = {name: part[some] for name, part in self.fixed.items()}
            parts.append(jax.device_get(smooth_each(method, keys[some], fixed, self.segments, self.wanted, count)))
        return Smoothing(*map(np.concatenate, zip(*parts, strict=True)))


def _carried(problem: BoundProblem) -> tuple[str, ...] | None:
    """Return what a Kalman filter can carry, if it is exact given the rest. No filter keeps a state's first value."""
    motion, linear = problem.dynamics.motion, linear_variables(problem.dynamics)
    if linear is None or is_censored(problem.readings) or not set(motion.initial) <= set(linear):
        return None
    return tuple(name for name in linear if name in motion.lasting)


def _stops(problem: BoundProblem, times: np.ndarray, single_steps: bool) -> tuple[Segments, np.ndarray]:
    """Return the way through the readings and the times, and the stop of each of those."""
    dynamics, readings = problem.dynamics, problem.readings

    def through(further: np.ndarray) -> Segments:
        rows, further = kernel_rows(readings), np.setdiff1d(further, readings.times)
        empty = np.column_stack([further, np.full((len(further), rows.shape[1] - 1), np.nan)])
        empty[:, len(readings.columns) :] = 0  # no bound
        rows = np.vstack([rows, empty])[np.argsort(np.append(readings.times, further), kind="stable")]
        longest, inputs = dynamics.motion.process.max_step, dynamics.inputs(readings)
        return lay_out(problem.model.start_time, rows[:, 0], longest, inputs, rows)

    way = through(times)
    if single_steps and way.steps.sum() <= _SINGLE_STEPS:
        inner = (time + dt * np.arange(1, steps) for time, dt, steps in zip(way.time, way.dt, way.steps, strict=True))
        way = through(np.concatenate([times, *inner]))
    return way, np.searchsorted(way.stop[:, 0], times, side="right") - 1


def _by_kalman(job: _Job, dynamics: Dynamics, carried: tuple[str, ...]) -> tuple[Smoothing, list[CodedWarning]]:
    entries = size(within(dynamics.prior.layout, carried)) + size(dynamics.state)
    return job.run(KalmanFilter(dynamics, carried), entries * (4 * entries + PATHS // job.filters)), []


def _by_particles(job: _Job, dynamics: Dynamics) -> tuple[Smoothing, list[CodedWarning]]:
    """The bias goes with one over the particles, so those are quadrupled until that changes nothing."""
    guided = bool(dynamics.channels and dynamics.motion.noise_size) and has_linear_readings(dynamics)
    count, width, stops = _FIRST_PARTICLES // job.filters, size(dynamics.state) + 2, len(job.segments.dt)
    if (steps := max(job.segments.steps.sum(), stops)) > _MOST_STEPS or 4 * count * width * stops > _MOST_HELD:
        raise JaxrelError(
            f"smooth: {steps:,} steps of {width - 2} numbers are too many for a particle smoother, which keeps every "
            "particle's past. Fit a shorter stretch of the record, or use a larger max_step."
        )
    earlier = None
    for particles in (count * 4**done for done in range(_ROUNDS)):
        if particles * width * stops > _MOST_HELD or (particles > 4 * count and particles * job.filters * steps > 1e9):
            break
        found = job.run(ParticleFilter(dynamics, (), particles, guided, never_renewed, 0.0), particles * width)
        if earlier is not None and np.quantile(found.ess, 0.05) >= _FEW and not _moved(earlier, found):
            return found, []
        earlier = found
    text = (
        "The smoothed states may be biased: too few particles explain the readings, or more of them still change the "
        "result. Check for a reading that is far off, and for process noise that is too small."
    )
    return found, [Doubt("smoother-unsettled", text)]


def _moved(fewer: Smoothing, more: Smoothing) -> bool:
    both = (fewer.ess > 0) & (more.ess > 0)
    if both.mean() < 0.9:
        return True
    centre, sd = more.paths[both].mean(axis=(0, 3))[..., None], more.paths[both].std(axis=(0, 3))[..., None]
    old, new = ((one.paths[both] - centre) / np.maximum(sd, 1e-9 * np.abs(centre) + 1e-300) for one in (fewer, more))
    changes = np.stack([(new - old).mean(axis=-1), (np.abs(new) - np.abs(old)).mean(axis=-1)], axis=1)
    change, error = np.abs(changes.mean(axis=0)), changes.std(axis=0) / np.sqrt(both.sum())
    return bool(np.any((change > 3 * _MOST_BIAS) & (change > 4 * error)))
