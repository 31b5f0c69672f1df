"""The probability of a first failure within a span, for a limit state whose variables are all drawn once."""

from dataclasses import replace

import numpy as np

from jaxrel.errors import CodedWarning, JaxrelError, whole
from jaxrel.model.limit_state import EventName
from jaxrel.reliability.loads.solver import LoadSolver
from jaxrel.reliability.plain import plain_solver
from jaxrel.reliability.point import CERTAIN, IMPOSSIBLE, Point, given_survival
from jaxrel.reliability.probes import watching
from jaxrel.reliability.question import Question
from jaxrel.reliability.solver import Findings, Solver, SpanSolver
from jaxrel.reliability.spans import Shortfall, checked_at, checks_between, choose_checks, shortfall_of
from jaxrel.reliability.tutoring import tutor_of, tutored

_MOST_JUDGED = 2048  # checks in one period


class PeriodSolver(SpanSolver):
    """Each span's failures are an event of their own, since a difference of two values of pf would be mostly noise.

    Unless it looks at the `whole_past`, only a failure at the time when a span opens is ruled out.
    """

    def __init__(self, question: Question, method: str, cov: float, budget: int | None, whole_past: bool) -> None:
        if method in ("form", "sorm"):
            raise JaxrelError(
                f"{question.name}: {method} cannot follow a failure within one period. Use method='auto'."
            )
        if method == "rice":
            raise JaxrelError(
                f"{question.name} has no Fluctuating load, and so no outcrossing rate. Use method='auto'."
            )
        super().__init__(question, method, cov, 0 if budget is None else whole(budget, "budget", 1))
        self._whole_past, self._notes = whole_past, list[CodedWarning]()

    def notes(self) -> list[CodedWarning]:
        return self._own_notes()

    def _own_notes(self) -> list[CodedWarning]:
        return list(dict.fromkeys([*self.question.notes, *self._notes]))

    def _findings(self, points: dict[float, Point], floor: float, samples_only: bool) -> Findings:
        question, spans, shortfall = self.question, self.spans, Shortfall()
        if tutor := tutor_of(question):
            tutor.prime(np.linspace(max(spans[:, 0].min(), question.earliest), spans.max()))
        inside: dict[int, tuple[np.ndarray | None, Shortfall]] = {}
        if question.passage:
            self._notes += _between_passage_checks(question, *spans[-1]) if np.isfinite(spans[-1, 0]) else []
        elif not self._whole_past:
            probes = watching(question, spans[:, 0].max())
            chosen = enumerate(choose_checks(probes, *span) for span in spans)
            inside = {row: found for row, found in chosen if found[0] is not None or not found[1].negligible()}
        else:
            marks = np.union1d(question.known_from, spans[spans > question.known_from])
            checks, shortfall = checks_between(question, marks)
            if checks is not None and not question.process:
                yield from self._at_checks(checks, shortfall, floor, samples_only)
                return
            question = checked_at(question, checks)
        opened = np.unique(spans[np.isfinite(spans[:, 0]), 0])
        survived = dict(zip(opened, self._solve(question, "survived", opened, 0.6, floor, samples_only), strict=True))
        fails = self._failing(question, [row for row in range(len(spans)) if row not in inside], floor, samples_only)
        for row, (checks, own) in inside.items():
            # A search of the tail would only chase the slivers that happen to meet a check.
            found = self._failing(checked_at(question, checks), [row], floor, samples_only or own.missed)[row]
            fails[row] = own.allowed_for(found)
            self._notes += own.notes(question.name, found.pf)
        self._notes += shortfall.notes(question.name, max(point.pf for point in fails.values()))
        for row, point in fails.items():
            yield row, given_survival(survived.get(spans[row, 0], CERTAIN), shortfall.allowed_for(point))

    def _failing(self, question: Question, rows: list[int], floor: float, rough: bool) -> dict[int, Point]:
        """Take together the spans that have no start, the same start or the same length."""
        opens, ends = self.spans.T
        groups: dict[tuple[EventName, float], list[int]] = {}
        found = {row: IMPOSSIBLE._replace(method=self.method) for row in rows if opens[row] == ends[row]}
        window = question.window
        for row in (row for row in rows if row not in found):
            kind: tuple[EventName, float] = "fails next", float(f"{ends[row] - opens[row]:.12g}")
            if opens[row] == -np.inf:
                kind = "failed", 0.0
            elif window and opens[row] == window.survived:
                kind = "fails since", window.survived
            groups.setdefault(kind, []).append(row)
        for (event, time), group in groups.items():
            periodic = event == "fails next"
            timed = replace(question.limit_state, period=time * periodic, opens=time * (not periodic))
            times = (opens if periodic else ends)[group]
            found |= zip(
                group, self._solve(replace(question, limit_state=timed), event, times, 0.8, floor, rough), strict=True
            )
        return found

    def _solve(
        self, question: Question, event: EventName, times: np.ndarray, precision: float, floor: float, rough: bool
    ) -> list[Point]:
        if not times.size:
            return []
        related = replace(question, limit_state=replace(question.limit_state, event=event))
        solver = plain_solver(related, times, self.method, precision * self.cov, self._left())
        return self._taking(solver, solver.solve(times, floor, rough))

    def _at_checks(self, checks: np.ndarray, shortfall: Shortfall, floor: float, samples_only: bool) -> Findings:
        """One table of margins serves every span, where each event of its own would go through all the checks."""
        method = "auto" if self.method == "subset" else self.method
        solver = tutored(LoadSolver(self.question, method, self.cov, self._left(), checks), checks)
        points = self._taking(solver, solver.over(self.spans, floor, samples_only or shortfall.missed))
        self._notes += shortfall.notes(self.question.name, max(point.pf for point in points))
        yield from enumerate(map(shortfall.allowed_for, points))

    def _left(self) -> int | None:
        return max(int(self.account.budget) - self.spent, 1) if self.account.budget else None

    def _taking(self, solver: Solver, points: list[Point]) -> list[Point]:
        self.account.spent += solver.spent
        self.out_of_budget |= solver.out_of_budget
        self._notes += solver.notes()
        return points


def span_solver(question: Question, method: str, cov: float, budget: int | None, whole_past: bool = True) -> SpanSolver:
    if question.loads:
        return tutored(LoadSolver(question, method, cov, budget))
    return PeriodSolver(question, method, cov, budget, whole_past)


def _between_passage_checks(question: Question, start: float, end: float) -> list[CodedWarning]:
    """The checks of a first passage are the user's, but they may fall in step with a season unawares."""
    if question.noise_size:
        return []
    checks = question.checks(np.array([end]))
    checks = np.union1d(checks[checks > start], [start, end])
    if checks.size > _MOST_JUDGED or not shortfall_of(watching(question, start), checks).hopeless():
        return []
    text = f"{question.name} dips between its checks, and a failure there does not count. Give a smaller `every`."
    return [CodedWarning("coarse-checks", text)]
