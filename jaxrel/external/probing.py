"""Finding how many values a solver returns. Tracing needs that before it has any numbers to call it with."""

import contextlib
from collections import Counter
from collections.abc import Callable
from contextvars import ContextVar
from typing import Literal, TypeVar

import jax
import numpy as np
from jax import Array

from jaxrel.errors import JaxrelError
from jaxrel.external.calls import described
from jaxrel.external.ledger import Ledger

Traced = TypeVar("Traced")

_ATTEMPTS = 3

_stage = ContextVar[Literal["tracing", "probing"] | None]("stage", default=None)


class _UnknownSizeError(Exception):
    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger


def is_probing() -> bool:
    return _stage.get() == "probing"


def settle_size(ledger: Ledger, x: Array) -> None:
    """Where nobody can offer numbers, a solver is taken to return one."""
    if is_probing():
        seen: list[Array] = []
        jax.debug.callback(seen.append, x)  # which gets at the numbers under a user's vmap too
        jax.effects_barrier()
        ledger.call(np.nan_to_num(np.array(seen[:1], np.float64), nan=1.0), "probe")
    if _stage.get():
        raise _UnknownSizeError(ledger)
    ledger.size = 1


def with_probes(trace: Callable[[], Traced], run: Callable[[int], object]) -> Traced:
    """Trace a function. If it meets a new solver, first `run` it on the numbers of one attempt or another."""
    token, attempts = _stage.set("tracing"), Counter[Ledger]()
    try:
        while True:
            try:
                _stage.set("tracing")
                return trace()
            except _UnknownSizeError as unknown:
                ledger = unknown.ledger
            if attempts[ledger] == _ATTEMPTS:
                raise _unknown(ledger)
            with contextlib.suppress(_UnknownSizeError), jax.disable_jit():
                _stage.set("probing")
                run(attempts[ledger])
            attempts[ledger] += 1
    finally:
        _stage.reset(token)


def _unknown(ledger: Ledger) -> JaxrelError:
    cause = f"Its trial calls failed, as {described(ledger.failures[-1], ledger.name)}. " if ledger.failures else ""
    return JaxrelError(
        f"it is not known how many values External {ledger.name} returns. {cause}Mend it, or give outputs=."
    )
