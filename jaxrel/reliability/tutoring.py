"""Teaching a question's surrogates before it is answered, and putting their error into the answer."""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxrel.errors import CodedWarning, Doubt, JaxrelError
from jaxrel.external.bridge import budgeted
from jaxrel.learning.loop import learn, start, too_rough
from jaxrel.learning.views import WIDTH, inputs_of
from jaxrel.model.limit_state import margins
from jaxrel.posterior.running import MOST_PATH_UNKNOWNS
from jaxrel.posterior.surrogates import teach_for
from jaxrel.reliability.forecast.route import lasting_checks
from jaxrel.reliability.loads.setting import on_fixed_unknowns
from jaxrel.reliability.point import Point, from_bound
from jaxrel.reliability.question import Question
from jaxrel.reliability.solver import FLOOR, AnySolver, Widening
from jaxrel.reliability.surrogate_error import Bounds, survey, visit

_FLOOR = 1e-10  # below it, calls would go to inputs that no solver was made for
_SAMPLING_SHARE = 0.8  # of the error asked for; the rest of its square is the surrogate's
_SPAN_TIMES = 4


class Lesson(NamedTuple):
    """What the surrogates' error does to the probability at one time."""

    bounds: Bounds
    floor: float
    doubt: Doubt | None
    tails: bool

    def widened(self, point: Point, power: int = 1) -> Point:
        low, middle, high = self.bounds
        if math.isnan(point.pf) or math.isnan(point.upper):
            return point._replace(doubt=point.doubt or self.doubt)
        if self.tails and high <= self.floor:
            point = from_bound(max(3 * point.upper, self.floor), point.method)
        elif point.pf and middle:
            # A ratio far from 1 rests on few draws.
            down, up = (low / middle) ** power * (5 * low > middle), min(high / middle, 1e12) ** power
            up *= 2 if high > 5 * middle else 1
            cov = math.hypot(point.cov, (up - down) / 2 / 1.96)
            point = point._replace(lower=point.lower * down, upper=min(point.upper * up, 1.0), cov=cov)
        elif high:
            point = point._replace(lower=0.0, upper=min(point.upper + 2 * high, 1.0), cov=math.inf)
        return point._replace(doubt=self.doubt or point.doubt)


@dataclass
class Tutor:
    question: Question
    cov: float
    _doubts: list[Doubt] | None = None  # about the posterior

    @property
    def aim(self) -> float:
        """The half-width of the bounds, over pf."""
        return 1.96 * self.cov * math.sqrt(1 - _SAMPLING_SHARE**2)

    @property
    def calls(self) -> int:
        return sum(solver.ledger.made for solver in budgeted(self.question.solvers))

    def prime(self, times: np.ndarray) -> None:
        """Make the first calls, so that a search through these times has something to go by."""
        if solvers := budgeted(self.question.solvers):
            with self.question.runtime.active():
                if self._doubts is None and self.question.problem:  # it may have been loaded, with nothing learned
                    self._doubts = teach_for(self.question.problem).doubts
                times = np.unique(times)[np.linspace(0, np.unique(times).size - 1, _SPAN_TIMES).astype(int)]
                fixed = self._fixed(times)
                dimension = fixed.limit_state.prior.dimension
                start(
                    solvers, dimension, fixed.seed, lambda u: visit(fixed, solvers, [(time, u) for time in set(times)])
                )

    def lessons(self, times: np.ndarray, floor: float = FLOOR, tails: bool = True) -> dict[float, Lesson]:
        self.prime(times)
        if not (solvers := budgeted(self.question.solvers)):
            return {}
        floor, tails = max(floor, _FLOOR), tails and not self.question.draws_only
        with self.question.runtime.active():
            ask = functools.partial(survey, self._fixed(times), solvers, np.unique(times).tolist())
            last, unchecked = learn(solvers, lambda: ask(self.aim, floor, tails))
        rough = too_rough(solvers, "the surrogate's error is large")
        return {
            time: Lesson(bounds, floor, unchecked if bounds.will_do(self.aim, floor, tails) else rough, tails)
            for time, bounds in last.found.items()
        }

    def at_times(self, times: np.ndarray, floor: float, tails: bool) -> Widening:
        lessons = self.lessons(times, floor, tails)
        return lambda time, point: lessons[time].widened(point) if lessons else point

    def over_spans(self, spans: np.ndarray, floor: float, tails: bool) -> Widening:
        """A first failure in a span is judged by the worst of a few single times around it.

        Survival moves the failures along the limit state, so the aim is halved, and the error counts twice.
        """
        first = max(spans[:, 0].min(), self.question.present if self.question.process else self.question.origin)
        ends = spans[:, 1]
        times = np.union1d(np.linspace(ends.min(), ends.max(), _SPAN_TIMES), (first + ends.min()) / 2)
        self.prime(times)
        lessons = replace(self, cov=self.cov / 2).lessons(times, floor / 100, tails or bool(self.question.loads))

        def widened(row: float, point: Point) -> Point:
            opens, end = spans[int(row)]
            around = times[max(np.searchsorted(times, opens, "right") - 1, 0) : np.searchsorted(times, end) + 1]
            own = [lessons[time] for time in around]
            likeliest = max(own, key=lambda lesson: lesson.bounds.high)
            own = [lesson for lesson in own if lesson.bounds.high > max(lesson.floor, likeliest.bounds.high / 1e3)]
            return max(own, key=lambda lesson: lesson.bounds.error, default=likeliest).widened(point, power=2)

        return widened if lessons else lambda _, point: point

    def notes(self) -> list[CodedWarning]:
        failed = [warning for solver in self.question.solvers for warning in solver.ledger.warnings()]
        return [note for note in (*failed, *(self._doubts or ())) if note not in self.question.notes]

    def _fixed(self, times: np.ndarray) -> Question:
        question = self.question.prepared(float(times.max()), self.question.draws)
        if question.process is None:
            return question
        marks = question.marks(times)
        fixed = on_fixed_unknowns(question, np.union1d(marks, lasting_checks(question, marks)))
        if fixed is None or fixed.limit_state.prior.dimension > MOST_PATH_UNKNOWNS:
            raise JaxrelError(
                f"{question.name}: a surrogate follows a process for up to {MOST_PATH_UNKNOWNS} unknowns, and the path "
                f"to {marks[-1]:g} has more. Give the process longer steps, or max_calls=None if the solver is cheap."
            )
        return fixed


def tutor_of(question: Question, cov: float = 0.05) -> Tutor | None:
    return Tutor(question, cov) if question.solvers else None


def tutored(solver: AnySolver, checks: np.ndarray | None = None) -> AnySolver:
    """Give a solver its tutor, if the model calls an `External`. A failure at any of the `checks` lasts."""
    question = solver.question
    if checks is not None:
        question = replace(question, limit_state=replace(question.limit_state, checks=checks))
    solver.tutor = tutor_of(question, solver.cov)
    solver.cov *= _SAMPLING_SHARE if budgeted(question.solvers) else 1
    return solver


def require_horizon(question: Question, horizon: float | None) -> None:
    """A search with no end would call a solver at absurd times, if its inputs change with time."""
    if horizon is not None or not (solvers := budgeted(question.solvers)):
        return
    steady = question.process is None
    if steady:
        u, now = question.sample.u[:, :WIDTH], question.present
        with question.runtime.active():
            early, late = (
                inputs_of(solvers, functools.partial(margins, question.limit_state, u, [t]))
                for t in (now, 1e3 * (now + 1))
            )
        steady = all(np.array_equal(early.get(solver, ()), late.get(solver, ())) for solver in solvers)
    if not steady:
        raise JaxrelError(
            f"{question.name}: the inputs of its External solver change with time, so a search needs an end. "
            "Give horizon=, the last time at which the solver may be called."
        )
