"""One method at work on one question, whatever the model. `solver_for` picks the kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

import numpy as np

from jaxrel.errors import CodedWarning, positive
from jaxrel.reliability.evaluator import Account, OutOfBudgetError
from jaxrel.reliability.point import Point, not_worked_on
from jaxrel.reliability.question import Question
from jaxrel.reliability.result import FailureProbability, gather
from jaxrel.reliability.window import Window

Findings = Iterator[tuple[float, Point]]  # a later finding for a time replaces an earlier one
Widening = Callable[[float, Point], Point]
AnySolver = TypeVar("AnySolver", bound="Solver")

FLOOR = 1e-20  # smaller probabilities are only bounded


class Teaching(Protocol):
    """For a model with external solvers: their surrogates learn first, and their error then widens each point."""

    def prime(self, times: np.ndarray) -> None: ...

    def at_times(self, times: np.ndarray, floor: float, tails: bool) -> Widening: ...

    def over_spans(self, spans: np.ndarray, floor: float, tails: bool) -> Widening: ...

    def notes(self) -> list[CodedWarning]: ...


class Solver(ABC):
    """Several curves in a row share the budget, and what has been learned of the posterior."""

    tutor: Teaching | None = None

    def __init__(self, question: Question, method: str, cov: float, budget: int) -> None:
        self.question, self.method, self.cov = question, method, positive(cov, "cov")
        self.account, self.out_of_budget, self.asked_cov = Account(budget), False, self.cov

    @property
    def spent(self) -> int:
        return self.account.spent

    def solve(self, times: np.ndarray, floor: float = FLOOR, samples_only: bool = False) -> list[Point]:
        points = dict.fromkeys(np.unique(times).tolist(), not_worked_on(self.method))
        widened = (
            self._taught(self.tutor, times, floor, self.method != "samples" and not samples_only)
            if self.tutor
            else None
        )
        with self.question.runtime.active():
            try:
                for time, point in self._findings(points, floor, samples_only):
                    points[time] = point
            except OutOfBudgetError:
                self.out_of_budget = True
        self._tighten(points)
        points = {time: widened(time, point) for time, point in points.items()} if widened else points
        return [points[time] for time in times.ravel().tolist()]

    def report(self, times: np.ndarray, points: list[Point], notes: Sequence[CodedWarning] = ()) -> FailureProbability:
        return gather(self.question, times, points, self.asked_cov, self.spent, [*self.notes(), *notes])

    def notes(self) -> list[CodedWarning]:
        """Return the warnings that concern no single time."""
        text = f"{self.question.name}: the budget of {self.account.budget:,} evaluations ran out. Raise it."
        external = self.tutor.notes() if self.tutor else []
        return [
            *self.question.notes,
            *self._own_notes(),
            *external,
            *[CodedWarning("budget-spent", text)] * self.out_of_budget,
        ]

    @abstractmethod
    def _findings(self, points: dict[float, Point], floor: float, samples_only: bool) -> Findings:
        """`points` holds what has been found so far for each time."""

    @abstractmethod
    def _own_notes(self) -> list[CodedWarning]: ...

    def _taught(self, tutor: Teaching, times: np.ndarray, floor: float, tails: bool) -> Widening:
        return tutor.at_times(times, floor, tails)

    def _tighten(self, points: dict[float, Point]) -> None:  # noqa: B027 - optional hook
        """Let one time's result bound another's."""


class SpanSolver(Solver):
    """Finds the probability of a first failure within spans of time, given none before. A finding names its row."""

    spans: np.ndarray  # as `Window.spans` gives them

    def solve(self, times: np.ndarray, floor: float = FLOOR, samples_only: bool = False) -> list[Point]:
        return self.over((self.question.window or Window()).spans(times, self.question.origin), floor, samples_only)

    def over(self, spans: np.ndarray, floor: float = FLOOR, samples_only: bool = False) -> list[Point]:
        self.spans, rows = np.unique(spans, axis=0, return_inverse=True)
        return super().solve(rows, floor, samples_only)

    def _taught(self, tutor: Teaching, times: np.ndarray, floor: float, tails: bool) -> Widening:
        return tutor.over_spans(self.spans, floor, tails)
