"""The parts of an asset's result that only a fleet works out. Their layout is that of `jaxrel.posterior.entries`."""

import math
from typing import Any

import numpy as np

from jaxrel.errors import CodedWarning
from jaxrel.posterior.entries import LEVELS, life, parameter, risk
from jaxrel.priors.layout import Layout, split_last

__all__ = ["life", "moments", "parameters", "risk", "too_early", "unanswered"]

_LEVELS = np.array(list(LEVELS.values()))


def parameters(layout: Layout, values: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    values, weights = values[:, weights > 0], weights[weights > 0] / weights.sum()
    mean = np.einsum("in,n->i", values, weights)
    sd = np.sqrt(np.einsum("in,n->i", (values - mean[:, None]) ** 2, weights))
    orders = np.argsort(values, axis=1)
    quantiles = [row[o[np.searchsorted(np.cumsum(weights[o]), _LEVELS)]] for row, o in zip(values, orders, strict=True)]
    table = np.column_stack([mean, sd, np.reshape(quantiles, (len(values), len(LEVELS)))])
    return {name: parameter(*part) for name, part in split_last(layout, table).items()}


def moments(u: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the mean as the first row, and the covariance below it."""
    u, weights = np.asarray(u, np.float64)[:, weights > 0], weights[weights > 0] / weights.sum()
    mean = np.einsum("in,n->i", u, weights)
    return np.vstack([mean, np.einsum("in,jn->ij", (u - mean[:, None]) * weights, u - mean[:, None])])


def unanswered(time: float) -> dict[str, Any]:
    return risk(time, math.nan, math.nan, math.nan, "none", converged=False, reliable=False)


def too_early(name: str, time: float, earliest: float) -> CodedWarning:
    return CodedWarning(
        "time-too-early",
        f"Limit state {name!r}: there is no pf at {time:g}, as this asset's forecast begins at {earliest:g}. "
        "Give later times, or times ahead of each asset's last reading.",
    )
