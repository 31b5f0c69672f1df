"""Readings from arrays that may be traced. What the reader would refuse sets a bit of the status."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.drivers import device_driver
from jaxrel.errors import CodedWarning, JaxrelError, announce, suggest
from jaxrel.model.declared import lowered
from jaxrel.model.likelihood import Likelihood
from jaxrel.model.model import Model, with_repairs
from jaxrel.model.program_table import table_behind
from jaxrel.model.segments import MOST_STEPS, count_steps
from jaxrel.observe import Channel
from jaxrel.status import Status
from jaxrel.tables.traced import TracedReadings


class Taken(NamedTuple):
    readings: TracedReadings
    repair_times: Array  # one for each slot
    status: Array


def checked_columns(model: Model, data: Mapping[str, ArrayLike]) -> dict[str, Array]:
    if not hasattr(data, "keys"):
        raise JaxrelError(f"as_function: the data are a {type(data).__name__}. Give a dict of arrays, by column.")
    known, columns = lowered(model).schema.columns, {}
    if table := table_behind(model.observe):
        with device_driver():
            data = table.flattened(data)
    for name in data:
        if name not in known:
            raise JaxrelError(f"as_function: the model has no column {name!r}. {suggest(name, known)}")
        try:
            columns[name] = jnp.asarray(data[name], float)
        except (TypeError, ValueError):
            raise JaxrelError(
                f"as_function: {name!r} holds more than numbers. Use fit to read words, dates and bounds."
            ) from None
    if model.time not in columns:
        raise JaxrelError(f"as_function: the data have no {model.time!r}. Give the time of each row.")
    shapes = {name: column.shape for name, column in columns.items()}
    if len(set(shapes.values())) > 1 or len(shapes[model.time]) != 1 or not columns[model.time].size:
        raise JaxrelError(
            f"as_function: the columns have the shapes {shapes}. Give vectors of one length, padded with NaN. "
            "For many records, use jax.vmap."
        )
    return columns


def checked_rows(model: Model, columns: Mapping[str, Array], repairs: int) -> Taken:
    """Sort the rows that hold something, as the reader does. There are slots for so many `repairs`."""
    names, empty = lowered(model).schema.columns, jnp.full(len(columns[model.time]), jnp.nan)
    given = {name: columns.get(name, empty) for name in names}
    given |= {name: jnp.where(given[name] == 0, jnp.nan, given[name]) for name in model.repairs}
    used = sum((~jnp.isnan(given[name]) for name in lowered(model).schema.measured), jnp.zeros(len(empty), bool))
    table, times = jnp.stack(list(given.values()), axis=1), given[model.time]
    faults = [~(times >= model.start_time), jnp.isinf(table).any(axis=1)]
    faults += [~jnp.isnan(given[name]) & (given[name] != 1) for name in model.repairs]
    for name, channel in model.observe.items():
        needed = lowered(model).used[name].intersection(model.covariates)
        faults += [~jnp.isnan(given[name]) & jnp.isnan(given[covariate]) for covariate in sorted(needed)]
        faults.append(_objection(name, channel, given[name]))
    bad = (jnp.stack(faults) & used).any()
    table = table[jnp.argsort(jnp.where(used, times, jnp.inf))]
    readings = TracedReadings.of(names, table, used.sum(), model.start_time)
    repair_times, unclear, too_long = _repairs(model, readings, repairs)
    if model.process is not None:
        too_long |= (
            count_steps(jnp.diff(readings.times, prepend=model.start_time), model.process.max_step).sum() > MOST_STEPS
        )
    status = Status.BAD_DATA.value * (bad | unclear) + Status.TOO_LONG.value * too_long
    # Such rows could keep a loop going for ever, and a whole batch with it.
    readings = TracedReadings.of(names, table, jnp.where(status == 0, readings.count, 0), model.start_time)
    program = table_behind(model.observe)
    return Taken(program.numbered(readings) if program else readings, repair_times, status)


def _objection(name: str, channel: Channel, readings: Array) -> Array:
    try:
        return channel.objection(readings)[0] & ~jnp.isnan(readings)  # type: ignore[arg-type]
    except jax.errors.JAXTypeError:
        text = (
            f"as_function: the objection of the channel {name!r} cannot be traced, so its readings go unchecked. "
            "Write that method with operators or jax.numpy, in place of NumPy."
        )
        announce([CodedWarning("objection-skipped", text)])
        return jnp.zeros(len(readings), bool)


def slots_of(model: Model, repairs: int) -> tuple[str, ...]:
    """Each repair in turn has a slot of every kind, since its kind is traced."""
    return tuple(model.repairs) * repairs


def with_slots(likelihood: Likelihood, model: Model, slots: tuple[str, ...]) -> Likelihood:
    return with_repairs(likelihood, model, tuple((jnp.inf, name) for name in slots))


def made_at(likelihood: Likelihood, times: Array) -> Likelihood:
    if likelihood.repairs is None:
        return likelihood
    return replace(likelihood, repairs=replace(likelihood.repairs, times=times))  # type: ignore[arg-type]


def _repairs(model: Model, readings: TracedReadings, most: int) -> tuple[Array, Array, Array]:
    """Return each slot's time, whether the order of things is unclear, and whether there are too many repairs."""
    kinds, table, times = len(model.repairs), jnp.asarray(readings.table), jnp.asarray(readings.times)
    if not kinds * most:
        return jnp.zeros(0), jnp.array(False), jnp.array(False)
    marks = ~jnp.isnan(table[:, -kinds:])
    marked, kind = marks.any(axis=1), marks.argmax(axis=1)
    last = jnp.append(-1, jax.lax.cummax(jnp.where(marked, jnp.arange(len(table)), -1))[:-1])
    again = (last >= 0) & (times[last] == times)  # the row has the time of a repair that is already made
    read = ~jnp.isnan(table[:, 1 : 1 + len(model.observe)]).all(axis=1)
    unclear = (marks.sum(axis=1) > 1) | (again & jnp.where(marked, kind != kind[last], read))
    new = marked & ~again
    slots = jnp.where(new, (jnp.cumsum(new) - 1) * kinds + kind, kinds * most)
    return jnp.full(kinds * most, jnp.inf).at[slots].set(times, mode="drop"), unclear.any(), new.sum() > most
