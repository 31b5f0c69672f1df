"""A prediction that is worked out for all times in one pass."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.errors import JaxrelError
from jaxrel.model.jointly import ask_for_all_rows, of_all_rows
from jaxrel.observe.channel import checked_function
from jaxrel.priors.parameters import Parameters, covariates_in, used_in, with_values


class Trajectory:
    """A function of `(p, t)` that solves once for all the readings of a particle, in place of once for each.

    Args:
        solve: `solve(p, times)` gives the values at all times, with those along the first axis of each array.
            The times are sorted, and may repeat.
    """

    def __init__(self, solve: Callable[[Parameters, Array], ArrayLike]) -> None:
        self._solve = checked_function(solve, "Trajectory")
        self.__name__ = getattr(solve, "__name__", "solve")

    def __call__(self, p: Parameters, t: ArrayLike) -> Array:
        """Return the value at a time, or at each of several."""
        own = jnp.asarray(t, float)
        times, place = (own.ravel(), jnp.arange(own.size).reshape(own.shape)) if own.ndim else of_all_rows(own)
        # Rows that only pad a table have no time.
        times = jnp.where(jnp.isnan(times), jnp.nan_to_num(jnp.nanmax(times)), times)
        order = jnp.argsort(times)
        values = self._solved(p, times[order])
        for part in jax.tree.leaves(values):
            if jnp.shape(part)[:1] != times.shape:
                raise JaxrelError(
                    f"its Trajectory gives the shape {jnp.shape(part)} for {times.size} times. "
                    "Return the values at all of them, with the times along the first axis."
                )
        return jax.tree.map(lambda part: jnp.asarray(part)[jnp.argsort(order)[place]], values)

    def _solved(self, p: Parameters, times: Array) -> ArrayLike:
        if not isinstance(p, Parameters):
            return self._solve(p, times)
        values = self._solve(watched := with_values(p, {}, watched=False), times)
        used_in(p).update(used_in(watched))
        if not used_in(watched) & covariates_in(p).keys():  # or else each row has a solution of its own
            ask_for_all_rows(p)
        return values

    def __repr__(self) -> str:
        return f"Trajectory({self.__name__})"
