"""Draws as Stan, PyMC and NumPyro hand them out."""

import collections
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrel.errors import JaxrelError

PLACE = "from_samples"
_FEWEST = 20
_ENTRY = re.compile(r"(.+?)(?:\[([\d, ]+)\]|\.([\d.]+))")  # theta[1,2], and Stan's theta.1.2
_CHAIN, _NUMBERING = ("chain", "chain__", ".chain"), ("draw", "iteration", ".draw", ".iteration", "Unnamed: 0")


class Draws(NamedTuple):
    values: dict[str, np.ndarray]  # with the draws along the first axis, chain after chain
    chains: int = 1
    divergences: int = 0
    order: np.ndarray | slice = slice(None)  # of the rows as they were given


def read_draws(samples: Any) -> Draws:
    if hasattr(samples, "posterior") and hasattr(samples.posterior, "data_vars"):
        diverging = getattr(getattr(samples, "sample_stats", None), "diverging", 0)
        draws = _from_xarray(samples.posterior)._replace(divergences=int(np.sum(diverging)))
    elif hasattr(samples, "data_vars"):
        draws = _from_xarray(samples)
    elif hasattr(samples, "columns") and hasattr(samples, "reset_index"):
        draws = _from_frame(samples.reset_index(drop="chain" not in samples.index.names))
    elif isinstance(samples, Mapping):
        draws = Draws({str(name): _numbers(name, values) for name, values in samples.items()})
    else:
        raise JaxrelError(
            f"{PLACE}: the samples are a {type(samples).__name__}. Give a dict of arrays, such as "
            "mcmc.get_samples(), a DataFrame or ArviZ data."
        )
    counts = {name: len(values) for name, values in draws.values.items()}
    if not counts:
        raise JaxrelError(f"{PLACE}: the samples hold no variable. Give some.")
    fewest, most = min(counts, key=counts.__getitem__), max(counts, key=counts.__getitem__)
    if counts[fewest] < max(counts[most], _FEWEST):
        wanted = f"{most} has {counts[most]}" if counts[most] > counts[fewest] else f"{_FEWEST} are the least"
        raise JaxrelError(
            f"{PLACE}: {fewest} has {counts[fewest]} draws, and {wanted}. Put the draws along each array's first "
            "axis, chain after chain, or give ArviZ data."
        )
    return draws


def _numbers(name: object, given: Any) -> np.ndarray:
    try:
        values = np.atleast_1d(given)
        values = values if values.dtype.kind in "biu" else values.astype(float)
    except (TypeError, ValueError):
        raise JaxrelError(f"{PLACE}: {name} holds more than numbers. Leave it out.") from None
    for place in np.argwhere(~np.isfinite(values))[:1]:
        raise JaxrelError(f"{PLACE}: {name} is {values[tuple(place)]} in draw {place[0]}. Mend it, or leave it out.")
    return values


def _from_xarray(dataset: Any) -> Draws:
    if not {"chain", "draw"} <= set(dataset.sizes):
        raise JaxrelError(f"{PLACE}: the ArviZ data have no posterior with the dimensions chain and draw. Give one.")
    arrays = {name: dataset[name].transpose("chain", "draw", ...).to_numpy() for name in dataset.data_vars}
    values = {str(name): _numbers(name, array.reshape(-1, *array.shape[2:])) for name, array in arrays.items()}
    return Draws(values, dataset.sizes["chain"])


def _from_frame(frame: Any) -> Draws:
    for name in frame.columns[frame.columns.duplicated()][:1]:
        raise JaxrelError(f"{PLACE}: there are two columns {name!r}. Keep one.")
    chain = next((frame[name].to_numpy() for name in _CHAIN if name in frame), np.zeros(len(frame)))
    order, lengths = np.argsort(chain, kind="stable"), np.unique(chain, return_counts=True)[1]
    entries = collections.defaultdict[str, dict[tuple[int, ...], np.ndarray]](dict)
    for column in frame.columns:
        if column not in (*_CHAIN, *_NUMBERING) and not str(column).endswith("__"):
            found = _ENTRY.fullmatch(str(column))
            index = tuple(map(int, re.findall(r"\d+", found[2] or found[3]))) if found else ()
            entries[found[1] if found else str(column)][index] = _numbers(column, frame[column].to_numpy())[order]
    divergences = int(frame["divergent__"].sum()) if "divergent__" in frame else 0
    chains = len(lengths) if len(set(lengths)) == 1 else 1
    return Draws({name: _stacked(name, parts) for name, parts in entries.items()}, chains, divergences, order)


def _stacked(name: str, parts: Mapping[tuple[int, ...], np.ndarray]) -> np.ndarray:
    """Stan counts entries from 1, and the others from 0."""
    indices = sorted(parts)
    if len({len(index) for index in indices}) == 1:
        first = min(1, *indices[0]) if indices[0] else 0
        shape = tuple(max(along) + 1 - first for along in zip(*indices, strict=True))
        if math.prod(shape) == len(indices):
            stacked = np.stack([parts[index] for index in indices], axis=1)
            return stacked.reshape(len(stacked), *shape)
    raise JaxrelError(f"{PLACE}: the columns of {name} do not fill an array. Give all of its entries, or rename them.")
