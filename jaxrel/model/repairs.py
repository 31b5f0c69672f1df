"""What a repair does to a structure."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import JaxrelError, suggest
from jaxrel.observe.channel import checked_function
from jaxrel.priors.parameters import Parameters, values_in
from jaxrel.priors.prior import PriorMap


class Repair:
    """A repair whose effect you define, passed in `Model(repairs=)` under the name of its column.

    Args:
        effect: `effect(p, t)` sees the structure just before the repair, and returns a dict of new values
            for some of its variables, constants or states.
        restart: Whether the clock starts again, so that functions get the time since the repair as `t`.
            A process then starts again too, but for the states that `effect` sets.
        redraw: Variables that are then drawn afresh from the prior.
    """

    def __init__(
        self, effect: Callable[[Any, Any], Mapping[str, Any]], *, restart: bool, redraw: Sequence[str] = ()
    ) -> None:
        if not isinstance(restart, bool):
            raise JaxrelError(f"Repair: restart is {restart!r}. Give True or False.")
        names = (redraw,) if isinstance(redraw, str) else tuple(redraw) if np.iterable(redraw) else (redraw,)
        if not all(isinstance(name, str) for name in names):
            raise JaxrelError(f"{type(self).__name__}: {redraw!r} are not names. Name each variable, as in 'a0'.")
        self._effect, self.restart = checked_function(effect, "Repair: effect"), restart
        self.redraw = tuple(dict.fromkeys(names))

    def __repr__(self) -> str:
        return f"Repair({getattr(self._effect, '__name__', 'effect')}, restart={self.restart}, redraw={self.redraw})"


class Replacement(Repair):
    """A new part: the clock and any process start again, and the named variables are drawn afresh from the prior.

    The others, such as the load, keep what the readings have told of them.
    """

    def __init__(self, *redraw: str) -> None:
        super().__init__(lambda p, t: {}, restart=True, redraw=redraw)

    def __repr__(self) -> str:
        return f"Replacement({', '.join(map(repr, self.redraw))})"


def values_after(repair: Repair, prior: PriorMap, values: Mapping[str, Array], t: Array, u: Array) -> dict[str, Array]:
    """Return one structure's values after the repair. What it redraws comes from the standard normals `u`."""
    return prior.redrawn({**values, **changes_by(repair, prior.parameters(values), t)}, repair.redraw, u)


def changes_by(repair: Repair, p: Parameters, t: Array) -> dict[str, Any]:
    given = repair._effect(p, t)
    if not isinstance(given, Mapping):
        raise JaxrelError(f"it returns a {type(given).__name__}. Return a dict, such as {{'a0': 0.5 * size}}.")
    changes = {}
    for name, value in given.items():
        if name not in values_in(p):
            raise JaxrelError(f"it sets {name!r}, which is not in the prior. {suggest(name, values_in(p))}")
        if name in repair.redraw:
            raise JaxrelError(f"it sets {name!r}, which is redrawn too. Do the one or the other.")
        shape = jnp.shape(values_in(p)[name])
        if jnp.shape(value) not in ((), shape):
            raise JaxrelError(f"it gives {name!r} the shape {jnp.shape(value)}. Keep its shape, {shape}.")
        changes[name] = jnp.broadcast_to(jnp.asarray(value, float), shape)
    return changes
