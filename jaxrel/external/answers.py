"""What compiled code gets when it asks a solver: real calls, or one view or another of the surrogate."""

import enum
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxrel.external.calls import Call
from jaxrel.external.ledger import Ledger
from jaxrel.external.limits import PATHS

if TYPE_CHECKING:
    from jaxrel.external.surrogate import Surrogate

_STEP, _SURROGATE_STEP = 1e-3, 1e-2  # of a finite difference, in sd of the input
_TELLING = 16  # rows, from which a batch shows how far each input ranges
_REMEMBERED = 4  # batches; a loop over readings often asks the same again


class View(enum.Enum):
    MEAN = enum.auto()
    PATHS = enum.auto()
    WATCH = enum.auto()  # the mean, with the inputs noted
    EXACT = enum.auto()
    STAND_IN = enum.auto()  # a set function of the inputs, for what must not change as the surrogate learns


class Answers:
    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.digests: set[str] = set()  # of the traced functions that call the solver
        self.watched: list[np.ndarray] = []
        self.surrogate: Surrogate | None = None
        self._learned, self._spread = 0, np.zeros(1)
        self._recent: dict[tuple[View, int, bytes], np.ndarray] = {}

    @property
    def lessons(self) -> list[Call]:
        """The calls that the surrogate learns from, with the latest checks last."""
        calls = [call for call in self.ledger.known.values() if call.purpose != "probe"]
        return sorted(calls, key=lambda call: call.purpose != "direct")

    def learn(self) -> None:
        """Take in the new calls. Nothing else changes the surrogate, so a sampler never sees it move."""
        from jaxrel.external.surrogate import Surrogate

        calls = self.lessons
        if len(calls) != self._learned and sum(not call.error and call.purpose != "check" for call in calls) > 1:
            self.surrogate, self._learned, self._recent = Surrogate(calls), len(calls), {}

    def shape(self, view: View, order: int, inputs: int) -> tuple[int, ...]:
        assert self.ledger.size is not None
        return (1 + PATHS,) * (view is View.PATHS) + (self.ledger.size,) + (inputs,) * order

    def __call__(self, view: View, order: int, x: np.ndarray) -> np.ndarray:
        """Return the results or their derivatives of some order. `x` has the inputs along its last axis."""
        rows, shape = np.asarray(x, np.float64).reshape(-1, x.shape[-1]), self.shape(view, order, x.shape[-1])
        finite = np.isfinite(rows).all(axis=1)  # padding, or a run-away
        if view is View.WATCH:
            self.watched.append(rows[finite])
        if (found := self._recent.get(key := (view, order, rows.tobytes()))) is None:
            found = np.full((len(rows), *shape), np.nan)
            if finite.any():
                found[finite] = self._derivatives(lambda at: self._values(view, at), order, rows[finite])
            self._recent = dict([*self._recent.items(), (key, found)][-_REMEMBERED:])
        return found.reshape(*x.shape[:-1], *shape)

    def _values(self, view: View, rows: np.ndarray) -> np.ndarray:
        shape = (len(rows), *self.shape(view, 0, 0))
        if self.ledger.budget is None or view is View.EXACT:
            if len(rows) >= _TELLING and not self._spread.all():
                spread = np.subtract(*np.quantile(rows, [0.84, 0.16], axis=0)) / 2
                self._spread = np.where(self._spread > 0, self._spread, spread)
            return self.ledger.values(rows)
        if view is View.STAND_IN:
            tangle = np.sin(np.log(np.abs(rows) + 1e-300) + np.sign(rows) + np.arange(rows.shape[1])).sum(axis=1)
            return 1 + np.sin(tangle[:, None] + np.arange(shape[1])) / 2
        if self.surrogate is None:
            return np.full(shape, np.nan)
        return self.surrogate.paths(rows) if view is View.PATHS else self.surrogate.mean(rows)

    def _derivatives(self, values: Callable[[np.ndarray], np.ndarray], order: int, rows: np.ndarray) -> np.ndarray:
        """Take central differences, with the inputs on a further axis for each order."""
        if not order:
            return values(rows)
        steps = _SURROGATE_STEP * self.surrogate.spread if self.surrogate else _STEP * self._spread
        steps = np.where(steps > 0, np.maximum(steps, 1e-9 * np.abs(rows)), 1e-4 * np.where(rows, np.abs(rows), 1))
        nudges = np.multiply.outer([1, -1], steps[:, None] * np.eye(rows.shape[1]))
        around = self._derivatives(values, order - 1, (rows[:, None] + nudges).reshape(-1, rows.shape[1]))
        up, down = np.moveaxis(around.reshape(2, *rows.shape, *around.shape[1:]), 2, -1)
        with np.errstate(invalid="ignore"):
            return (up - down) / np.expand_dims(2 * steps, tuple(range(1, up.ndim - 1)))
