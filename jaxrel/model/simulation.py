"""Readings drawn from a model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import JaxrelError, announce, suggest, whole
from jaxrel.model.likelihood import Likelihood, Variables
from jaxrel.priors.prior import PriorMap, by_name, to_values
from jaxrel.runtime import Runtime, key_stream, standard_normals
from jaxrel.tables.cells import read_numbers
from jaxrel.tables.sheet import open_sheet

if TYPE_CHECKING:
    import pandas as pd


def simulate(
    likelihood: Likelihood, columns: tuple[str, ...], at: Any, truth: Mapping[str, Any] | None, seed: int
) -> "pd.DataFrame":
    import pandas as pd

    channels = slice(1, 1 + len(likelihood.channels))
    if not likelihood.channels:
        raise JaxrelError("simulate: the model has no channel to draw from. Give Model(observe=...).")
    table, keys = _design(at, columns, likelihood.covariates), key_stream(whole(seed, "seed", 0), "simulate")
    with Runtime().active():
        prior = likelihood.prior
        drawn = by_name(
            prior.layout, np.asarray(to_values(prior, standard_normals(next(keys), prior.dimension, 1)))[:, 0]
        )
        variables = drawn if truth is None else _checked_truth(truth, prior)
        table[:, channels] = _draw(next(keys), likelihood, dict(variables), table)
    if count := np.isinf(table[:, channels]).any(axis=1).sum():
        announce([f"simulate: {count} rows are infinite, as the model has run away. Drop them or draw again."])
    frame = pd.DataFrame(table, columns=list(columns))
    frame.attrs["truth"] = {name: value.tolist() for name, value in variables.items()}
    return frame


@jax.jit
def _draw(key: Any, likelihood: Likelihood, variables: Variables, rows: Array) -> Array:
    def of_row(keys: Array, row: Array) -> Array:
        p = likelihood.parameters(variables, row)
        return jnp.stack([channel.simulate(keys[i], p, row[0]) for i, channel in enumerate(likelihood.channels)])

    return jax.vmap(of_row)(jax.random.split(key, (len(rows), len(likelihood.channels))), rows)


def _design(at: Any, columns: tuple[str, ...], covariates: tuple[str, ...]) -> np.ndarray:
    """Return a table that holds the times and covariates, and no readings yet."""
    is_table = isinstance(at, Mapping) or hasattr(at, "columns")
    sheet = open_sheet(at if is_table else {columns[0]: at}, columns[0])
    table = np.full((len(sheet.rows), len(columns)), np.nan)
    for name in (columns[0], *covariates):
        if (position := sheet.find(name)) is None:
            raise JaxrelError(f"simulate: `at` has no column {name!r}. Give a dict of the time and each covariate.")
        table[:, columns.index(name)] = read_numbers(sheet, [position])[:, 0]
    if not len(table) or np.isnan(table[:, 0]).any():
        raise JaxrelError("simulate: `at` lacks a time. Give one for every row.")
    return table


def _checked_truth(truth: Mapping[str, Any], prior: PriorMap) -> dict[str, np.ndarray]:
    lengths, checked = dict(prior.layout), {}
    for name in truth.keys() - lengths.keys():
        raise JaxrelError(f"simulate: truth names {name!r}, which is no variable. {suggest(name, lengths)}")
    for name, length in lengths.items():
        try:
            checked[name] = np.array(truth.get(name), dtype=float).reshape(() if length is None else length)
        except (TypeError, ValueError):
            checked[name] = np.array(np.nan)
        if not np.isfinite(checked[name]).all():
            raise JaxrelError(f"simulate: truth has no usable {name!r}. Give {length or 1} finite number(s) for it.")
    return checked
