"""A filter for each of many parameter sets.

Each filter's random numbers follow from its parameters. So its estimate of the likelihood is a fixed
function of them that can be worked out again, and new parameters get new random numbers. Sampling
with that function is the pseudo-marginal method, which is exact however noisy the estimate is.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.filtering.filter import Belief, Filter, Record, follow
from jaxrel.model.likelihood import Variables
from jaxrel.model.noise import quick_key
from jaxrel.model.segments import Segments
from jaxrel.priors.layout import Layout, split
from jaxrel.runtime import Key


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bank:
    """`u` has a column for each filter, and the arrays of their beliefs have a row for each."""

    method: Filter
    fixed: Layout = field(metadata={"static": True})

    @kernel()
    def begin(self, key: Key, u: Array) -> Belief:
        return jax.vmap(lambda point: self.method.begin(_own_key(key, point, 0), split(self.fixed, point)), 1)(u)

    @kernel()
    def follow(
        self, key: Key, u: Array, beliefs: Belief, segments: Segments, count: int | Array
    ) -> tuple[Belief, Record]:
        def of_one(point: Array, belief: Belief) -> tuple[Belief, Record]:
            return follow(self.method, _own_key(key, point, 1), split(self.fixed, point), belief, segments, count)

        return jax.vmap(of_one, (1, 0))(u, beliefs)

    @kernel("each")
    def draw(self, key: Key, u: Array, beliefs: Belief, each: int) -> tuple[Variables, Variables]:
        """Draw some particles from each filter, side by side."""
        drawn = jax.vmap(lambda own, belief: self.method.draw(own, belief, each), out_axes=-2)
        parts, state = drawn(jax.random.split(key, u.shape[1]), beliefs)
        parts, state = jax.tree.map(lambda part: part.reshape(*part.shape[:-2], -1), (parts, state))
        return parts | split(self.fixed, jnp.repeat(u, each, axis=1)), state


def _own_key(key: Key, point: Array, purpose: int) -> Array:
    bits = jax.lax.bitcast_convert_type(point.astype(jnp.float32), jnp.uint32)
    mixed = jnp.sum(bits * (2 * jnp.arange(len(bits), dtype=jnp.uint32) + 1), dtype=jnp.uint32)
    return jax.random.fold_in(jax.random.fold_in(quick_key(key), mixed), purpose)
