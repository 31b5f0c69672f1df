"""Maps for distributions that have a density but no usable inverse CDF.

The density is integrated once, in log space and from both ends, so each tail keeps its digits.
Compiled code then interpolates the table, which is fast, monotone and differentiable.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import JaxrelError
from jaxrel.priors.transform import Transform

LogDensity = Callable[[np.ndarray], np.ndarray]

_NODES = 4097
_DEPTH = 690.0  # how far the log density is followed down from its peak
_REACH = 100.0  # in asinh units: 14 sd for a Cauchy tail, the full depth for light ones


class Support(NamedTuple):
    """An interval, and its smooth map from the whole real line."""

    low: float = -math.inf
    high: float = math.inf

    @property
    def family(self) -> Callable[["_Table", Array], Array]:
        families = {(True, True): _between, (True, False): _above, (False, True): _below}
        return families.get((math.isfinite(self.low), math.isfinite(self.high)), _anywhere)


class _Table(NamedTuple):
    """Nodes of t(z), where the unbounded form of the variable is centre + scale · sinh(t)."""

    scores: Array
    nodes: Array
    slopes: Array
    frame: Array  # centre, scale, low, high


def tabulate(log_density: LogDensity, centre: float, scale: float, support: Support, place: str) -> Transform:
    """Build the map from the normalised log density of the variable's unbounded form."""
    from scipy.special import logsumexp, ndtri_exp

    def along(t: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = log_density(centre + scale * np.sinh(t)) + np.log(scale * np.cosh(t))
        return np.where(np.isfinite(values), values, -np.inf)

    nodes = _span(along)
    step, at_nodes = nodes[1] - nodes[0], along(nodes)
    points, weights = np.polynomial.legendre.leggauss(6)
    panels = logsumexp(along(nodes[:-1, None] + step * (points + 1) / 2), b=weights * step / 2, axis=1)
    masses = np.concatenate([[_beyond(at_nodes, step)], panels, [_beyond(at_nodes[::-1], step)]])
    total = logsumexp(masses)
    if not abs(total) < 1e-3:
        raise JaxrelError(
            f"{place}: its density integrates to {math.exp(total):.4g}, not 1, so it cannot be mapped. "
            "Use a proper, continuous distribution."
        )
    below = np.logaddexp.accumulate(masses)[:-1] - total
    above = np.logaddexp.accumulate(masses[::-1])[-2::-1] - total
    tail = ndtri_exp(np.minimum(below, above))
    scores = np.where(below < above, tail, -tail)
    log_slopes = -(scores**2) / 2 - math.log(2 * math.pi) / 2 - (at_nodes - total)
    table = (scores, nodes, _monotone(log_slopes, scores, step), np.array([centre, scale, *support]))
    return Transform(support.family, _Table(*table))  # type: ignore[arg-type]


def _span(along: LogDensity) -> np.ndarray:
    nodes = np.linspace(-_REACH, _REACH, _NODES)
    for _ in range(2):
        values = along(nodes)
        kept = np.flatnonzero(values >= values.max() - _DEPTH)
        first, last = max(kept[0] - 1, 0), min(kept[-1] + 1, _NODES - 1)
        inner = np.linspace(nodes[kept[0]], nodes[kept[-1]], _NODES)
        nodes = np.linspace(nodes[first], nodes[last], _NODES)
    return inner


def _beyond(log_density: np.ndarray, step: float) -> float:
    """Return the log mass before the first node, as if the density went on falling at the same rate."""
    rate = (log_density[1] - log_density[0]) / step
    return float(log_density[0] - math.log(max(rate, 1.0)))


def _monotone(log_slopes: np.ndarray, scores: np.ndarray, step: float) -> np.ndarray:
    """Limit slopes to three times the secant on either side, so that no cubic overshoots."""
    widths = np.diff(scores, prepend=scores[0], append=scores[-1])
    widest = np.maximum(np.maximum(widths[:-1], widths[1:]), 1e-30)
    return np.exp(np.minimum(log_slopes, np.log(3 * step / widest)))


def _anywhere(table: _Table, z: Array) -> Array:
    scores, nodes, slopes, frame = (jnp.asarray(part) for part in table)
    inside = jnp.clip(z, scores[0], scores[-1])
    left = jnp.clip(jnp.searchsorted(scores, inside) - 1, 0, _NODES - 2)
    width = jnp.maximum(scores[left + 1] - scores[left], 1e-30)
    s = (inside - scores[left]) / width
    rise, start, end = nodes[left + 1] - nodes[left], slopes[left] * width, slopes[left + 1] * width
    t = nodes[left] + s * (start + s * (3 * rise - 2 * start - end + s * (start + end - 2 * rise)))
    return frame[0] + frame[1] * jnp.sinh(t)


def _above(table: _Table, z: Array) -> Array:
    return table.frame[2] + jnp.exp(_anywhere(table, z))


def _below(table: _Table, z: Array) -> Array:
    return table.frame[3] - jnp.exp(-_anywhere(table, z))


def _between(table: _Table, z: Array) -> Array:
    y, low, high = _anywhere(table, z), table.frame[2], table.frame[3]
    return jnp.where(y < 0, low + (high - low) * jax.nn.sigmoid(y), high - (high - low) * jax.nn.sigmoid(-y))
