"""One filter's kernels."""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.drivers import Value
from jaxrel.filtering.filter import WINDOW, Belief, Filter, Record, follow, scores_of
from jaxrel.model.dynamics import Dynamics
from jaxrel.model.likelihood import Variables
from jaxrel.model.noise import quick_key
from jaxrel.model.segments import Segments
from jaxrel.priors.layout import join, split
from jaxrel.runtime import Key


@kernel()
def begin(method: Filter, key: Array) -> Belief:
    return method.begin(key, {})


def run(method: Filter, key: Key, belief: Belief, segments: Segments) -> Iterator[tuple[Belief, Record]]:
    """Yield the belief after each window of rows, and the records of those rows."""
    for window, count in segments.windows(WINDOW):
        belief, records, _ = advance(method, key, belief, window, count)
        yield belief, Record(*(np.asarray(part, np.float64)[:count] for part in records))


@kernel()
def advance(method: Filter, key: Key, belief: Belief, segments: Segments, count: Value) -> tuple[Belief, Record, Array]:
    """Take `count` rows. Also return their readings' normal scores."""
    belief, records = follow(method, quick_key(key), {}, belief, segments, count)
    return belief, records, scores_of(*records[-3:])


@kernel("count")
def draw(method: Filter, key: Array, belief: Belief, count: int) -> tuple[Variables, Variables]:
    return method.draw(key, belief, count)


@kernel("count")
def as_particles(dynamics: Dynamics, key: Array, u: Variables, state: Variables, count: int) -> tuple[Array, Array]:
    """Return `u` and the state as columns. What no reading tells of is drawn with its prior's moments."""
    layout = dynamics.prior.layout
    untold = jax.random.normal(key, (dynamics.prior.dimension, count))
    u = split(layout, jax.nn.standardize(untold, axis=1, epsilon=0)) | u

    def flat(u: Variables, state: Variables) -> tuple[Array, Array]:
        return join(layout, u), join(dynamics.motion.state, state)

    return jax.vmap(flat, in_axes=-1, out_axes=-1, axis_size=count)(u, state)
