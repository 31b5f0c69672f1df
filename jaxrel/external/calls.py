"""One call of a solver, and what came of it."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

Shape = tuple[int, ...]
Numbers = tuple[float, ...]
# A probe only shows the result's shape. A check is predicted before the surrogate may learn from it.
Purpose = Literal["probe", "direct", "learn", "check"]

_MOST_SHOWN = 12  # inputs in a message


class Call(NamedTuple):
    """A call of an `External` solver.

    Attributes:
        inputs: Its arguments, with an array's entries in turn.
        outputs: What it returned, likewise. Empty if it failed.
        error: Why it failed; None if it did not.
    """

    inputs: Numbers
    outputs: Numbers
    error: str | None = None
    purpose: Purpose = "direct"


class Task(NamedTuple):
    """All that a worker needs."""

    function: Callable[..., object]
    shapes: tuple[Shape, ...]  # of the arguments
    size: int | None  # of the result, if that is known
    vectorized: bool

    def __call__(self, rows: np.ndarray) -> list[Call]:
        if not self.vectorized:
            plain = not any(self.shapes)
            return [self._attempt(row, row if plain else self._split(np.array(row))) for row in rows.tolist()]
        try:
            table = self.at_once(rows)
        except (Exception, SystemExit) as error:
            return [failed(rows[0], _reason(error))] if len(rows) == 1 else [self(row[None])[0] for row in rows]
        return [self._judged(row, outputs) for row, outputs in zip(rows.tolist(), table.tolist(), strict=True)]

    def at_once(self, rows: np.ndarray) -> np.ndarray:
        """Return a row of results for each row of inputs, from a function that takes arrays."""
        result = np.asarray(self.function(*self._split(rows.copy())), np.float64)
        if result.shape[:1] != (len(rows),):
            raise ValueError(f"a vectorized function must give a row for each of {len(rows)} calls, not {result.shape}")
        return result.reshape(len(rows), -1)

    def _split(self, flat: np.ndarray) -> list[np.ndarray | float]:
        parts = np.split(flat, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1], axis=-1)
        arrays = [part.reshape(flat.shape[:-1] + shape) for part, shape in zip(parts, self.shapes, strict=True)]
        return [array if array.ndim else float(array) for array in arrays]

    def _attempt(self, row: list[float], arguments: Sequence[object]) -> Call:
        try:
            result = self.function(*arguments)
            if isinstance(result, float):
                return self._judged(row, [float(result)])
            if (values := np.asarray(result)).dtype.kind not in "fiu" or values.ndim > 1 or not values.size:
                return failed(row, f"it returned {result!r:.60}, and not a real number or a vector")
        except (Exception, SystemExit) as error:
            return failed(row, _reason(error))
        return self._judged(row, values.astype(float).ravel().tolist())

    def _judged(self, row: list[float], outputs: list[float]) -> Call:
        if self.size not in (None, len(outputs)):
            return failed(row, f"it returned {len(outputs)} values, and not {self.size}; see outputs=")
        return failed(row, "it returned NaN") if any(map(math.isnan, outputs)) else Call(tuple(row), tuple(outputs))


def failed(inputs: Sequence[float] | np.ndarray, error: str) -> Call:
    return Call(tuple(map(float, inputs)), (), error)


def described(call: Call, name: str) -> str:
    shown = ", ".join(f"{x:.6g}" for x in call.inputs[:_MOST_SHOWN]) + ", ..." * (len(call.inputs) > _MOST_SHOWN)
    return f"{name}({shown}): {call.error}"


def _reason(error: BaseException) -> str:
    first_line = str(error).partition("\n")[0].rstrip(".")
    return f"{type(error).__name__}: {first_line:.200}"
