"""The real calls of one solver: making them, counting them against its budget, and never making one twice."""

import contextlib
import itertools
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jaxrel.errors import CodedWarning, JaxrelError
from jaxrel.external.calls import Call, Numbers, Purpose, Shape, Task, described
from jaxrel.external.store import Store, signature_of
from jaxrel.external.workers import Workers

OUTAGE = 8  # failures in a row, which are then put down to the machine and not to the inputs
_MOST_FAILURES_KEPT = 1000
_SAME = 1e-6


@dataclass(eq=False)
class Ledger:
    function: Callable[..., object]
    budget: int | None
    workers: Workers
    store: Store | None
    size: int | None  # of the result
    vectorized: bool
    shapes: tuple[Shape, ...] | None = None  # of the arguments
    made: int = 0  # by this process
    failed: int = 0
    failures: list[Call] = field(default_factory=list)
    known: dict[Numbers, Call] = field(default_factory=dict)  # in order; empty for a cheap function with no store
    _lock: threading.RLock = field(default_factory=threading.RLock)

    def __post_init__(self) -> None:
        self._signature = signature_of(self.function) if self.store else ""

    @property
    def name(self) -> str:
        return getattr(getattr(self.function, "func", self.function), "__name__", type(self.function).__name__)

    @property
    def left(self) -> int:
        """Stored calls count too, or each rerun would spend the budget again."""
        assert self.budget is not None
        return max(self.budget - max(len(self.known), self.made), 0)

    def expect(self, shapes: tuple[Shape, ...]) -> None:
        """Learn the arguments' shapes at the first use, and hold later ones to them."""
        with self._lock:
            if self.shapes is None:
                self._resume(shapes)
                self.shapes = shapes
        if shapes != self.shapes:
            raise JaxrelError(
                f"External {self.name} is given arguments of the shapes {list(shapes)}, but had {list(self.shapes)} "
                "before. Give it one set of inputs at a time; jaxrel does the vectorising."
            )

    def call(self, rows: np.ndarray, purpose: Purpose) -> list[Call]:
        """Return a call for each row, as far as the budget goes."""
        assert self.shapes is not None
        keys, keeping = list(map(tuple, rows.tolist())), self.budget is not None or self.store is not None
        with self._lock:
            found = self.known if keeping else {}
            new = [key for key in dict.fromkeys(keys) if key not in found][: self.budget and self.left]
            task, singly = self._task(self.shapes), keeping and (self.budget is not None or not self.vectorized)
            for ended in self.workers.run(task, np.array(new), singly) if new else ():
                self.made += len(ended)
                if keeping:
                    ended = [self._kept(call, purpose) for call in ended]
                if self.store:
                    self.store.add(ended)
                self._note(ended, found)
            found.update((key, found.pop(key)) for key in new if keeping)  # in the order asked, whichever ended first
            return [found[key] for key in keys if key in found]

    def values(self, rows: np.ndarray) -> np.ndarray:
        """Return a row of results for each row of inputs; NaN where the call fails."""
        assert self.shapes is not None and self.size is not None
        if self.vectorized and self.workers.here and self.budget is None and self.store is None:
            with contextlib.suppress(Exception):  # the slow way below says which calls fail, and why
                table = self._task(self.shapes).at_once(rows)
                if table.shape[1] == self.size and not np.isnan(table).any():
                    self.made += len(rows)
                    return table
        results, nothing = {call.inputs: call.outputs for call in self.call(rows, "direct")}, (math.nan,) * self.size
        return np.array([results.get(key) or nothing for key in map(tuple, rows.tolist())])

    def warnings(self) -> list[CodedWarning]:
        if not self.failures:
            return []
        text = f"External {self.name}: some calls failed, the first as {described(self.failures[0], self.name)}."
        return [CodedWarning("calls-failed", f"{text} Its `failures` lists them. Mend it, or truncate the prior.")]

    def _task(self, shapes: tuple[Shape, ...]) -> Task:
        return Task(self.function, shapes, self.size, self.vectorized)

    def _kept(self, call: Call, purpose: Purpose) -> Call:
        if self.budget is not None and not all(map(math.isfinite, call.outputs)):
            return Call(call.inputs, (), "it returned an infinite value, which no surrogate can learn", purpose)
        return call._replace(purpose=purpose)

    def _note(self, calls: list[Call], found: dict[Numbers, Call]) -> None:
        found.update((call.inputs, call) for call in calls)
        failures = [call for call in calls if call.error]
        self.failed += len(failures)
        self.failures += failures[: _MOST_FAILURES_KEPT - len(self.failures)]
        self.size = self.size or next((len(call.outputs) for call in calls if call.outputs), None)

    def _resume(self, shapes: tuple[Shape, ...]) -> None:
        if self.store is None:
            return
        calls = self.store.calls()
        good = [call for call in calls if not call.error]
        sizes = (sum(map(math.prod, shapes)), self.size or len(good[0].outputs)) if good else ()
        if good and (len(good[0].inputs), len(good[0].outputs)) != sizes:
            raise self._foreign(f"have {len(good[0].inputs)} inputs and {len(good[0].outputs)} results")
        if not self.store.knows(self._signature):
            if good:
                self._confirm(good[-1], shapes)
            self.store.sign(self._signature)
            calls = good
        streak = len(list(itertools.takewhile(lambda call: call.error, reversed(calls))))
        self._note(calls[: len(calls) - streak] if streak >= OUTAGE or not good else calls, self.known)

    def _confirm(self, old: Call, shapes: tuple[Shape, ...]) -> None:
        """The function has been edited. One repeated call shows whether that changed its results."""
        [[new]] = self.workers.run(self._task(shapes), np.array([old.inputs]), singly=True)
        self.made += 1
        if new.error:
            raise self._foreign(f"hold a result where there is now a failure, {described(new, self.name)}")
        if len(new.outputs) != len(old.outputs) or not np.allclose(new.outputs, old.outputs, _SAME, 0):
            raise self._foreign(f"hold {old.outputs[:3]} where it now gives {new.outputs[:3]}")

    def _foreign(self, difference: str) -> JaxrelError:
        assert self.store is not None
        return JaxrelError(
            f"{self.store.folder}: its calls are of another function than {self.name}. They {difference}. "
            "Give each solver, and each version of one, a store of its own. The folder is unchanged."
        )
