"""Telling whether a model is the one that a posterior was made with, by its values at stored probe points.

Source text and traced code change with every upgrade or tidying. What a model computes does not.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.external.answers import View
from jaxrel.external.bridge import viewing
from jaxrel.model.declared import lowered
from jaxrel.model.dynamics import Dynamics
from jaxrel.model.likelihood import Likelihood
from jaxrel.model.limit_state import bind_limit_state, margins
from jaxrel.model.model import Model, bind_likelihood, with_parts
from jaxrel.model.repairs import Repair, changes_by
from jaxrel.model.segments import Segments
from jaxrel.priors.layout import Layout, join, size, split
from jaxrel.priors.prior import PriorMap, map_of, to_values
from jaxrel.runtime import Runtime
from jaxrel.tables.readings import Readings, buffered, in_columns, padded
from jaxrel.tables.units import same_unit

_SPREADS = np.array([0.3, 1.0, 1.0, 2.5])  # of the probes from the prior; as many come from the posterior
_TOLERANCE = 1e-6  # leaves room for another processor or JAX, and for nothing that a person would change


class Fingerprint(NamedTuple):
    outline: dict[str, str]
    u: np.ndarray  # the probes
    rows: np.ndarray
    parts: dict[str, np.ndarray]
    repairs: Sequence[str] = ()  # the columns that mark them


def fingerprint(model: Model, readings: Readings, u: Any) -> Fingerprint:
    particles = np.asarray(u, np.float64)[: map_of(model.prior).dimension]
    drawn = np.random.default_rng(0).normal(size=(len(particles), _SPREADS.size)) * _SPREADS
    probes = np.hstack([drawn, particles[:, np.linspace(0, particles.shape[1] - 1, _SPREADS.size).astype(int)]])
    rows, made = _probe_rows(*_without_repairs(model, readings)), _made(model.repairs, readings)
    parts = _parts(model, readings, made, probes, rows)
    return Fingerprint(_outline(model, made), probes, rows, parts, list(model.repairs))


def changes(saved: Fingerprint, model: Model, readings: Readings) -> list[str]:
    """Name what differs. A constant, limit state or unmade repair that only one side has changes no result."""
    made = _made(saved.repairs, readings)
    outline = _outline(model, made)
    found = [
        f"{part} (once {old}, now {outline[part]})"
        for part, old in saved.outline.items()
        if part in outline and not (same_unit(old, outline[part]) if "unit of" in part else old == outline[part])
    ]
    if ("the state" in outline) != ("the state" in saved.outline):
        found.append("whether there is a process")
    if found:
        return found
    parts = _parts(model, readings, made, saved.u, saved.rows)
    return [name for name, values in parts.items() if name in saved.parts and not _agree(saved.parts[name], values)]


def _made(repairs: Any, readings: Readings) -> list[str]:
    return [name for name in repairs if name in readings.columns and not np.isnan(readings[name]).all()]


def _without_repairs(model: Model, readings: Readings) -> tuple[Model, Readings]:
    if not model.repairs:
        return model, readings
    return with_parts(model, repairs=None), in_columns(readings, readings.columns[: -len(model.repairs)])


def _effect(repair: Repair, prior: PriorMap, u: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the values that a repair sets, at the probes and their times."""

    def effect(point: Array, t: Array) -> Array:
        changes = changes_by(repair, prior.parameters(prior.variables(point)), t)
        # The name's checksum tells apart two repairs that give the same value to different variables.
        parts = [jax.numpy.append(changes[key], zlib.crc32(key.encode())) for key in sorted(changes)]
        return jax.numpy.concatenate([jax.numpy.zeros(1), *parts])

    of_probes = jax.vmap(effect, in_axes=(1, None), out_axes=1)
    return np.asarray(jax.jit(jax.vmap(of_probes, in_axes=(None, 0)))(u, rows[:, 0]))


def _outline(model: Model, made: list[str]) -> dict[str, str]:
    """What must be the same before values can be compared, and what gives the readings their meaning."""
    form, layout = lowered(model).schema.format, map_of(model.prior).shown
    return {
        "the variables": _listed(layout),
        "the time column": model.time,
        "the channels": ", ".join(model.observe) or "none",
        "the covariates": ", ".join(model.covariates) or "none",
        **({"the state": _listed(lowered(model).scope.shown)} if model.process else {}),
        **({"max_step": repr(model.process.max_step)} if model.process else {}),
        **{f"the repair {name}": _described(model.repairs.get(name)) for name in made},
        "start_time": repr(model.start_time),
        **({"start_date": form.start_date.isoformat()} if form.start_date else {}),
        **({"start_date": form.start_column} if form.start_column else {}),
        **{f"the unit of {name}": unit for name, unit in form.units.items()},
    }


def _described(repair: Repair | None) -> str:
    if repair is None:
        return "absent"
    return f"redrawing {', '.join(repair.redraw) or 'nothing'} with{'out' * (not repair.restart)} a restart"


def _listed(layout: Layout) -> str:
    return ", ".join(name + str(list(form.shape)) * bool(form.shape) for name, form in layout)


def _parts(model: Model, readings: Readings, made: list[str], u: np.ndarray, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Return each part's values, with the probes along the last axis."""
    repairs, (model, readings) = model.repairs, _without_repairs(model, readings)
    prior = map_of(model.prior)
    with Runtime().active(), viewing(View.STAND_IN):
        parts = {f"the prior of {name}": v for name, v in split(prior.shown, np.asarray(to_values(prior, u))).items()}
        parts |= {f"the constant {name}": value[..., None] for name, value in prior.constants.items()}
        likelihood = bind_likelihood(model, None)[0]
        if isinstance(likelihood, Dynamics):
            span = min((model.process and model.process.max_step) or np.inf, (rows[1, 0] - model.start_time) / 8)
            likelihood, u = _with_states(likelihood, lowered(model).scope, u, rows, span)
            parts["the process"], prior = u[prior.dimension :], likelihood.prior
        if model.observe:
            held = np.asarray(_by_channel(likelihood, u, buffered(readings)))[: len(readings)]
            probed = np.asarray(_by_channel(likelihood, u, padded(rows, 128)))  # a short buffer's size: one kernel
            for index, name in enumerate(model.observe):
                with np.errstate(all="ignore"):
                    total = held[~np.isnan(readings[name]), index].sum(axis=0)
                parts[f"the channel {name}"] = np.vstack([total, probed[: len(rows), index]])
        for name in model.limit_states:
            bound = bind_limit_state(name, f"Limit state {name!r}", prior, model.limit_states)[0]
            parts[f"the limit state {name}"] = margins(bound, u, rows[:, 0])
        parts |= {f"the effect of the repair {name}": _effect(repairs[name], prior, u, rows) for name in made}
    return parts


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _WithState(PriorMap):
    """Takes a probe's standard normals, then its state at the start and after the steps. It shows the last."""

    dynamics: Dynamics

    def variables(self, u: Any) -> dict[str, Array]:
        prior, state = self.dynamics.prior, self.dynamics.motion.state
        return prior.variables(u[: prior.dimension]) | split(state, u[len(u) - size(state) :])


def _with_states(
    dynamics: Dynamics, scope: PriorMap, u: np.ndarray, rows: np.ndarray, dt: float
) -> tuple[Likelihood, np.ndarray]:
    """Add to each probe its first state, and the one that a few steps with set noise lead to."""
    shape = (len(rows), dynamics.motion.noise_size, u.shape[1])
    noise = 2 * np.sin(np.arange(1.0, 1 + np.prod(shape)) ** 2).reshape(shape)  # a generator may change on upgrades
    steps = Segments(None, rows[:, 0], np.full(len(rows), dt), None, rows[:, 1 + len(dynamics.channels) :], None)
    prior = _WithState.extending(scope, dynamics=dynamics)
    probes = np.vstack([u, _stepped(dynamics, u, steps, noise)])
    return Likelihood(prior, dynamics.channels, dynamics.covariates, dynamics.digest), probes


@kernel()
def _stepped(dynamics: Dynamics, u: Array, steps: Segments, noise: Array) -> Array:
    def of_probe(point: Array, noise: Array) -> Array:
        variables = dynamics.prior.variables(point)
        path = dynamics.path(variables, dynamics.start(variables), steps, noise)
        return jax.numpy.concatenate([join(dynamics.state, {name: path[name][i] for name in path}) for i in (0, -1)])

    return jax.vmap(of_probe, in_axes=-1, out_axes=1)(u, noise)


def _probe_rows(model: Model, readings: Readings) -> np.ndarray:
    """Make up full rows at and after the last reading, so that even a posterior without readings has a fingerprint."""
    row = [np.append(1.0, column[~np.isnan(column)])[-1] for column in readings.table.T]
    rows, span = np.tile(row, (4, 1)), readings.times.max(initial=model.start_time) - model.start_time
    rows[:, 0] = model.start_time + (span * np.array([1, 1.1, 1.5, 3]) if span else np.array([1, 30, 1e3, 1e6]))
    return rows


@kernel()
def _by_channel(likelihood: Likelihood, u: Array, rows: Array) -> Array:
    """Return the log-likelihoods by row, channel and probe."""

    def of_row(point: Array, row: Array) -> Array:
        p = likelihood.parameters(likelihood.prior.variables(point), row)
        return jax.numpy.stack([likelihood.of_cell(p, row, 1 + index) for index in range(len(likelihood.channels))])

    return jax.lax.map(lambda row: jax.vmap(of_row, in_axes=(1, None), out_axes=1)(u, row), rows)


def _agree(old: np.ndarray, new: np.ndarray) -> bool:
    """Judge a value by its own size, or by how much the probes differ if that is less, as for 1e6 ± 1."""
    if old.shape != new.shape:
        return False
    finite = np.isfinite(old)
    spread = np.max(old, -1, where=finite, initial=-np.inf) - np.min(old, -1, where=finite, initial=np.inf)
    scale = np.abs(np.where(finite, old, 0))
    with np.errstate(all="ignore"):
        near = np.abs(new - old) <= _TOLERANCE * np.minimum(scale, np.abs(spread)[..., None]) + 1e-12 * scale
    return bool(np.all(near | (old == new) | (np.isnan(old) & np.isnan(new))))
