"""A limit state bound to a prior, for compiled code."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.errors import JaxrelError
from jaxrel.model.tracing import Parameters, accepts, try_out
from jaxrel.observe.channel import checked_function, one_number
from jaxrel.priors.prior import PriorMap


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LimitState:
    """The margin `g` of a structure, which has failed where g <= 0."""

    prior: PriorMap
    function: Callable[..., Any] = field(metadata={"static": True})
    timed: bool = field(metadata={"static": True})
    digest: str = field(metadata={"static": True})

    def of(self, variables: dict[str, Array], t: Array) -> Array:
        p = Parameters(variables, self.prior.constants)
        return one_number(self.function(p, t) if self.timed else self.function(p))

    def at_point(self, u: Array, t: Array) -> Array:
        return self.of(self.prior.variables(u), t)


def bind_limit_state(
    function: Any, place: str, prior: PriorMap, prefer_time: bool = True
) -> tuple[LimitState, tuple[str, ...]]:
    """Try out a function of `(p, t)` or of `p` alone, and return it bound, with any warnings."""
    checked_function(function, place)
    with_time, without = accepts(function, 2), accepts(function, 1)
    if not (with_time or without):
        raise JaxrelError(f"{place} cannot be called as g(p, t) or g(p). Give it those arguments.")
    timed = with_time and (prefer_time or not without)
    trace = try_out(lambda *arguments: one_number(function(*arguments)), place, prior, scalars=int(timed))
    return LimitState(prior, function, timed, trace.digest), trace.warnings


def has_failed(g: Any) -> Any:
    """Tell where the margin is used up. NaN counts as failed, which errs on the safe side."""
    return ~(g > 0)


@jax.jit
def margins(limit_state: LimitState, u: Array, t: Any) -> Array:
    """Return each particle's margin, at one time or at a time of its own."""
    return jax.vmap(limit_state.at_point, in_axes=(1, 0 if jnp.ndim(t) else None))(u, t)
