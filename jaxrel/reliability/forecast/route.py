"""The segments of a forecast, and the margins that particles meet along them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.errors import JaxrelError, number, suggest
from jaxrel.model.dynamics import Dynamics
from jaxrel.model.likelihood import Variables
from jaxrel.model.limit_state import LimitState
from jaxrel.model.noise import Noise, fresh_noise, quick_key
from jaxrel.model.repair_log import entries_of, snapped
from jaxrel.model.segments import Inputs, Segments, lay_out
from jaxrel.model.walk import walk
from jaxrel.priors.layout import split
from jaxrel.reliability.question import Question
from jaxrel.runtime import Key
from jaxrel.tables.readings import followed_by

TIME, MARK, CHECK = range(3)  # the columns of a stop: its time, its row in the result, whether a failure there lasts


class Route(NamedTuple):
    segments: Segments  # padded; each is numbered by the steps before it
    used: int
    marks: Any  # only its length matters: the rows of the result, padded

    @property
    def steps(self) -> int:
        return int(self.segments.steps[: self.used].sum())


def future_inputs(question: Question) -> Inputs:
    """Return the covariates of the readings, followed by those given for the forecast."""
    dynamics, model, given = question.dynamics, question.model, question.covariates
    if model is None:
        return Inputs(np.zeros(0), np.zeros((0, 0)))
    readings = question.posterior.data if question.posterior else model.read(None)
    if given is None:
        return dynamics.inputs(readings)
    if isinstance(given, Mapping) and model.time not in given:
        for name in given.keys() - set(dynamics.motion.inputs):
            raise JaxrelError(f"covariates: the process does not use {name!r}. {suggest(name, dynamics.motion.inputs)}")
        place = f"covariates: without a column {model.time!r}, the value of"
        # Not through the reader, whose codes for a missing value are about files.
        row = [number(given[name], f"{place} {name}") if name in given else np.nan for name in dynamics.covariates]
        held = dynamics.inputs(readings)
        return Inputs.of_rows(np.append(held.times, question.present), np.vstack([held.values, row]))
    future = model.read(given)
    if future.times.min(initial=np.inf) < question.present:
        raise JaxrelError(f"covariates: {future.places[0]} is before {question.present:g}. Give only future ones.")
    for time, name in entries_of(model, future):
        raise JaxrelError(
            f"covariates: the table marks {name!r} at {time:g}, but a forecast takes its repairs from the readings. "
            "To try one that has not been made, use plan(repair_at=)."
        )
    return dynamics.inputs(followed_by(readings, future))


def plan_segments(question: Question, marks: np.ndarray, checks: np.ndarray) -> Segments:
    """Return the segments from the present through the sorted marks and the checks."""
    dynamics, now, inputs = question.dynamics, question.present, future_inputs(question)
    changes = np.append(inputs.times, question.repair_times)
    ends = np.unique(np.concatenate([marks, checks, changes[(changes > now) & (changes < marks[-1])]]))
    rows = np.where(np.isin(ends, marks), np.searchsorted(marks, ends), len(marks))
    stops = np.stack([ends, rows, np.isin(ends, checks)], 1)
    segments = lay_out(now, snapped(ends, question.repair_times), dynamics.motion.process.max_step, inputs, stops)
    for name in dynamics.motion.inputs:
        for time in segments.time[(segments.steps > 0) & np.isnan(segments.inputs[:, dynamics.covariates.index(name)])][
            :1
        ]:
            raise JaxrelError(
                f"The forecast needs the covariate {name!r} from {time:g} on. Give covariates={{{name!r}: value}}, "
                "or a table of it over time."
            )
    return segments._replace(number=np.cumsum(segments.steps) - segments.steps)


def lasting_checks(question: Question, marks: np.ndarray) -> np.ndarray:
    """Return the times at which a failure counts for all later ones: those of a first passage, or inside a span."""
    inside = question.limit_state.checks
    return question.checks(marks) if question.passage or inside is None else inside[inside < marks[-1]]


def plan_route(question: Question, marks: np.ndarray) -> Route:
    segments = plan_segments(question, marks, lasting_checks(question, marks))
    padded, count = next(segments.windows(max(1024, 1 << len(segments.dt).bit_length())))
    return Route(padded, count, np.zeros(max(8, 1 << len(marks).bit_length())))


def opened(dynamics: Dynamics, u: Array, states: Array) -> tuple[Variables, Variables]:
    variables = dynamics.prior.of_particles(u)
    return variables, split(dynamics.motion.state, states)


def margins_at(limit_state: LimitState, variables: Variables, state: Variables, t: Array, count: int) -> Array:
    return jax.vmap(limit_state.margin, in_axes=(-1, None), axis_size=count)(variables | state, t)


def margins_along(
    dynamics: Dynamics, limit_state: LimitState, route: Route, u: Array, states: Array, noise: Noise
) -> tuple[Array, Variables]:
    """Return the margin at each mark, which is the lowest so far if there are checks, and the last values."""
    (variables, state), count = opened(dynamics, u, states), u.shape[1]

    def visit(findings: tuple[Array, Array], _: Array, segment: Segments, state: Variables) -> tuple[Array, Array]:
        table, lowest = findings
        g = jnp.minimum(lowest, margins_at(limit_state, variables, state, segment.stop[TIME], count))
        return table.at[segment.stop[MARK].astype(int)].set(g), jnp.where(segment.stop[CHECK] > 0, g, lowest)

    start = jnp.zeros((len(route.marks), count)), jnp.full(count, jnp.inf)
    state, (table, _) = walk(dynamics, variables, state, route.segments, route.used, noise, visit, start)
    return table, variables | state


@kernel()
def random_margins(
    dynamics: Dynamics, limit_state: LimitState, route: Route, u: Array, states: Array, key: Key
) -> tuple[Array, list[Array]]:
    """Return the margins under fresh noise, and those of each part of a system at the end."""
    noise = fresh_noise(quick_key(key), dynamics.motion.noise_size, u.shape[1])
    table, last = margins_along(dynamics, limit_state, route, u, states, noise)
    end = route.segments.stop[route.used - 1, TIME]
    return table, jax.vmap(limit_state.of_parts, in_axes=(-1, None), axis_size=u.shape[1])(last, end)
