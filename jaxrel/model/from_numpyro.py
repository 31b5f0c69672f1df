"""A NumPyro program as the parts of a model: its latent sites as a prior, and its observed ones as channels."""

import collections
import functools
import inspect
import itertools
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from numpyro import distributions as dist

from jaxrel.compiling.trial import explained
from jaxrel.errors import JaxrelError, suggest
from jaxrel.model.program import Program, Site, Values, is_latent, is_observed, log_density
from jaxrel.model.program_channels import ObservedColumn, OtherSites, Runs, by_row, one_row
from jaxrel.model.program_table import ProgramTable, cells_of
from jaxrel.observe import Channel, LogLikelihood
from jaxrel.priors.names import plain_names, unused
from jaxrel.priors.parameters import Parameters
from jaxrel.priors.prior import Prior
from jaxrel.runtime import Runtime
from jaxrel.tables.reader import read_readings
from jaxrel.tables.schema import DataFormat, Schema

_PLACE = "from_numpyro"
_COMPARED = 64  # rows


def parts_of_program(function: Callable[..., object], data: Any, time: str | None) -> dict[str, Any]:
    """Return the arguments of `Model`, but for the limit states."""
    arguments, times = _arguments(function, data, time)
    with Runtime().active():
        with explained(_PLACE, "a NumPyro program that these data can be given to"):
            program, sites = Program.tried(function, {name: _without_gaps(x) for name, x in arguments.items()})
            sources = program.sources({})
        entries = plain_names([name for name in sites if not is_observed(sites[name])], sites)
        prior = Prior(**{entries[name]: _entry(program, name, sites[name], sources, entries) for name in entries})
        observed = {name: site for name, site in sites.items() if is_observed(site)}
        if not observed:
            return {"prior": prior, "time": time or "time"}
        latents = {name: entries[name] for name in program.usual}
        return {"prior": prior, **_channels(program, observed, latents, time, times)}


def _arguments(
    function: Callable[..., object], data: Any, time: str | None
) -> tuple[dict[str, Any], np.ndarray | None]:
    if not callable(function):
        raise JaxrelError(f"{_PLACE}: the program is a {type(function).__name__}. Pass the function itself, uncalled.")
    taken = inspect.signature(function).parameters.values()
    names = [one.name for one in taken if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    data = _from_file(data, names, time) if isinstance(data, str | os.PathLike) else {} if data is None else data
    if not hasattr(data, "keys"):
        raise JaxrelError(f"{_PLACE}: the data are a {type(data).__name__}. Give a DataFrame or a dict, by argument.")
    given = [str(name) for name in data.keys()]  # noqa: SIM118 - a DataFrame's own
    for name in [*(one.name for one in taken if one.default is one.empty and one.name in names), *filter(None, [time])]:
        if name not in given:
            raise JaxrelError(f"{_PLACE}: the data have no {name!r}. {suggest(name, given)}")
    used = given if any(one.kind is one.VAR_KEYWORD for one in taken) else [name for name in names if name in given]
    return {name: _numbers(name, data[name]) for name in used}, None if time is None else _numbers(time, data[time])


def _from_file(path: str | os.PathLike[str], names: list[str], time: str | None) -> dict[str, np.ndarray]:
    if time is None:
        raise JaxrelError(f"{_PLACE}: a file needs time=, to name its time column. Or give a DataFrame.")
    channels = {name: LogLikelihood(lambda p, t, reading: 0.0) for name in names if name != time}
    readings = read_readings(path, Schema(time, channels, (), (), 0.0, DataFormat()))
    columns = {name: readings[name] for name in readings.columns if not np.isnan(readings[name]).all()}
    return {name: column.astype(int) if np.all(column % 1 == 0) else column for name, column in columns.items()}


def _numbers(name: str, given: Any) -> Any:
    if not np.iterable(given) or isinstance(given, str) or not getattr(given, "ndim", 1):
        return given
    try:
        column = np.asarray(given)
        return column if column.dtype.kind in "biu" else column.astype(float)
    except (TypeError, ValueError):
        raise JaxrelError(f"{_PLACE}: {name} holds more than numbers. Give a code for each label.") from None


def _without_gaps(column: Any) -> Any:
    """Fill in what was not measured, as a NaN would spoil the other rows' gradients. Those rows' terms are not used."""
    if not isinstance(column, np.ndarray) or not (gaps := np.isnan(column)).any() or gaps.all():
        return column
    return np.where(gaps, column[~gaps][0], column)


def _entry(program: Program, name: str, site: Site, sources: dict[str, set[str]], entries: Mapping[str, str]) -> Any:
    parents = sorted(sources[name] if is_latent(site) else sources[f"{name} value"])
    if name in parents:
        raise JaxrelError(
            f"{_PLACE}: the entries of the site {name!r} depend on each other, as in a scan. Sample its steps' noise "
            "as one site and derive it from that, or write it as a Process."
        )

    def entry(p: Parameters) -> Any:
        latents = {parent: p[entries[parent]] for parent in parents}
        return program.law_of(name, latents) if is_latent(site) else program.sites(latents, {})[name]["value"]

    if parents or not is_latent(site):
        return entry
    # One with plain numbers can be tabulated, whatever its family.
    return site["fn"] if site["fn"].shape() or type(site["fn"]) is not dist.Normal else lambda p: site["fn"]


def _channels(
    program: Program, observed: dict[str, Site], latents: dict[str, str], time: str | None, times: np.ndarray | None
) -> dict[str, Any]:
    arrays = {name: x for name, x in program.arguments.items() if isinstance(x, np.ndarray) and x.ndim}
    count = _count_rows(arrays, observed) if times is None else len(times)
    columns = {name: x for name, x in arrays.items() if len(x) == count}
    shapes = {name: jax.eval_shape(functools.partial(log_density, site)).shape for name, site in observed.items()}
    axes = {name: shape.index(count) for name, shape in shapes.items() if count in shape}
    everything = {*latents, *(f"({name})" for name in columns)}
    try:
        sources = program.sources(columns)
    except Exception:  # it needs its columns as plain numbers, and may do anything with them
        sources = collections.defaultdict(lambda: everything)
    reads = {name: frozenset(sources[name] | sources[f"{name} value"]) for name in observed}
    own = _own_columns(observed, columns, sources, shapes, time)
    others = [name for name in observed if name not in own]
    together = [name for name in others if name not in axes and reads[name] - latents.keys()]
    indices = None if together or count < 2 else _indices_if_separable(program, columns, axes)

    cells = {cell: part for name, x in columns.items() if name not in own.values() for cell, part in _cells(name, x)}
    taken = {*program.arguments, *latents.values(), time or ""}
    once = {name: count - 1 if name in together else 0 for name in others if name not in axes}
    clock = None if time else unused("time", taken)
    marker = unused("sites", taken) if others or indices is None else None
    position = unused("row", taken) if once or indices is None else None
    table = ProgramTable(
        columns,
        {name: x for name, x in program.arguments.items() if name not in columns},
        clock,
        marker,
        position,
        cells if indices is None else None,
        np.arange(count) if times is None else np.argsort(times, kind="stable"),
        bool(together),
        indices or (),
        functools.partial(_in_range, program, columns, indices or (), tuple(observed)),
    )
    runs = Runs(program, table, latents, time or clock or "")
    observe: dict[str, Channel] = {
        cell: ObservedColumn(runs, site, frozenset(sources[site]), name, entry)
        for site, name in own.items()
        for cell, entry in zip(cells_of(name, columns[name]), np.ndindex(columns[name].shape[1:]), strict=True)
    }
    if marker:
        by_axis = {name: axes[name] for name in others if name in axes}
        observe[marker] = OtherSites(runs, by_axis, once, frozenset().union(*(reads[name] for name in others)))
    covariates = [*(cell for cell in cells if cell != time), *filter(None, [position])]
    start = 0.0 if times is None else min(0.0, float(np.nanmin(times)))
    return {"time": runs.time, "observe": observe, "covariates": covariates, "start_time": start}


def _cells(name: str, column: np.ndarray) -> list[tuple[str, np.ndarray]]:
    return list(zip(cells_of(name, column), column.reshape(len(column), -1).T.astype(float), strict=True))


def _count_rows(arrays: Mapping[str, np.ndarray], observed: Mapping[str, Site]) -> int:
    """Go by the longest observed site that is as long as an argument."""
    lengths = {len(x) for x in arrays.values()}
    if not lengths:
        raise JaxrelError(f"{_PLACE}: the program is given no array. Make its readings an argument, and give them.")
    return max(lengths & {n for site in observed.values() for n in jnp.shape(site["value"])} or lengths)


def _own_columns(
    observed: Mapping[str, Site], columns: Values, sources: Mapping[str, set[str]], shapes: Values, time: str | None
) -> dict[str, str]:
    """Return, by site, the column that is its very value, with a term for each cell, and that no other site reads."""
    found = {}
    for site, (name, column) in itertools.product(observed, columns.items()):
        users = [key for other in observed for key in (other, f"{other} value") if f"({name})" in sources[key]]
        alone = users == [f"{site} value"] and sources[users[0]] == {f"({name})"} and name != time
        if alone and shapes[site] == column.shape and observed[site]["value"] is column:
            found[site] = name
    return found


def _indices_if_separable(program: Program, columns: Values, axes: Mapping[str, int]) -> tuple[str, ...] | None:
    """Tell whether each row alone gives its own terms. If so, return the cells that must be integers for that."""

    def terms(indices: tuple[str, ...], cells: Values) -> list[jax.Array]:
        sites = program.sites({}, one_row(columns, indices, cells))
        return [by_row(sites[name], axis).reshape(()) for name, axis in axes.items()]

    def runs(indices: tuple[str, ...]) -> bool:
        try:
            jax.eval_shape(functools.partial(terms, indices), {cell: part[0] for cell, part in cells.items()})
        except Exception:  # the program is the user's, and may object to one row in any way
            return False
        return True

    # A column that is the same in all rows, as in a template, would hide that its mean is taken off.
    generator, count = np.random.default_rng(0), len(next(iter(columns.values())))
    varied = {
        k: x + generator.random(x.shape) / 2 if x.dtype.kind == "f" and not np.ptp(x, axis=0).any() else x
        for k, x in columns.items()
    }
    cells = {cell: part for name, column in varied.items() for cell, part in _cells(name, column)}
    indices = tuple(cell for name, x in columns.items() if x.dtype.kind != "f" for cell in cells_of(name, x))
    if not runs(indices):
        return None
    for name in {cell.partition("[")[0] for cell in indices}:
        fewer = tuple(cell for cell in indices if cell.partition("[")[0] != name)
        indices = fewer if runs(fewer) else indices
    chosen = np.unique(np.linspace(0, count - 1, _COMPARED).astype(int))
    alone = jax.jit(jax.vmap(functools.partial(terms, indices)))({cell: part[chosen] for cell, part in cells.items()})
    whole = jax.jit(lambda: [by_row(program.sites({}, varied)[name], axis)[chosen] for name, axis in axes.items()])()
    agree = np.isclose(alone, whole, rtol=1e-9, atol=1e-12, equal_nan=True)
    return indices if agree.all() and np.isfinite(whole).any(axis=-1).all() else None


def _in_range(
    program: Program, columns: Values, indices: tuple[str, ...], observed: tuple[str, ...], cells: Values
) -> bool:
    """JAX would quietly take the last entry for an index that is too large."""

    def terms(row: Values) -> list[jax.Array]:
        sites = program.sites({}, row)
        return [log_density(sites[name]) for name in observed]

    with Runtime().active():
        known = {cell: value for cell, value in cells.items() if not np.isnan(value)}
        return checkify.checkify(terms, checkify.index_checks)(one_row(columns, indices, known))[0].get() is None
