"""A structure whose excitations are drawn beforehand, so that a filter can take them as known."""

from dataclasses import replace
from typing import cast

import jax.numpy as jnp
import numpy as np

from jaxrel.errors import JaxrelError
from jaxrel.model.declared import lowered
from jaxrel.model.model import Model, with_parts
from jaxrel.observe import Normal
from jaxrel.observe.measured import noise_sd
from jaxrel.priors.layout import size, split
from jaxrel.priors.parameters import Parameters
from jaxrel.priors.prior import Prior, entries_in, map_of
from jaxrel.processes.excitation import Excitation, Recorded
from jaxrel.processes.quantities import value
from jaxrel.processes.vibration import Vibration
from jaxrel.runtime import Runtime, key_stream
from jaxrel.tables.readings import Readings

SIGNALS = "known_forces"  # the constant that holds them, a row for each excitation


def with_known_forces(
    model: Model, readings: Readings, grid: np.ndarray, count: int, seed: int
) -> tuple[Model, np.ndarray]:
    """Return the model with recorded forces and without the channels that read them, and `count` draws of those."""
    process, prior = model.process, model.prior
    if not isinstance(process, Vibration) or not process.body.excitations:
        raise JaxrelError("conditional_means needs a processes.structure(...) with an excitation. Give the model one.")
    loads, seeds = process.body.excitations, key_stream(seed, "excitations")
    with Runtime().active():
        p = _probe(model)
        if not np.any(value(p, process.body.model_error)):
            raise JaxrelError(
                "conditional_means: the structure's model_error is 0, so with its excitation known the readings "
                "would change nothing. Give it one above 0."
            )
        gauges = {load: _gauge(model, load, p) for load in loads}
    draws = []
    for load, (name, sd) in gauges.items():
        read = name and not np.isnan(readings[name]).all()
        if read and readings.sides[:, readings.columns.index(name)].any():
            raise JaxrelError(f"conditional_means: a reading of {name} is censored. Give its value, or leave it empty.")
        given = (readings.times, readings[name]) if read else None
        draws.append(load.draw(grid, count, given=given, sd=sd, prior=prior, seed=int(next(seeds)[0])))
    recorded = tuple(Recorded(grid, lambda p, i=i: p[SIGNALS][i], pattern=f.pattern) for i, f in enumerate(loads))
    entries = {**entries_in(prior), SIGNALS: np.zeros((len(loads), grid.size))}
    known = with_parts(
        model,
        units={},  # the forces' channels and states are gone
        prior=Prior(correlation=prior.correlation, **entries),
        process=Vibration(replace(process.body, excitations=recorded), process.max_step, process.scheme),
        observe={name: channel for name, channel in model.observe.items() if name not in dict(gauges.values())},
        limit_states={},
        repairs={},
    )
    return known, np.stack(draws, axis=1)


def _probe(model: Model) -> Parameters:
    """Return arbitrary values of everything, at which two functions agree only if they are the same."""
    layout, generator = lowered(model).scope.shown, np.random.default_rng(0)
    covariates = {name: generator.random() for name in model.covariates}
    return map_of(model.prior).parameters(split(layout, 0.5 + generator.random(size(layout))), covariates=covariates)


def _gauge(model: Model, load: Excitation, p: Parameters) -> tuple[str, float | None]:
    """Return the channel that reads the force, and its sd."""
    names = [name for name, used in lowered(model).used.items() if load.name and used & {load.name, f"d{load.name}"}]
    if not names:
        return "", None
    channel, t = model.observe[names[0]], jnp.array(0.618)
    plain = isinstance(channel, Normal) and not lowered(model).used[names[0]] & (
        dict(map_of(model.prior).shown).keys() - {load.name}
    )
    if len(names) > 1 or not plain or not np.isclose(channel.predict(p, t), load.force(p, t), rtol=1e-9):  # type: ignore[attr-defined]
        raise JaxrelError(
            f"conditional_means: {' and '.join(names)} depends on the excitation {load.name!r}. Only one channel may, "
            "and it must read that force itself, with normal error of a fixed sd."
        )
    return names[0], float(noise_sd(cast(Normal, channel), p, t))
