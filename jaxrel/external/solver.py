"""The user's handle on a solver that is not JAX."""

import functools
import math
import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.display import Tabular, pd
from jaxrel.errors import JaxrelError, positive, whole
from jaxrel.external.answers import Answers
from jaxrel.external.bridge import bridged
from jaxrel.external.calls import Call, described
from jaxrel.external.ledger import Ledger
from jaxrel.external.limits import FEWEST_CALLS, MOST_CALLS, MOST_INPUTS, MOST_OUTPUTS
from jaxrel.external.probing import is_probing, settle_size
from jaxrel.external.store import Store
from jaxrel.external.workers import Workers


class External(Tabular):
    """A NumPy function or a finite-element run, to be called inside a model's functions.

    Args:
        function: It gets plain floats, or a NumPy array for an array, and returns a float or a vector.
        max_calls: The most calls, those in the `store` included. A Gaussian process then stands in for the function,
            and learns where each question needs it. With None, every evaluation is a real call.
        workers: How many calls run at once, each in a process of its own.
        store: A folder that keeps each call as it ends, so that no later run repeats it.
        timeout: The seconds after which a call is ended, and counts as failed.
        scheduler: The address of a Dask scheduler, whose workers then make the calls.
        outputs: How many values the function returns. By default one trial call finds out.
        vectorized: Whether the function takes many calls at once, along a first axis of each argument.
    """

    def __init__(
        self,
        function: Callable[..., object],
        *,
        max_calls: int | None = None,
        workers: int = 1,
        store: str | os.PathLike[str] | None = None,
        timeout: float | None = None,
        scheduler: str | None = None,
        outputs: int | None = None,
        vectorized: bool = False,
    ) -> None:
        if not callable(function):
            raise JaxrelError(f"External: {function!r} is not a function. Pass the function itself, uncalled.")
        budget = None if max_calls is None else whole(max_calls, "External: max_calls", FEWEST_CALLS)
        if budget and budget > MOST_CALLS:
            raise JaxrelError(
                f"External: max_calls is {budget:,}, but a surrogate takes up to {MOST_CALLS:,}. Give fewer, or "
                "max_calls=None if the function is cheap enough to be called for every evaluation."
            )
        if not isinstance(store, str | os.PathLike | None):
            raise JaxrelError(f"External: store is {store!r}. Give the path of a folder.")
        if not isinstance(scheduler, str | None):
            raise JaxrelError(f"External: scheduler is {scheduler!r}. Give its address, such as 'tcp://HOST:8786'.")
        seconds = None if timeout is None else positive(timeout, "External: timeout")
        size = None if outputs is None else whole(outputs, "External: outputs", 1)
        crew = Workers(whole(workers, "External: workers", 1), seconds, scheduler)
        self._ledger = Ledger(function, budget, crew, None if store is None else Store(store), size, bool(vectorized))
        self._ask = bridged(Answers(self._ledger))

    @property
    def calls(self) -> int:
        """The real calls that this object has made. It never passes `max_calls`."""
        return self._ledger.made

    @property
    def failures(self) -> list[Call]:
        """The first 1,000 calls that raised, crashed, timed out or gave NaN, each with its `inputs` and `error`."""
        return list(self._ledger.failures)

    def __call__(self, *inputs: ArrayLike) -> Array | np.ndarray:
        """Return the result. Plain numbers make a real call, whatever `max_calls` is."""
        ledger, traced = self._ledger, any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(inputs))
        try:
            parts = [jnp.asarray(part, float) if traced else np.asarray(part, np.float64) for part in inputs]
        except (TypeError, ValueError):
            parts = []
        if not parts or any(part is None for part in inputs):
            raise JaxrelError(
                f"External {ledger.name} takes numbers and arrays, as in solver(p.modulus, p.load). Bind any other "
                "argument with functools.partial."
            )
        self._refuse_over(sum(part.size for part in parts), MOST_INPUTS, "inputs")
        ledger.expect(tuple(part.shape for part in parts))
        if not (traced or is_probing()):
            return self._called(np.concatenate([np.ravel(part) for part in parts]))
        x = jnp.concatenate([jnp.ravel(part) for part in parts])
        if ledger.size is None:
            settle_size(ledger, x)
        self._refuse_over(ledger.size or 1, MOST_OUTPUTS, "results")
        with jax.disable_jit(False):
            return self._ask(x)[0 if ledger.size == 1 else ...]

    def to_dataframe(self) -> "pd.DataFrame":
        """Return a row for each call, stored ones too. With no budget and no store, only failures are kept."""
        rows = [
            {f"input {i}": x for i, x in enumerate(call.inputs)}
            | {f"output {i}": y for i, y in enumerate(call.outputs or [math.nan] * (self._ledger.size or 0))}
            | {"purpose": call.purpose, "error": call.error}
            for call in self._ledger.known.values() or self._ledger.failures
        ]
        return pd.DataFrame(rows)

    def __repr__(self) -> str:
        ledger = self._ledger
        left = "" if ledger.budget is None else f", {ledger.left} of {ledger.budget} left"
        return f"External({ledger.name}): {ledger.made:,} calls made, {ledger.failed:,} failed{left}"

    def __reduce__(self) -> tuple[Callable[..., "External"], tuple[Callable[..., object]]]:
        """A copy for a fleet's worker makes its calls there."""
        ledger = self._ledger
        if ledger.budget is not None:
            raise JaxrelError(f"External {ledger.name} has a budget, which copies of it could not share")
        settings = {"timeout": ledger.workers.timeout, "outputs": ledger.size, "vectorized": ledger.vectorized}
        return functools.partial(External, **settings), (ledger.function,)  # type: ignore[arg-type]

    def _refuse_over(self, count: int, most: int, kind: str) -> None:
        if self._ledger.budget is not None and count > most:
            raise JaxrelError(
                f"External {self._ledger.name} has {count} {kind}, but a surrogate takes up to {most}. Give it only "
                "those that matter, or max_calls=None if the function is cheap."
            )

    def _called(self, x: np.ndarray) -> np.ndarray:
        ledger = self._ledger
        if not np.isfinite(x).all():
            raise JaxrelError(f"External {ledger.name} is given {x.tolist()}. Give finite numbers.")
        if not (calls := ledger.call(x[None], "direct")):
            raise JaxrelError(f"External {ledger.name} has spent its {ledger.budget} calls. Give a larger max_calls.")
        if calls[0].error:
            raise JaxrelError(f"External {described(calls[0], ledger.name)}. Mend it, or give other inputs.")
        return np.array(calls[0].outputs)[0 if ledger.size == 1 else ...]
