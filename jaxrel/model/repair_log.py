"""The repairs of one structure, for compiled code.

Each fresh draw of a variable is one more unknown of an ordinary prior, so no sampler need know of repairs.
A reading at the time of a repair was taken before it. A limit state at that time sees the repaired structure.

The state of a process is always stored as it arrived. A repair acts on it when it is looked at, at the repair's own
time, and in the step that leaves that time. So every way through time must stop at each repair.
"""

import functools
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.compiling.formulas import Formulas
from jaxrel.errors import JaxrelError
from jaxrel.model.declared import Declared, lowered
from jaxrel.model.process import STILL, Process, hooks_of
from jaxrel.model.repair_tracing import TracedRepair, try_repair
from jaxrel.model.repairs import Repair, changes_by
from jaxrel.model.tracing import Trace, try_out
from jaxrel.priors.layout import Layout, size
from jaxrel.priors.learned import LearnedMap
from jaxrel.priors.links import Link, renaming, with_links
from jaxrel.priors.parameters import Parameters
from jaxrel.priors.prior import Prior, PriorMap, entries_in, map_of, with_map
from jaxrel.tables.readings import Readings

Entries = tuple[tuple[float, str], ...]  # the time and the name of each repair, in order
Values = dict[str, Any]  # of one particle, by name


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RepairLog:
    """Slots for repairs, with the time of each.

    Attributes:
        times: They may be traced. Infinity marks a repair that is never made, and the others must rise.
        layout: Of the model's own variables and derived entries.
        derived: The latter, which follow whatever a repair changes.
        starting: The process alone, which compiled code knows by what its start does.
        state: The layout of the process's state.
        ties: Each value that a repair sets, with those that go into it.
    """

    times: np.ndarray
    start_time: float
    repairs: tuple[Repair, ...] = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})
    digest: str = field(metadata={"static": True})
    starting: tuple[Process, ...] = field(metadata={"static": True})
    state: Layout = field(metadata={"static": True})
    ties: tuple[frozenset[str], ...] = field(metadata={"static": True})
    derived: tuple[Link, ...] = field(metadata={"static": True})

    @property
    def process(self) -> Process:
        return self.starting[0]

    def values(self, variables: Mapping[str, Any], constants: Values, t: Array, before: bool = False) -> Values:
        """Return what `p` holds at a time, from one particle's variables and state.

        With `before`, a repair at that time is not yet made.
        """
        state = {name: variables[name] for name, _ in self.state}
        shown, repaired = self.at(variables, state, constants, t, before=before)
        return shown | (state if before else repaired)

    def at(
        self,
        variables: Mapping[str, Any],
        state: Values,
        constants: Values,
        t: ArrayLike,
        *,
        before: bool = False,
        arrived: ArrayLike = True,
    ) -> tuple[Values, Values]:
        """Return the variables and changed constants that hold at a time, and the state.

        A repair at that very time acts on the state if it has only just `arrived` there.
        """
        parameters = functools.partial(Parameters, layout=self.layout)
        current = shown = {name: variables[later_name(name, 0) if name in state else name] for name, _ in self.layout}
        for index, repair in enumerate(self.repairs):
            time, old = self.times[index], constants | current
            ever, due = time < jnp.inf, (t == time) & arrived
            clock = self.clock(jnp.where(ever, time, self.start_time), before=True)
            changes = changes_by(repair, parameters(state, _if_used(ever, old)), clock)
            new = {name: value for name, value in changes.items() if name not in state}
            new |= {name: variables[later_name(name, index + 1)] for name in repair.redraw}
            current = with_links(self.derived, current | _chosen(ever, new, old), constants)
            shown = _chosen(self._made(index, t, before), current, constants | shown)
            if state:
                begun = self.process.start(parameters(_if_used(due, constants | current))) if repair.restart else {}
                new = {**begun, **changes_by(repair, parameters(_if_used(due, old | state)), clock)}
                state = state | _chosen(due, self._admitted(new), state)
        return shown, state

    def _admitted(self, new: Values) -> Values:
        """Return the states among the values. One that the process cannot have becomes NaN."""
        states = {name: jnp.asarray(new[name], float) for name, _ in self.state if name in new}
        for name in states.keys() & hooks_of(self.process).possible.keys():
            states[name] = jnp.where(
                (states[name] == hooks_of(self.process).possible[name]).any(), states[name], jnp.nan
            )
        return states

    def clock(self, t: Array, before: bool = False) -> Any:
        """Return the time as the model's functions get it."""
        clock = t
        for index, repair in enumerate(self.repairs):
            if repair.restart:
                clock = jnp.where(self._made(index, t, before), t - self.times[index] + self.start_time, clock)
        return clock

    def draws(self) -> list[tuple[str, ArrayLike]]:
        """Return the name of each fresh draw, and the time of its repair."""
        slots = enumerate(self.repairs)
        return [(later_name(name, index + 1), self.times[index]) for index, repair in slots for name in repair.redraw]

    def _made(self, index: int, t: ArrayLike, before: bool) -> Any:
        return t > self.times[index] if before else t >= self.times[index]


def _chosen(condition: Array, new: Values, old: Values) -> Values:
    return {name: jnp.where(condition, value, old[name]) for name, value in new.items()}


def _if_used(condition: Array, values: Values) -> Values:
    """Cut off the inputs of a result that will be thrown away, or a NaN in it would spoil their gradients."""
    return {name: jnp.where(condition, value, 1.0) for name, value in values.items()}


def snapped(times: np.ndarray, repairs: Iterable[float]) -> np.ndarray:
    """Move each time that the working precision cannot tell from a repair's to it, or that would be made twice."""
    precision = jnp.result_type(float)
    for time in repairs:
        times = np.where(times.astype(precision) == precision.type(time), time, times)
    return times


def check_apart(times: np.ndarray, entries: Entries) -> None:
    """Refuse rows whose order around a repair is lost in the working precision."""
    for time in times[snapped(times, [made for made, _ in entries]) != times][:1] if entries else ():
        raise JaxrelError(
            f"The time {time:.15g} is too close to that of a repair for float32 to tell which came first. "
            "Move them further apart, or use precision='float64'."
        )


def entries_of(model: Declared, readings: Readings) -> Entries:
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


def bind_repairs(model: Declared, entries: Entries) -> tuple[Prior, RepairLog | None]:
    """Return the prior with a further variable for each fresh draw, and the log that says when each holds."""
    if not entries:
        return model.prior, None
    if isinstance(learned := map_of(model.prior), LearnedMap) and size(learned.tied) > 1:
        # The fresh draws' prior is built from marginals and correlations, which would change a learned joint law.
        raise JaxrelError(
            "A repair cannot go with a prior that was learned for several variables. Use the model's own."
        )
    times, names = zip(*entries, strict=True)
    process = model.process or STILL

    def tried() -> tuple[list[TracedRepair], Trace, str]:
        traced = [try_repair(name, model) for name in dict.fromkeys(names)]
        start = try_out(lambda p: dict(process.start(p)), "Process: start", map_of(model.prior), 0)
        return traced, start, "".join(trace.digest for trace in traced) + start.digest

    traced, start, digest = tried()
    made = [model.repairs[name] for name in names]
    likeness = map(names.index, names) if all(trace.complete for trace in traced) else made
    repairs = Formulas.of(made, likeness, digest, lambda: tried()[2])
    states = [(name, possible.tobytes()) for name, possible in hooks_of(process).possible.items()]
    starting = Formulas.of([process], states if start.complete else [process], digest, lambda: tried()[2])
    changes = [change for trace in traced for change in trace.sources.items()]
    fixed = model.prior.constants.keys() - {name for name, _ in (*changes, *lowered(model).state)}
    ties = tuple(frozenset({name, *sources} - fixed) for name, sources in changes)
    layout, state = map_of(model.prior).shown, lowered(model).state
    log = RepairLog(
        np.array(times), model.start_time, repairs, layout, digest, starting, state, ties, map_of(model.prior).derived
    )
    firsts = tuple(name for name, _ in state if name in model.prior.variables)
    return _extended(model.prior, tuple(repair.redraw for repair in repairs), firsts), log


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _WithFirstValues(PriorMap):
    """A state hides the variable that is its first value. A restart needs that again, so it gets a second name."""

    firsts: tuple[str, ...] = field(metadata={"static": True})

    def variables(self, u: Any) -> dict[str, Array]:
        return with_first_values(super().variables(u), self.firsts)


def with_first_values(variables: Values, states: Iterable[str]) -> Values:
    return variables | {later_name(name, 0): variables[name] for name in states if name in variables}


@functools.lru_cache(maxsize=16)
def _extended(prior: Prior, redrawn: tuple[tuple[str, ...], ...], firsts: tuple[str, ...]) -> Prior:
    entries, correlation, latest = entries_in(prior), dict(prior.correlation), dict[str, str]()
    for count, names in enumerate(redrawn, start=1):
        entries |= {later_name(name, count): prior.variables[name] for name in names}
        latest |= {name: later_name(name, count) for name in names}
        for link in map_of(prior).links:  # each is drawn given its parents as they then are
            if link.name in names or (link.unknowns is None and link.parents & latest.keys()):
                latest[link.name] = later_name(link.name, count)
                entries.pop(latest[link.name], None)
                entries[latest[link.name]] = renaming(entries_in(prior)[link.name], dict(latest))
        for (first, second), value in prior.correlation.items():
            if first in names:
                correlation[later_name(first, count), later_name(second, count)] = value
    extended = Prior(correlation=correlation, **entries)
    return with_map(extended, _WithFirstValues.extending(map_of(extended), firsts=firsts)) if firsts else extended


def later_name(name: str, count: int) -> str:
    return f"{name}_after_repair_{count}"


def first_name(name: str) -> str:
    """Undo `later_name`, also at the start of a label such as "a0_after_repair_1.mean"."""
    return re.sub(r"_after_repair_\d+\b", "", name)
