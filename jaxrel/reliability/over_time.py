"""What follows from pf over time: the risk of the next period, and when a target is crossed."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from jaxrel.errors import JaxrelError, announce, fraction, number, positive
from jaxrel.reliability.point import Point
from jaxrel.reliability.probability import Solver
from jaxrel.reliability.question import pose_over_time
from jaxrel.reliability.result import FailureProbability, gather

_TIMES_A_ROUND = 7
_ROUNDS = 10
_CLOSE = 0.15  # in β; across such a gap a straight line errs far less than the sampling does


def hazard(
    source: Any,
    limit_state: Any,
    *,
    at: Any = None,
    period: float = 1.0,
    method: str = "auto",
    cov: float = 0.05,
    budget: int | None = None,
    seed: int = 0,
) -> FailureProbability:
    """Return the probability of failing within `period` after each time in `at`, given no failure at that time.

    With time in years and the default period, that is the yearly probability. It is sampled as an event
    of its own, since a difference of two values of pf would be mostly noise. The other arguments are
    those of `failure_probability`.
    """
    question, period = pose_over_time(source, limit_state, seed), positive(period, "period")
    if method in ("form", "sorm"):
        raise JaxrelError(f"hazard: {method} cannot follow a failure within one period. Use method='auto'.")
    times, found, notes, spent = question.times(at), list[list[Point]](), list[str](), 0
    for event in ("survived", "fails next"):
        related = replace(question, limit_state=replace(question.limit_state, event=event, period=period))
        left = budget if budget is None or not found else max(budget - spent, 1)
        solver = Solver(related, times, method, positive(cov, "cov") * (0.8 if found else 0.6), left)
        found.append(solver.solve(times))
        notes, spent = notes + solver.notes(), spent + solver.meter.account.spent
    result = gather(question, times, list(map(_given_survival, *found)), cov, spent, list(dict.fromkeys(notes)))
    announce(result.warnings)
    return result


def _given_survival(survived: Point, fails: Point) -> Point:
    if not survived.pf:
        doubt = "nothing was found to have survived. Ask for an earlier time"
        return fails._replace(pf=math.nan, lower=0.0, upper=1.0, cov=math.inf, doubt=doubt)
    return fails._replace(
        pf=min(fails.pf / survived.pf, 1.0),
        lower=min(fails.lower / survived.upper, 1.0),
        upper=min(fails.upper / max(survived.lower, 1e-300), 1.0),
        cov=math.hypot(fails.cov, survived.cov),
        doubt=fails.doubt or survived.doubt,
    )


@dataclass(frozen=True, eq=False)
class TargetTime:
    """When pf rises through a target.

    Attributes:
        time: Infinite if it never does, and the start time if it is over the target from the start.
        lower, upper: A 95 % interval for the numerical error of `time`.
    """

    time: np.float64
    lower: np.float64
    upper: np.float64
    pf: float
    beta: float
    evaluations: int
    warnings: list[str]


def time_to_target(
    source: Any,
    limit_state: Any,
    *,
    beta: float | None = None,
    pf: float | None = None,
    cov: float = 0.05,
    budget: int | None = None,
    seed: int = 0,
) -> TargetTime:
    """Return the time at which the reliability falls to the target `beta`, or the probability rises to `pf`.

    The search takes it that pf does not fall again. The other arguments are those of `failure_probability`.
    """
    if (beta is None) == (pf is None):
        raise JaxrelError("time_to_target: give exactly one of beta= and pf=.")
    target = fraction(pf, "pf") if beta is None else float(ndtr(-number(beta, "beta")))
    if not 1e-16 < target < 1:
        raise JaxrelError(f"time_to_target: a target pf of {target:.3g} is out of reach. Give a beta up to 8.")
    question = pose_over_time(source, limit_state, seed)
    grid = question.start_time + question.offsets()
    solver = Solver(question, np.linspace(grid[0], grid[40], 3 * _TIMES_A_ROUND), "auto", cov, budget)
    known = dict(zip(grid.tolist(), solver.solve(grid, samples_only=True), strict=True))
    # Times that the samples settle are kept; the tail is for those that they leave open.
    known = {time: point for time, point in known.items() if point.lower > target or point.upper < target}
    times = np.array([end for end in (grid[0], grid[-1]) if end not in known])
    for _ in range(_ROUNDS):
        known.update(zip(times.tolist(), solver.solve(times, floor=target / 30) if times.size else [], strict=True))
        early, late = _bracket(known, target, "pf")
        if solver.out_of_budget or early is None or late is None or _is_close(known[early], known[late], cov):
            break
        spacing = np.geomspace if late - question.start_time > 4 * (early - question.start_time) else np.linspace
        times = question.start_time + spacing(
            early - question.start_time, late - question.start_time, _TIMES_A_ROUND + 2
        )
        times = times[1:-1]
    ends = np.array([time for time in (early, late) if time is not None and known[time].pf > 0])
    warnings = solver.report(ends, [known[time] for time in ends]).warnings if ends.size else solver.notes()
    announce(warnings)
    time, lower, upper = (
        np.float64(_crossing(known, target, kind, question.start_time)) for kind in ("pf", "upper", "lower")
    )
    return TargetTime(
        time, min(lower, time), max(upper, time), target, float(-ndtri(target)), solver.meter.account.spent, warnings
    )


def _bracket(known: dict[float, Point], target: float, kind: str) -> tuple[float | None, float | None]:
    """Return the times on either side of where a curve first passes the target."""
    late = min((time for time, point in known.items() if getattr(point, kind) >= target), default=None)
    return max((time for time in known if late is None or time < late), default=None), late


def _is_close(early: Point, late: Point, cov: float) -> bool:
    return early.pf > 0 and ndtri(late.pf) - ndtri(early.pf) < _CLOSE and early.meets(cov) and late.meets(cov)


def _crossing(known: dict[float, Point], target: float, kind: str, start_time: float) -> float:
    early, late = _bracket(known, target, kind)
    if early is None or late is None:
        return math.inf if late is None else start_time
    low, high = (ndtri(getattr(known[time], kind)) for time in (early, late))
    if not (math.isfinite(low) and math.isfinite(high)):
        return late if kind == "lower" else early
    return early + (late - early) * (ndtri(target) - low) / (high - low)
