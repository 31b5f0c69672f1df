"""Readings drawn from a model."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxrel.compiling.kernel import kernel
from jaxrel.display import pd
from jaxrel.errors import CodedWarning, JaxrelError, announce, suggest, whole
from jaxrel.external.answers import View
from jaxrel.external.bridge import viewing
from jaxrel.model.declared import Declared, lowered
from jaxrel.model.dynamics import Dynamics
from jaxrel.model.likelihood import Likelihood, Variables
from jaxrel.model.repair_log import bind_repairs, entries_of, first_name, with_first_values
from jaxrel.model.segments import Inputs
from jaxrel.model.solvers import solvers_of
from jaxrel.model.unrolled import Unrolled, lay_out_path, unroll
from jaxrel.priors.layout import by_name, split, within
from jaxrel.priors.links import with_links
from jaxrel.priors.prior import PriorMap, map_of, to_values
from jaxrel.runtime import Key, Runtime, key_stream, standard_normals
from jaxrel.tables.cells import read_numbers
from jaxrel.tables.readings import Readings
from jaxrel.tables.sheet import Sheet, open_sheet
from jaxrel.tables.values import read_marks


def simulate(
    model: Declared, likelihood: Likelihood, at: ArrayLike, truth: Mapping[str, Any] | None, seed: int
) -> "pd.DataFrame":
    names, columns = tuple(model.observe), (model.time, *model.observe, *model.covariates, *model.repairs)
    if not likelihood.channels:
        raise JaxrelError("simulate: the model has no channel to draw from. Give Model(observe=...).")
    is_table = isinstance(at, Mapping) or hasattr(at, "columns")
    sheet = open_sheet(at if is_table else {columns[0]: at}, columns[0])
    table, keys = _design(sheet, columns, model.covariates), key_stream(whole(seed, "seed", 0), "simulate")
    with Runtime().active(), viewing(View.EXACT):
        if model.repairs:
            likelihood = _repaired(model, likelihood, sheet, table)
        prior = likelihood.prior
        u = np.asarray(standard_normals(next(keys), prior.dimension, 1))
        drawn = by_name(prior.shown, np.asarray(to_values(prior, u))[:, 0])
        variables = drawn if truth is None else _checked_truth(truth, prior, drawn, u[:, 0])
        wanted, key = _pattern(sheet, names) & _has_covariates(model, table), next(keys)
        world: dict[str, Any] = dict(variables)
        if isinstance(likelihood, Dynamics):
            likelihood, world = _with_path(model, likelihood, world, table, next(keys))
        readings = np.where(wanted, _draw(key, likelihood, world, table), np.nan)
    for solver in solvers_of(likelihood) if np.isnan(readings[wanted]).any() else ():
        announce(solver.ledger.warnings())
        if solver.ledger.budget and not solver.ledger.left:
            raise JaxrelError(f"simulate: the calls of External {solver.ledger.name} ran out. Give a larger max_calls.")
    frame = pd.DataFrame(table, columns=list(columns))
    for name, channel, values in zip(names, likelihood.channels, readings.T, strict=True):
        frame[name] = _as_recorded(values, *channel.limits)
    if count := frame[list(names)].isin([-np.inf, np.inf]).any(axis=1).sum():
        announce(
            [
                CodedWarning(
                    "runaway",
                    f"simulate: {count} rows are infinite, as the model has run away. Drop them or draw again.",
                )
            ]
        )
    if count := (wanted & np.isnan(readings)).sum():
        announce(
            [
                CodedWarning(
                    "nan-simulated",
                    f"simulate: the model gives NaN for {count} readings, which are left empty. Check it at the truth.",
                )
            ]
        )
    frame.attrs["truth"] = {name: value.tolist() for name, value in variables.items()}
    if isinstance(path := likelihood.prior, Unrolled):
        steps = np.searchsorted((path.grid[1:] + path.grid[:-1]) / 2, table[:, 0])
        frame.attrs["states"] = {k: np.asarray(world[k])[steps].tolist() for k, _ in path.dynamics.motion.state}
    return frame


def _repaired(model: Declared, likelihood: Likelihood, sheet: Sheet, table: np.ndarray) -> Likelihood:
    """Copy the marks of repairs into the table, and return the likelihood that heeds them."""
    schema = lowered(model).schema
    for name in model.repairs:
        if (position := sheet.find(name)) is not None:
            table[:, schema.columns.index(name)] = read_marks(sheet, name, position, schema)
    places = tuple(sheet.place(row) for row in range(len(table)))
    rows = Readings(schema.columns, table.copy(), places, np.zeros(table.shape, np.int8))
    prior, log = bind_repairs(model, entries_of(model, rows))
    return likelihood.repaired(map_of(prior), log)


def _with_path(
    model: Declared, dynamics: Dynamics, variables: Variables, table: np.ndarray, key: Key
) -> tuple[Likelihood, Variables]:
    """Draw one path of the process through all the table's times."""
    rows, start = table[np.argsort(table[:, 0], kind="stable")], model.start_time
    if rows[0, 0] < start:
        raise JaxrelError(f"simulate: `at` holds {rows[0, 0]:g}, before the start time of {start:g}. Give later times.")
    segments = lay_out_path(dynamics, start, rows[:, 0], Inputs.of_rows(rows[:, 0], rows[:, 1 + len(model.observe) :]))
    for name in dynamics.motion.inputs:
        for time in segments.time[(segments.steps > 0) & np.isnan(segments.inputs[:, model.covariates.index(name)])][
            :1
        ]:
            raise JaxrelError(f"simulate: the process needs {name!r} from {time:g} on. Give it in a row at that time.")
    unrolled = unroll(dynamics, segments, start)
    noise = standard_normals(key, int(segments.steps.sum()), dynamics.motion.noise_size)
    return unrolled, _paths(unrolled.prior, with_first_values(variables, dict(dynamics.state)), noise)


_paths = kernel()(Unrolled.with_paths)


@kernel()
def _draw(key: Key, likelihood: Likelihood, variables: Variables, rows: Array) -> Array:
    def of_row(keys: Array, row: Array) -> Array:
        p, t = likelihood.parameters(variables, row), likelihood.clock(row)
        return jnp.stack([channel.simulate(keys[i], p, t) for i, channel in enumerate(likelihood.channels)])

    return jax.vmap(of_row)(jax.random.split(key, (len(rows), len(likelihood.channels))), rows)


def _pattern(sheet: Sheet, names: tuple[str, ...]) -> np.ndarray:
    """Tell which cells to fill. A table of readings is drawn again with its own gaps, such as one rating a visit."""
    filled = {
        name: [not pd.isna(row[position]) and str(row[position]).strip() != "" for row in sheet.rows]
        for name in names
        if (position := sheet.find(name)) is not None
    }
    given = filled if any(map(any, filled.values())) else {}
    return np.column_stack([given.get(name, [True] * len(sheet.rows)) for name in names])


def _has_covariates(model: Declared, table: np.ndarray) -> np.ndarray:
    """Tell for each row and channel whether the covariates that it uses are there."""
    known = ~np.isnan(table[:, 1 + len(model.observe) :][:, : len(model.covariates)])
    needed = [np.array([name in used for name in model.covariates], bool) for used in lowered(model).used.values()]
    return np.column_stack([known[:, columns].all(axis=1) for columns in needed])


def _as_recorded(values: np.ndarray, low: float, high: float) -> Any:
    """Write what lies beyond the instrument's range as a bound."""
    if not ((values < low) | (values > high)).any():
        return values
    return [f"<{low!r}" if value < low else f">{high!r}" if value > high else value for value in values.tolist()]


def _design(sheet: Sheet, columns: tuple[str, ...], covariates: tuple[str, ...]) -> np.ndarray:
    """Return a table that holds the times and covariates, and no readings yet."""
    table = np.full((len(sheet.rows), len(columns)), np.nan)
    for name in (columns[0], *covariates):
        if (position := sheet.find(name)) is None:
            raise JaxrelError(f"simulate: `at` has no column {name!r}. Give a dict of the time and each covariate.")
        table[:, columns.index(name)] = read_numbers(sheet, [position])[:, 0]
    if not len(table) or np.isnan(table[:, 0]).any():
        raise JaxrelError("simulate: `at` lacks a time. Give one for every row.")
    return table


def _checked_truth(
    truth: Mapping[str, Any], prior: PriorMap, drawn: Mapping[str, Any], u: np.ndarray
) -> dict[str, np.ndarray]:
    """What a repair redraws need not be given, and then comes from `u`. Derived entries are worked out."""
    forms, checked, derived = dict(prior.shown), {}, {link.name for link in prior.derived}
    given, truth = set(truth), {name: value for name, value in drawn.items() if first_name(name) != name} | dict(truth)
    for name in truth.keys() - forms.keys():
        raise JaxrelError(f"simulate: truth names {name!r}, which is no variable. {suggest(name, forms)}")
    for name, form in within(prior.shown, forms.keys() - derived):
        try:
            checked[name] = np.array(truth.get(name), dtype=float).reshape(form.shape)
        except (TypeError, ValueError):
            checked[name] = np.array(np.nan)
        if not np.isfinite(checked[name]).all() or np.any(checked[name].astype(form.kind) != checked[name]):
            kind = "finite" if form.kind is float else "whole"
            raise JaxrelError(f"simulate: truth has no usable {name!r}. Give {form.size} {kind} number(s) for it.")
    scores = {link.name: split(prior.layout, u)[link.name] for link in prior.links if link.name not in given | derived}
    # A fresh draw that is not given follows the truth of its parents.
    later = [link for link in prior.links if link.name in derived or link.name not in given]
    return {name: np.asarray(x) for name, x in with_links(later, checked | scores, prior.constants).items()}
