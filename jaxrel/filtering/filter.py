"""What every filter offers, and its run through a window of readings."""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.model.dynamics import Dynamics
from jaxrel.model.likelihood import Variables
from jaxrel.model.segments import Segments
from jaxrel.priors.layout import size

WINDOW = 64  # rows a call; fixed, so that no number of readings compiles a filter again

_RESOLVED = 2.5  # sd. Beyond, few particles are left to count, and the forecast's mean and sd take over

Belief = dict[str, Any]


class Record(NamedTuple):
    """What a row did. The last four judge it against the forecast, before it is used."""

    log_gain: Any
    ess: Any
    mean: Any  # of the variables and the state
    variance: Any
    nan_share: Any
    residual: Any  # for each channel, in sd of its noise
    residual_variance: Any
    balance: Any  # for each channel, the probability of a smaller reading less that of a larger one


class Filter(Protocol):
    @property
    def dynamics(self) -> Dynamics: ...

    @property
    def carried(self) -> tuple[str, ...]: ...

    @property
    def count(self) -> int:
        """The particles that it moves."""

    def begin(self, key: Array, fixed: Variables) -> Belief:
        """Return the belief at the start time."""

    def take(
        self, key: Array, fixed: Variables, belief: Belief, segment: Segments, prepared: object
    ) -> tuple[Belief, Record]:
        """Cross a segment, and take in the row of readings at its end."""

    def draw(self, key: Array, belief: Belief, count: int) -> tuple[Variables, Variables]:
        """Draw the carried standard normals and the state, from a belief that has no weights."""


def follow(
    method: Filter, key: Array, fixed: Variables, belief: Belief, segments: Segments, count: int | Array
) -> tuple[Belief, Record]:
    """Take `count` rows, and record each."""
    dynamics = method.dynamics
    shared = dynamics.shares_preparation(method.carried)

    def prepare(dt: Array) -> Any:
        return dynamics.prepare(dynamics.variables(fixed), dt) if shared else None

    def cross(
        carried: tuple[Belief, Record], index: Array, segment: Segments, prepared: object
    ) -> tuple[Belief, Record]:
        belief, record = method.take(key, fixed, carried[0], segment, prepared)
        return belief, jax.tree.map(lambda all_, one: all_.at[index].set(one), carried[1], record)

    scalar, moment, cells = (
        jnp.zeros((len(segments.dt), *shape))
        for shape in ((), (size(dynamics.motion.scope),), (len(dynamics.channels),))
    )
    blank = Record(scalar, scalar, moment, moment, scalar, cells, cells, cells)
    return dynamics.travel(segments, count, prepare, cross, (belief, blank))


def scores_of(residual: Array, residual_variance: Array, balance: Array) -> Array:
    """Return the normal score of each reading under its forecast; NaN for a channel that has none."""
    counted = math.sqrt(2) * jax.lax.erf_inv(jnp.minimum(jnp.abs(balance), 1))
    by_moments = jnp.abs(jnp.nan_to_num(residual / jnp.sqrt(1 + residual_variance)))
    return jnp.where(
        balance == 0, jnp.nan, jnp.sign(balance) * jnp.minimum(counted, jnp.maximum(by_moments, _RESOLVED))
    )


def holds_value(dynamics: Dynamics, row: Array) -> Array:
    """Tell for each channel whether the row holds a reading that is no mere bound."""
    channels, width = len(dynamics.channels), 1 + len(dynamics.channels) + len(dynamics.covariates)
    present = ~jnp.isnan(row[1 : 1 + channels])
    return present if len(row) == width else present & (row[width + 1 : width + 1 + channels] == 0)
