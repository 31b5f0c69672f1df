"""A model with a process, for compiled code. Methods in the singular see one particle."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.model.likelihood import Likelihood, Variables
from jaxrel.model.linearity import Degree, degree
from jaxrel.model.process import Process, hooks_of
from jaxrel.model.repair_log import RepairLog, first_name
from jaxrel.model.segments import Inputs, Segments, lay_out
from jaxrel.priors.layout import Layout, blank
from jaxrel.priors.parameters import Parameters
from jaxrel.priors.prior import PriorMap
from jaxrel.tables.readings import Readings, kernel_rows, take_rows


@dataclass(frozen=True)
class Motion:
    """A process, and what a trial run showed of it.

    Attributes:
        state: The layout of the state.
        scope: The layout of the variables and the state together, as `p` and a posterior show them.
        inputs: The covariates that `step` uses.
        told: The names in the prior that the process or a channel uses.
        lasting: The variables that readings tell of and that stay what they are.
        initial: The variables that are only the first value of a state of the same name.
    """

    process: Process = field(compare=False)  # known to compiled code by the digest, so that a like one reuses it
    noise_size: int
    state: Layout
    scope: Layout
    inputs: tuple[str, ...]
    told: frozenset[str]
    lasting: tuple[str, ...] = ()
    initial: tuple[str, ...] = ()

    def sorted(self, prior: PriorMap, log: RepairLog | None = None) -> "Motion":
        """Sort the prior's variables by their role. A fresh draw lasts if readings tell of its variable."""
        states, told = dict(self.state).keys(), set(self.told)
        ties = log.ties if log else ()
        linked = [{*prior.correlated}, *({link.name, *link.parents} for link in prior.links if link.parents)]
        for _ in range(len(ties) + len(linked) + 1):  # one may bring in another
            told.update(*(tie - states for tie in ties if tie & (told | states)))
            told.update(*(group for group in linked if group & told))
        names = [name for name, _ in prior.layout if (first_name(name) if log else name) in told]
        # A restart goes back to a first value that it does not redraw, which a filter must then keep.
        restarts = [repair.redraw for repair in (log.repairs if log else ()) if repair.restart]
        once = [name for name in names if name in states and all(name in redrawn for redrawn in restarts)]
        initial = tuple(name for name in once if not any(name in group for group in linked))
        return replace(self, lasting=tuple(name for name in names if name not in initial), initial=initial)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dynamics(Likelihood):
    """A likelihood whose `variables` include a state, and the steps of that state."""

    motion: Motion = field(metadata={"static": True})

    @property
    def state(self) -> Layout:
        return self.motion.state

    @property
    def scope(self) -> Layout:
        return self.motion.scope

    def repaired(self, prior: PriorMap, log: RepairLog | None) -> Self:
        return replace(self, prior=prior, repairs=log, motion=self.motion.sorted(prior, log))

    def variables(self, parts: Mapping[str, Any]) -> Variables:
        """Map standard normals, by name, to the variables. Those left out are taken as 0."""
        return self.prior.variables(blank(self.prior.layout) | dict(parts))

    def start(self, variables: Variables) -> Variables:
        return self._floats(self.motion.process.start(self.prior.parameters(variables)))

    def prepare(self, variables: Variables, dt: Array) -> Any:
        """Return what all steps of this length share. A repair may change that, so there is one for each life."""
        if self.repairs is None:
            return self._prepare_at(variables, dt, -jnp.inf)
        return jax.vmap(lambda t: self._prepare_at(variables, dt, t))(jnp.append(-jnp.inf, self.repairs.times))

    def step(
        self, variables: Variables, state: Variables, segment: Segments, k: int | Array, noise: Array, prepared: object
    ) -> Variables:
        """Return the state after the segment's step number `k`. What is not `prepared` is worked out."""
        p, t = self.leaving(variables, state, segment, k)
        if prepared is None:
            prepared = self._prepare_at(variables, segment.dt, segment.time)
        elif self.repairs is not None:
            life = jnp.max((segment.time >= self.repairs.times) * jnp.arange(1, len(self.repairs.times) + 1))
            prepared = jax.tree.map(lambda part: part[life], prepared)
        return self._floats(hooks_of(self.motion.process).advance(p, t, segment.dt, noise.astype(float), prepared))

    def leaving(
        self, variables: Variables, state: Variables, segment: Segments, k: int | Array
    ) -> tuple[Parameters, Array]:
        """Return the `p` and the `t` of the segment's step number `k`. The first makes a repair at its start."""
        if self.repairs is None:
            return self._holding(variables, state, segment.inputs), segment.time + k * segment.dt
        variables, state = self.repairs.at(variables, state, self.prior.constants, segment.time, arrived=k == 0)
        return self._holding(variables, state, segment.inputs), self.repairs.clock(segment.time) + k * segment.dt

    def path(self, variables: Variables, state: Variables, steps: Segments, noise: Array) -> Variables:
        """Return the state before and after each of the segments, which have one step and one row of noise each."""

        def advance(state: Variables, step: tuple[Segments, Array]) -> tuple[Variables, Variables]:
            return self.step(variables, state, step[0], 0, step[1], None), state

        last, earlier = jax.lax.scan(advance, state, (steps, noise.reshape(len(steps.dt), self.motion.noise_size)))
        return {name: jnp.concatenate([earlier[name], last[name][None]]) for name in last}

    def _prepare_at(self, variables: Variables, dt: Array, t: ArrayLike) -> Any:
        state = blank(self.motion.state)
        if self.repairs is not None:
            variables = self.repairs.at(variables, state, self.prior.constants, t)[0]
        return hooks_of(self.motion.process).prepare(
            self._holding(variables, state, np.zeros(len(self.covariates))), dt
        )

    def _holding(self, variables: Variables, state: Variables, inputs: Any) -> Parameters:
        return self.prior.parameters(state, variables, covariates=dict(zip(self.covariates, inputs, strict=True)))

    def shares_preparation(self, varying: tuple[str, ...]) -> bool:
        """Tell whether particles that differ in these variables can do with one preparation."""
        parts = {name: part for name, part in blank(self.prior.layout).items() if name in varying}
        return degree(lambda parts: self.prepare(self.variables(parts), jnp.ones(())), parts) == Degree.CONSTANT

    def travel(
        self,
        segments: Segments,
        count: int | Array,
        prepare: Callable[[Array], Any],
        cross: Callable[..., Any],
        carried: Any,
    ) -> Any:
        """Call `cross(carried, index, segment, prepared)` for each segment. Only a new step is prepared anew."""

        def visit(index: Array, loop: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
            (carried, prepared, last_dt), segment = loop, jax.tree.map(lambda part: part[index], segments)
            if jax.tree.leaves(prepared):
                changed = (segment.steps > 0) & (segment.dt != last_dt)
                prepared = jax.lax.cond(changed, prepare, lambda _: prepared, segment.dt)
                last_dt = jnp.where(changed, segment.dt, last_dt)
            return cross(carried, index, segment, prepared), prepared, last_dt

        nothing = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), jax.eval_shape(prepare, segments.dt[0]))
        return jax.lax.fori_loop(0, count, visit, (carried, nothing, jnp.zeros(())))[0]

    def inputs(self, readings: Readings) -> Inputs:
        return Inputs.of_rows(readings.times, readings.table[:, 1 + len(self.channels) :])

    def segments(self, readings: Readings, start_time: float, first: int = 0) -> Segments:
        """Return a segment to each row of readings from `first` on."""
        start = readings.times[first - 1] if first else start_time
        held = self.inputs(take_rows(readings, slice(np.searchsorted(readings.times, start), None)))
        segments = lay_out(
            start, readings.times[first:], self.motion.process.max_step, held, kernel_rows(readings)[first:]
        )
        return segments._replace(number=segments.number + first)

    def _floats(self, state: Mapping[str, Any]) -> Variables:
        shapes = blank(self.motion.state)
        return {name: jnp.asarray(state[name], float).reshape(zero.shape) for name, zero in shapes.items()}
