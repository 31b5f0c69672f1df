"""When each particle's simulated future first reaches a limit state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.dynamics import Dynamics
from jaxrel.model.legs import Legs
from jaxrel.model.likelihood import Variables
from jaxrel.model.limit_state import LimitState, has_failed
from jaxrel.model.noise import fresh_noise, quick_key
from jaxrel.model.walk import walk
from jaxrel.priors.prior import join
from jaxrel.reliability.forecast.route import CHECK, TIME, margins_at, opened, plan_legs
from jaxrel.reliability.question import Question
from jaxrel.runtime import Keys

_WINDOW = 256  # legs, after which the walk ends if no particle is left
_FINE_CHECKS = 1500


class Ends(NamedTuple):
    time: Any  # of the first failure
    by_nan: Any
    last_margin: Any
    last_check: Any


def simulate_lives(
    question: Question, u: np.ndarray, states: np.ndarray, keys: Keys, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each particle's life, and whether NaN ended it."""
    now, step = question.present, question.moving.motion.process.max_step
    if question.passage is not None:
        ends = _walk(question, u, states, next(keys), question.checks(now + offsets[-1:]))
        return ends.time - now, ends.by_nan
    if step is not None:
        offsets = np.union1d(offsets[offsets < step], np.append(np.arange(step, offsets[-1], step), offsets[-1]))
    # The unit of time is the user's, so a first walk finds where the checks must be dense.
    ends = _walk(question, u, states, next(keys), now + np.append(0, offsets))
    lives = ends.time[(ends.time > now) & (ends.time < np.inf)] - now
    if lives.size:
        early, late = np.quantile(lives, [0.001, 0.999])
        fine = np.geomspace(max(early / 4, late / 1e4), min(1.5 * late, offsets[-1]), _FINE_CHECKS)
        finer = fine if step is None else fine[np.gradient(fine) < step / 2]
        ends = _walk(question, u, states, next(keys), now + np.union1d(np.append(0, offsets), finer))
    return ends.time - now, ends.by_nan


def _walk(question: Question, u: np.ndarray, states: Any, key: np.ndarray, checks: np.ndarray) -> Ends:
    count, between = u.shape[1], question.passage is None
    ends = Ends(np.full(count, np.inf), np.zeros(count, bool), np.full(count, np.nan), np.array(question.present))
    for legs, used in plan_legs(question, checks[-1:], checks).windows(_WINDOW):
        states, ends = _first_failures(question.moving, question.limit_state, legs, used, u, states, key, ends, between)
        if np.all(np.asarray(ends.time) < np.inf):
            break
    # The present itself may have been rounded to float32.
    time = np.asarray(ends.time)
    return ends._replace(
        time=np.where(time <= time.dtype.type(question.present), question.present, time.astype(np.float64)),
        by_nan=np.asarray(ends.by_nan),
    )


@jax.jit
def _first_failures(
    dynamics: Dynamics,
    limit_state: LimitState,
    legs: Legs,
    count: Any,
    u: Array,
    states: Array,
    key: Any,
    ends: Ends,
    between: Any,
) -> tuple[Array, Ends]:
    """If failure may come `between` two checks, it is placed where a straight line through their margins is 0."""
    variables, state = opened(dynamics, u, states)

    def visit(ends: Ends, _: Array, leg: Legs, state: Variables) -> Ends:
        t = leg.stop[TIME]
        g = margins_at(limit_state, variables, state, t, u.shape[1])
        fails, share = has_failed(g) & (ends.time == jnp.inf), g / (g - ends.last_margin)
        crossing = t - jnp.where(between & (share < 1), share, 0) * (t - ends.last_check)
        later = Ends(jnp.where(fails, crossing, ends.time), ends.by_nan | (fails & jnp.isnan(g)), g, t)
        return jax.tree.map(lambda new, old: jnp.where(leg.stop[CHECK] > 0, new, old), later, ends)

    noise = fresh_noise(quick_key(key), dynamics.motion.noise_size, u.shape[1])
    state, ends = walk(dynamics, variables, state, legs, count, noise, visit, ends)
    flat = jax.vmap(lambda one: join(dynamics.motion.state, one), in_axes=-1, out_axes=-1, axis_size=u.shape[1])
    return flat(state), ends
