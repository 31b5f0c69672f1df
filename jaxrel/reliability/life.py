"""Remaining life: the time from the last reading until the limit state is first reached."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import JaxrelError, announce
from jaxrel.model.limit_state import LimitState, has_failed
from jaxrel.reliability.bulk import Bulk
from jaxrel.reliability.meter import Account, Meter
from jaxrel.reliability.question import pose_over_time
from jaxrel.reliability.sample_error import Sample, binomial_share
from jaxrel.sampling.quantiles import checked_levels, weighted_quantile

_HALVINGS = 24
_FEW = 10  # samples beyond a quantile


@dataclass(frozen=True, eq=False, repr=False)
class RemainingLife:
    """The distribution of the time left, given no failure so far. It is 0 where nothing has survived.

    Attributes:
        since: The time of the last reading, from which the life is counted.
        already_failed: The probability of g <= 0 at that time.
        never_fails: The probability of an infinite life, given no failure so far.
    """

    since: np.float64
    already_failed: np.float64
    never_fails: np.float64
    warnings: list[str]
    _lives: np.ndarray
    _survivors: Sample

    def quantile(self, q: Any) -> Any:
        """Return the time left that is undercut with probability `q`. It may be infinite."""
        levels = checked_levels(q)
        if self._lives.any() and np.any(np.minimum(levels, 1 - levels) * self._survivors.size < _FEW):
            announce(
                [
                    f"Fewer than {_FEW} samples lie beyond this quantile of the remaining life. "
                    "See interval(q), and use time_to_target for small probabilities."
                ]
            )
        return self._quantile(levels)

    def interval(self, q: Any) -> tuple[Any, Any]:
        """Return a 95 % interval for the numerical error of `quantile(q)`."""
        levels = checked_levels(q)
        shares = [binomial_share(level, self._survivors.size) for level in levels.ravel()]
        lower, upper = (np.reshape([share[end] for share in shares], levels.shape) for end in (1, 2))
        # The samples say nothing of what lies beyond the most extreme of them.
        reach = 1 / self._survivors.size if self._lives.any() else 0
        return (
            np.where(lower < reach, 0.0, self._quantile(lower))[()],
            np.where(upper > 1 - reach, np.inf, self._quantile(upper))[()],
        )

    def _quantile(self, levels: np.ndarray) -> Any:
        return weighted_quantile(self._lives, self._survivors.weights, levels)

    def __repr__(self) -> str:
        low, median, high = self._quantile(np.array([0.05, 0.5, 0.95]))
        lines = [
            f"RemainingLife after {self.since:g}: median {median:.4g}, 90 % from {low:.4g} to {high:.4g}",
            f"  already failed: {self.already_failed:.3g}, never fails: {self.never_fails:.3g}",
        ]
        return "\n".join([*lines, *(f"  warning: {warning}" for warning in self.warnings)])


def remaining_life(posterior: Any, limit_state: Any, *, method: str = "auto", seed: int = 0) -> RemainingLife:
    """Return the time from the last reading to failure, given no failure so far.

    Without readings it is counted from the model's start time. If the posterior is approximate,
    "auto" samples the exact one first, and "samples" keeps to its own.
    """
    if method not in ("auto", "samples"):
        raise JaxrelError(f"remaining_life: method is {method!r}. Give 'auto' or 'samples'.")
    question = pose_over_time(posterior, limit_state, seed)
    bulk = Bulk(Meter(question, Account(math.inf)), times=1)
    with question.runtime.active():
        sample = bulk.sample if method == "auto" else question.sample
        found = _first_failures(question.limit_state, sample.u, question.present, question.offsets())
        lives = np.asarray(found.life, np.float64)
    warnings = [*question.notes, *(question.bias_warnings() if method == "samples" else bulk.warnings)]
    if share := sample.weights[np.asarray(found.by_nan)].sum():
        warnings.append(question.nan_warning(share, "the lives at their end"))
    if share := sample.weights[np.asarray(found.recovers)].sum():
        warnings.append(
            f"{question.name} rises above 0 again after failing, for {100 * share:.3g} % of the probability. "
            "The search for the first failure can step over a short one, so the life may be too long. "
            "Write g so that it never recovers."
        )
    failed = np.float64(sample.share(lives == 0).value)
    alive = (lives > 0) & (sample.weights > 0)
    if alive.any():
        lives, sample = lives[alive], sample.given(alive)
    else:
        lives = np.zeros_like(lives)
        warnings.append(f"{question.name}: every sample has failed by {question.present:g}, so no life is left.")
    if alive.any() and sample.size < 20 * _FEW:
        warnings.append(
            f"{question.name}: the remaining life rests on {sample.size:.0f} effective samples. Use more particles."
        )
    announce(warnings)
    never = np.float64(sample.share(np.isinf(lives)).value)
    return RemainingLife(np.float64(question.present), failed, never, warnings, lives, sample)


class _Failures(NamedTuple):
    life: Array
    by_nan: Array
    recovers: Array


@jax.jit
def _first_failures(limit_state: LimitState, u: Array, now: Any, offsets: Array) -> _Failures:
    """Bracket each particle's first failure on a geometric grid, then bisect."""
    variables = jax.vmap(limit_state.prior.variables, in_axes=1, out_axes=-1)(u)
    count = u.shape[1]
    # Each particle has its own grid, so that some hit even a short failure and it can be reported.
    stagger = (offsets[1] / offsets[0]) ** (jnp.arange(count) * 0.618034 % 1)

    def margin(offset: Array) -> Array:
        return jax.vmap(limit_state.of, in_axes=(-1, 0))(variables, now + jnp.broadcast_to(offset, count))

    def search(state: tuple[Array, ...], offset: Array) -> tuple[tuple[Array, ...], None]:
        (safe, unsafe, recovers), offset = state, offset * stagger
        failed, found = has_failed(margin(offset)), unsafe < jnp.inf
        safe, unsafe = jnp.where(found | failed, safe, offset), jnp.where(found | ~failed, unsafe, offset)
        return (safe, unsafe, recovers | (found & ~failed)), None

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        safe, unsafe = bracket
        middle = jnp.where(unsafe < jnp.inf, (safe + unsafe) / 2, safe)
        failed = has_failed(margin(middle))
        return jnp.where(failed, safe, middle), jnp.where(failed, middle, unsafe)

    start: tuple[Array, ...] = (jnp.zeros(count), jnp.full(count, jnp.inf), jnp.zeros(count, bool))
    (safe, unsafe, recovers), _ = jax.lax.scan(search, start, jnp.append(0, offsets))
    _, life = jax.lax.fori_loop(0, _HALVINGS, halve, (safe, unsafe))
    return _Failures(life, jnp.isnan(margin(life)) & (life < jnp.inf), recovers)
