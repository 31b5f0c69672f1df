"""The repairs of one structure, for compiled code.

Each fresh draw of a variable is one more unknown of an ordinary prior, so no sampler need know of repairs.
A reading at the time of a repair was taken before it. A limit state at that time sees the repaired structure.
"""

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.errors import JaxrelError
from jaxrel.model.repairs import Repair, try_repair
from jaxrel.priors.learned import LearnedMap
from jaxrel.priors.prior import Layout, Prior, PriorMap, join
from jaxrel.tables.readings import Readings

if TYPE_CHECKING:
    from jaxrel.model.model import Model

Entries = tuple[tuple[float, str], ...]  # the time and the name of each repair, in order


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RepairLog:
    times: np.ndarray
    start_time: float
    repairs: tuple[Repair, ...] = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})  # of the model's own variables
    digest: str = field(metadata={"static": True})

    def values(self, variables: Mapping[str, Any], constants: Any, t: Any, before: bool = False) -> dict[str, Any]:
        """Return what `p` holds at a time, for one particle. With `before`, a repair at that time is not yet made."""
        current = shown = {name: variables[name] for name, _ in self.layout}
        for index, repair in enumerate(self.repairs):
            fresh = {name: variables[later_name(name, index + 1)] for name in repair.redraw}
            current = repair._applied(current, constants, self.clock(self.times[index], before=True), fresh)
            made, earlier = self._made(index, t, before), constants | shown
            shown = {name: jnp.where(made, value, earlier[name]) for name, value in current.items()}
        return shown

    def clock(self, t: Any, before: bool = False) -> Any:
        """Return the time as the model's functions get it."""
        clock = t
        for index, repair in enumerate(self.repairs):
            if repair.restart:
                clock = jnp.where(self._made(index, t, before), t - self.times[index] + self.start_time, clock)
        return clock

    def _made(self, index: int, t: Any, before: bool) -> Any:
        return t > self.times[index] if before else t >= self.times[index]


def entries_of(model: "Model", readings: Readings) -> Entries:
    """Return the repairs that the rows record. Rows that give one repair at one time mean the same one."""
    made: dict[float, str] = {}
    if not model.repairs:
        return ()
    read = ~np.isnan(readings.table[:, 1 : 1 + len(model.observe)]).all(axis=1)
    for name in model.repairs:
        marked = ~np.isnan(readings[name])
        for row in np.flatnonzero(marked):
            time = float(readings.times[row])
            if made.setdefault(time, name) != name:
                raise JaxrelError(
                    f"{readings.places[row]}: {name!r} and {made[time]!r} are both made at {time:g}, so their order "
                    "is unknown. Give the second a slightly later time."
                )
            for other in row + np.flatnonzero((read & ~marked & (readings.times == time))[row:])[:1]:
                raise JaxrelError(
                    f"{readings.places[other]}: this reading follows the repair at {time:g} ({readings.places[row]}), "
                    f"but has the same time. If it was taken before the repair, mark {name!r} in its row too. "
                    "If after, give it a slightly later time."
                )
    return tuple(sorted(made.items()))


def bind_repairs(model: "Model", entries: Entries) -> tuple[Prior, RepairLog | None]:
    """Return the prior with a further variable for each fresh draw, and the log that says when each holds."""
    if not entries:
        return model.prior, None
    if isinstance(learned := model.prior._map, LearnedMap) and sum(length or 1 for _, length in learned.tied) > 1:
        # The fresh draws' prior is built from marginals and correlations, which would change a learned joint law.
        raise JaxrelError(
            "A repair cannot go with a prior that was learned for several variables. Use the model's own."
        )
    times, names = zip(*entries, strict=True)
    repairs = tuple(model.repairs[name] for name in names)
    digest = "".join(try_repair(name, model.repairs[name], model.prior).digest for name in dict.fromkeys(names))
    log = RepairLog(np.array(times), model.start_time, repairs, model.prior._map.layout, digest)
    return _extended(model.prior, tuple(repair.redraw for repair in repairs)), log


@functools.lru_cache(maxsize=16)
def _extended(prior: Prior, redrawn: tuple[tuple[str, ...], ...]) -> Prior:
    entries, correlation = {**prior.variables, **prior.constants}, dict(prior.correlation)
    for count, names in enumerate(redrawn, start=1):
        entries |= {later_name(name, count): prior.variables[name] for name in names}
        for (first, second), value in prior.correlation.items():
            if first in names:
                correlation[later_name(first, count), later_name(second, count)] = value
    return Prior(correlation=correlation, **entries)


def later_name(name: str, count: int) -> str:
    return f"{name}_after_repair_{count}"


def first_name(name: str) -> str:
    """Undo `later_name`, also at the start of a label such as "a0_after_repair_1.mean"."""
    return re.sub(r"_after_repair_\d+\b", "", name)


@kernel()
def values_at(prior: PriorMap, log: RepairLog, u: Array, t: Any) -> Array:
    """Like `to_values`, for the model's own variables as they are at a time."""

    def of_particle(point: Array) -> Array:
        return join(log.layout, log.values(prior.variables(point), prior.constants, t))

    return jax.vmap(of_particle, in_axes=1, out_axes=1)(u)
