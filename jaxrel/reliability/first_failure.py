"""The first failure of each sample of fixed unknowns, even if its margin recovers."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.model.limit_state import LimitState, has_failed
from jaxrel.reliability.probes import GOLDEN, evenly, watching
from jaxrel.reliability.question import Question
from jaxrel.reliability.sample_error import Sample
from jaxrel.sampling.bisection import bisect

_HALVINGS = 26
_ROUNDS = (48, 256, 1024, 4096, 4096)  # checks for an earlier failure. Most margins need only the first
_SHARED = 2048  # times at which all samples are checked: bottoms of dips, and where some have failed
_SHORTER = 0.999  # a life that shrinks by less has not changed
_ROUNDING = 1e-4  # of a margin
_SETTLED = 0.002  # of the probability


class FirstFailures(NamedTuple):
    life: np.ndarray
    by_nan: np.ndarray
    recovers: np.ndarray
    settled: bool  # whether more checks had stopped shortening the lives


class _Grid(NamedTuple):
    """Spans of time after the present. Each sample shifts them differently, so that some hit even a short failure."""

    shared: np.ndarray
    used: int  # of those
    geometric: int
    even: int
    nearest: float
    furthest: float
    reach: float  # of the even checks, for a sample that has not failed yet
    phase: float


def first_failures(question: Question, sample: Sample, offsets: np.ndarray) -> FirstFailures:
    """Bracket each failure on a geometric grid and bisect, then look before it with ever more checks."""
    limit_state, now, nearest, furthest = question.limit_state, question.present, float(offsets[0]), float(offsets[-1])
    grid = _Grid(np.resize([0.0, furthest], _SHARED), 2, len(offsets), 0, nearest, furthest, furthest, 0.0)
    never = np.full(sample.weights.size, np.inf)
    life, hit, by_nan, recovers = jax.device_get(_earlier_failures(limit_state, sample.whole, now, never, grid))
    shortened, changed = 0.0, recovers
    for done, count in enumerate(_ROUNDS, start=1):
        shared, ends = _around(np.unique(hit[changed]).astype(float)), life[(life > 0) & (life < np.inf)]
        reach = min(2 * float(np.quantile(ends, 0.9)), furthest) if ends.size else furthest
        if done == 2:
            bottoms = watching(question, now).bottoms(now, now + reach)
            shared = np.append(shared, [] if bottoms.moving else bottoms.at_most(_SHARED // 2) - now)
        padded = np.pad(shared, (0, _SHARED - shared.size))
        grid = _Grid(padded, shared.size, count // 4, 3 * count // 4, nearest, furthest, reach, done * 2**0.5)
        before = life.astype(float)
        life, hit, by_nan, rises = jax.device_get(_earlier_failures(limit_state, sample.whole, now, before, grid))
        changed = life < _SHORTER * before
        share = _largest_shift(life[changed], _SHORTER * before[changed], sample.weights[changed])
        shortened, recovers = shortened + share, recovers | rises | changed
        # Dips that are seldom hit change few lives in each round, but no fewer in the next.
        if share <= min(_SETTLED, shortened / 20) and (done > 1 or not recovers.any()):
            return FirstFailures(life, by_nan, recovers, True)
    return FirstFailures(life, by_nan, recovers, False)


def _around(hits: np.ndarray) -> np.ndarray:
    """A dip that has ended some lives may end others at the same time, or at one nearby."""
    between = np.quantile(hits, np.arange(1, _SHARED // 4 + 1) * GOLDEN % 1) if hits.size > 1 else []
    return np.append(hits[evenly(hits.size, _SHARED // 4)], between)


def _largest_shift(shorter: np.ndarray, longer: np.ndarray, weights: np.ndarray) -> float:
    """Return by how much the probability of having failed has risen, at the time where that is most."""
    order = np.argsort(np.append(longer, shorter), kind="stable")
    return float(np.cumsum(np.append(-weights, weights)[order]).max(initial=0))


@kernel()
def _earlier_failures(limit_state: LimitState, u: Array, now: float, life: Array, grid: _Grid) -> tuple[Array, ...]:
    """Return the lives, the checks that ended them, whether NaN did, and whether a later check was safe."""
    variables, count = limit_state.prior.of_particles(u), u.shape[1]
    stagger = jnp.arange(count) * GOLDEN % 1 + grid.phase
    octaves = jnp.log(jnp.clip(life, grid.nearest, grid.furthest) / grid.nearest)

    def margin(offset: Array) -> Array:
        return jax.vmap(limit_state.of, in_axes=(-1, 0))(variables, now + offset)

    def check(index: Array) -> Array:
        step = index - grid.used
        place = step + (stagger + step * GOLDEN * (grid.even > 0)) % 1
        geometric = grid.nearest * jnp.exp(octaves * place / grid.geometric)
        share = (place - grid.geometric) / jnp.maximum(grid.even, 1)
        # If the margin sinks, the dips just before a failure are the likeliest to hold an earlier one.
        even = jnp.where(life < jnp.inf, life * (1 - share**3), grid.reach * share)
        own = jnp.where(step < grid.geometric, geometric, even)
        return jnp.where(step < 0, jnp.asarray(grid.shared)[jnp.minimum(index, _SHARED - 1)], own)

    found = search_failure(margin, check, grid.used + grid.geometric + grid.even, jnp.zeros(count), _HALVINGS, life)
    return found.time, found.hit, found.by_nan, found.recovers


class Failure(NamedTuple):
    """Each array has an entry for each sample. Without a failure, the first two are infinite."""

    time: Array  # the earliest at which one was seen
    hit: Array  # the check that it was found from
    safe: Array  # the other end of its bracket
    by_nan: Array
    recovers: Array  # whether a later check was safe
    dips: Array  # whether a safe margin rose after it had fallen, from one check to the next


def search_failure(
    margin: Callable[[Array], Array],
    check: Callable[[Array], Array],
    checks: int | Array,
    start: Array,
    halvings: int,
    known: Array | None = None,
) -> Failure:
    """Check each sample at times of its own, then bisect before the earliest that fails. For use in a kernel.

    `check` gives the times for an index, and they must rise. To look before `known` failures they need not.
    """

    def visit(index: Array, seen: tuple[Array, ...]) -> tuple[Array, ...]:
        hit, safe, last_safe, last, fell, dips = seen
        g, noise = margin(t := check(index)), _ROUNDING * jnp.abs(last)
        failed = has_failed(g)
        safe = jnp.where(failed | (hit < jnp.inf), safe, t) if known is None else safe
        hit = jnp.where(failed, jnp.minimum(hit, t), hit)
        last_safe = jnp.where(failed, last_safe, jnp.fmax(last_safe, t))
        return hit, safe, last_safe, g, fell | (g < last - noise), dips | (~failed & fell & (g > last + noise))

    before, no = jnp.full_like(start, jnp.inf) if known is None else known, jnp.zeros(start.shape, bool)
    unseen: tuple[Array, ...] = before, start, start, jnp.nan * start, no, no
    hit, safe, last_safe, _, _, dips = jax.lax.fori_loop(0, checks, visit, unseen)
    found, turns = hit < jnp.inf, halvings if known is None else jnp.where((hit < known).any(), halvings, 0)
    safe, time = bisect(lambda t: ~has_failed(margin(t)), safe, jnp.where(found, hit, safe), turns)
    return Failure(jnp.where(found, time, jnp.inf), hit, safe, found & jnp.isnan(margin(time)), last_safe > hit, dips)
