"""Lets a diffrax solve fail for some draws without ending the run.

By default diffrax raises from inside the compiled code, and a prior's tails always hold a draw that defeats a solver.
While jaxrel traces, and only then, what such a solve did not reach becomes NaN.
"""

import functools
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_lenient = jax.make_user_context(False)  # part of jit's cache key, so a user's own solves go on raising


@contextmanager
def failures_as_nan() -> Iterator[None]:
    if "diffrax" not in sys.modules:
        yield
        return
    _intercept(sys.modules["diffrax"])
    with _lenient(True):
        yield


@functools.cache
def _intercept(diffrax: Any) -> None:
    import equinox

    status = type(diffrax.RESULTS.successful)
    raising = status.error_if

    def error_if(self: object, token: object, failed: Array) -> object:
        if not (_lenient.value and isinstance(token, diffrax.Solution)):
            return raising(self, token, failed)
        values = jax.tree.map(functools.partial(_reached, failed), token.ys)
        return equinox.tree_at(lambda solution: solution.ys, token, values, is_leaf=lambda part: part is None)

    status.error_if = error_if


def _reached(failed: Array, saved: Array) -> Array:
    """diffrax leaves infinity where it did not get to, and may put the place where it stopped just before that."""
    unsaved = ~jnp.isfinite(saved)
    sound = ~unsaved & ~jnp.roll(unsaved, -1, axis=0) & unsaved[-1]
    return jnp.where(failed & ~sound, jnp.nan, saved)
