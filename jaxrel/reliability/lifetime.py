"""Reliability over a life, and year by year."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from jaxrel import progress
from jaxrel.dispatch import by_type_of
from jaxrel.display import Tabular, mark, pd, with_warnings
from jaxrel.errors import CodedWarning, JaxrelError, announce, number, positive
from jaxrel.model.limit_state import LimitStateLike
from jaxrel.reliability.drawn_once import drawn_once
from jaxrel.reliability.loads.rate import outcrossing_rates
from jaxrel.reliability.periods import span_solver
from jaxrel.reliability.posing import Source, pose_over_time
from jaxrel.reliability.question import Question
from jaxrel.reliability.result import FailureProbability, gather, places_of, shown_rows
from jaxrel.reliability.window import Window


@dataclass(frozen=True, eq=False, repr=False)
class Lifetime(Tabular):
    """Two curves from the same draws.

    Attributes:
        cumulative: The probability of any failure after `survived` and up to each time, given none up to `survived`.
        per_period: That of a failure in the `per` before each time, given none earlier.
        outcrossing_rate: With the method "rice", the mean number of crossings in a unit of time, at each time.
    """

    cumulative: FailureProbability
    per_period: FailureProbability
    survived: float | None
    per: float
    warnings: list[CodedWarning]
    outcrossing_rate: np.ndarray | np.float64 | None = None

    @property
    def reliable(self) -> bool:
        """False where a warning says that even some interval is in doubt. Each curve says at which times."""
        return bool(np.all(self.cumulative.reliable & self.per_period.reliable))

    def to_dataframe(self) -> "pd.DataFrame":
        """Return a row for each time, with both probabilities, their intervals and their β."""
        columns = places_of(self.cumulative)
        for name, curve in (("cumulative", self.cumulative), ("per_period", self.per_period)):
            columns[name] = np.ravel(curve.pf)
            columns |= {f"{name}_{key}": np.ravel(getattr(curve, key)) for key in ("lower", "upper", "beta")}
        return pd.DataFrame(columns | {"reliable": np.ravel(self.cumulative.reliable & self.per_period.reliable)})

    def __repr__(self) -> str:
        given = "" if self.survived is None else f", given no failure up to {self.survived:g}"
        lines = [f"Lifetime by {self.cumulative.method}{given}, with 95 % intervals"]
        curves = self.cumulative, self.per_period
        figures = [part for curve in curves for part in (curve.pf, curve.lower, curve.upper)]
        sound = self.cumulative.reliable & self.per_period.reliable
        for row, (time, reliable, *found) in shown_rows(self.cumulative, self.cumulative.time, sound, *figures):
            whole, own = ("{:.3g} [{:.3g}, {:.3g}]".format(*part) for part in (found[:3], found[3:]))
            lines.append(f"  {row}by {time:g}: {whole}; in the {self.per:g} before: {own}{mark(reliable)}")
        return with_warnings(lines, self.warnings)


@progress.shown("Lifetime")
@by_type_of("source")
def lifetime(
    source: Source,
    limit_state: LimitStateLike,
    *,
    at: ArrayLike,
    survived: float | None = None,
    per: float = 1,
    method: str = "auto",
    cov: float = 0.05,
    budget: int | None = None,
    seed: int = 0,
    covariates: object = None,
) -> Lifetime:
    """Return the probability of any failure up to each time in `at`, and of a first one in the period before it.

    Args:
        survived: A time up to which the structure is known to have stood. That is evidence of its resistance.
            Without it, failures count from the start time.
        per: The length of the period; 1 for a year if time is in years.
        method: As in `failure_probability`, whose other arguments these are too. For one `Fluctuating` load, "rice"
            approximates by the outcrossing rate.
    """
    question = pose_over_time(source, limit_state, seed, covariates)
    result = lifetime_of(question, question.times(at), survived, per, method, cov, budget)
    announce(result.warnings)
    return result


def lifetime_of(
    question: Question,
    times: np.ndarray,
    survived: float | None,
    per: float,
    method: str = "auto",
    cov: float = 0.05,
    budget: int | None = None,
) -> Lifetime:
    question.check_period(per := positive(per, "per"), "per")
    if survived is not None:
        survived = checked_survival(question, survived, times)
    whole, yearly = Window(survived=-np.inf if survived is None else survived), Window(per)
    questions = [replace(question, window=window) for window in (whole, yearly)]
    solver = span_solver(questions[0], method, cov, budget)
    points = solver.over(np.vstack([window.spans(times, question.origin) for window in (whole, yearly)]))
    notes = [*solver.notes(), *drawn_once(question)]
    rates, doubts = outcrossing_rates(question, times, cov, budget) if method == "rice" else (None, [])
    curves = [
        gather(asked, times, found, cov, solver.spent, notes)
        for asked, found in zip(questions, (points[: times.size], points[times.size :]), strict=True)
    ]
    result = joined_curves(curves, survived, per)
    return replace(result, warnings=[*result.warnings, *doubts], outcrossing_rate=rates)


def joined_curves(curves: list[FailureProbability], survived: float | None, per: float) -> Lifetime:
    whole, each = curves
    own = [w.reworded(f"For the single period: {w}") for w in each.warnings if w not in whole.warnings]
    return Lifetime(whole, each, survived, per, [*whole.warnings, *own])


def checked_survival(question: Question, survived: object, times: np.ndarray) -> float:
    if (time := number(survived, "survived")) > times.min():
        raise JaxrelError(
            f"survived is {time:g}, which is later than the time {times.min():g} in at. No failure can come before "
            f"it, so ask for times from {time:g} on, or give an earlier survived."
        )
    if time < question.origin:
        raise JaxrelError(
            f"survived is {time:g}, but failures count from {question.origin:g}. Give the time up to which the "
            "structure has stood, on the same clock as at."
        )
    return time
