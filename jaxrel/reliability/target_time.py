"""When pf first passes a target, even if it falls again."""

import bisect
import functools
import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from jaxrel import progress
from jaxrel.errors import CodedWarning, Doubt, JaxrelError, announce, fraction, number
from jaxrel.model.limit_state import LimitStateLike
from jaxrel.reliability.crossing import TargetTime, rising_crossing
from jaxrel.reliability.dips import Scan, scan
from jaxrel.reliability.period_crossing import period_crossing
from jaxrel.reliability.point import Point
from jaxrel.reliability.posing import Source, pose_over_time
from jaxrel.reliability.probability import solver_for
from jaxrel.reliability.question import Question
from jaxrel.reliability.spans import unresolved
from jaxrel.reliability.tutoring import require_horizon
from jaxrel.reliability.window import Per

_MOST_SCANS = 6
_TRIED = 12  # times, where each structure has its dip at another


@progress.shown("Time to the target")
def time_to_target(
    source: Source,
    limit_state: LimitStateLike,
    *,
    beta: float | None = None,
    pf: float | None = None,
    cov: float = 0.05,
    budget: int | None = None,
    seed: int = 0,
    covariates: object = None,
    horizon: float | None = None,
    per: Per | None = None,
) -> TargetTime:
    """Return the time at which the reliability falls to the target `beta`, or the probability rises to `pf`.

    The search starts at the last repair. For a process it starts at the last reading. If pf falls again, the first
    time counts. `per` is the target's reference period: a length, such as 1 for a yearly target, or "life" for any
    failure after the last reading. The search then starts at that reading. Without `per`, the target is held against pf
    at each time. `horizon` is as in `remaining_life`, and the other arguments are those of `failure_probability`.
    """
    if (beta is None) == (pf is None):
        raise JaxrelError("time_to_target: give exactly one of beta= and pf=.")
    target = fraction(pf, "pf") if beta is None else float(ndtr(-number(beta, "beta")))
    if not 1e-16 < target < 1:
        raise JaxrelError(f"time_to_target: a target pf of {target:.3g} is out of reach. Give a beta up to 8.")
    question = pose_over_time(source, limit_state, seed, covariates).judged(per)
    if question.loads and not (question.window or question.passage):
        question = replace(
            question, notes=(*question.notes, without_period(question, "pf under the loads of each time"))
        )
    origin = question.present if question.window else max(question.earliest, question.known_from, question.last_repair)
    result = first_crossing(question, target, origin, cov, budget, horizon, scan_to=horizon)
    announce(result.warnings)
    return result


def first_crossing(
    question: Question,
    target: float,
    origin: float,
    cov: float = 0.05,
    budget: int | None = None,
    horizon: float | None = None,
    scan_to: float | None = None,
) -> TargetTime:
    """Find a crossing, then look for an earlier one in the margin's dips; if there is none, in those to `scan_to`."""
    require_horizon(question, horizon)
    if (question.loads and (question.passage or question.window)) or (question.window and question.window.periodic):
        return period_crossing(question, target, origin, cov, budget, horizon)
    found = rising_crossing(question, target, origin, cov, budget, horizon)
    if question.passage or question.window:  # its pf cannot fall
        return found
    offsets, notes = question.offsets(origin, horizon), list[CodedWarning]()
    for _ in range(_MOST_SCANS):
        end = found.time if found.time < math.inf else scan_to or origin + offsets[-1]
        if math.isnan(before := found.time) or end <= origin + offsets[0]:
            break
        endless = before == math.inf and scan_to is None and question.step is None
        with question.runtime.active():
            seen = scan(question, target, origin, end, offsets[0] if endless else None)
        found = _in_a_dip(question, found, seen, origin, cov, budget)
        notes = [*(note for note in notes if not isinstance(note, Doubt)), *_notes(question, seen)]
        if found.time >= before - (end - origin) / 1e3:
            break
    else:
        notes.append(unresolved(question.name, "the target may be missed earlier"))
    ended = [] if found.time == math.inf else ["search-ended"]
    return replace(found, warnings=list(dict.fromkeys(w for w in found.warnings + notes if w.code not in ended)))


def without_period(question: Question, judged_by: str) -> CodedWarning:
    return CodedWarning(
        "target-without-period",
        f"{question.name}: its loads change with time, but the target has no reference period, so it is held against "
        f"{judged_by}. Give per, as a length of time or 'life'.",
    )


def _notes(question: Question, seen: Scan) -> list[CodedWarning]:
    if seen.bottoms.sharp:
        return [unresolved(question.name, "the target may be missed earlier")]
    text = (
        f"{question.name} dips and recovers. The target is held against pf at each time, which is less than the "
        "probability of any failure until then. For that, use FirstPassage(g, every=)."
    )
    return [CodedWarning("margin-recovers", text)] if seen.bottoms.times.size else []


def _in_a_dip(
    question: Question, found: TargetTime, seen: Scan, origin: float, cov: float, budget: int | None
) -> TargetTime:
    """Return the crossing in the first dip that reaches the target, or else the one that was found."""
    times, target, peaks = seen.times, found.pf, seen.places.tolist()
    # Where dips come at any time, few probes are in one at once, and pf peaks where they are most frequent.
    frequent = np.searchsorted(times, seen.bottoms.at_most(_TRIED) if seen.bottoms.moving else []).tolist()
    if not peaks and not frequent:
        return found
    solver = solver_for(question, times[peaks + frequent], "auto", cov, budget)

    @functools.cache
    def point(place: int) -> Point:
        return solver.solve(times[[place]], floor=target / 30)[0]

    def first(kind: str) -> int | None:
        def reaches(place: int) -> bool:
            return bool(getattr(point(place), kind) >= target)

        # Each peak is higher than those before it.
        over = peaks[bisect.bisect(peaks, False, key=reaches) :][:1]
        earlier = (place for place in frequent if place < min(over, default=len(times)))
        return next(filter(reaches, earlier), min(over, default=None))

    def crest(bottom: int) -> float:
        before = max((place for place in peaks + frequent if place < bottom), default=0)
        heights = seen.levels[before:bottom] - seen.levels[before : bottom + 1].min()
        return float(times[before + np.flatnonzero(heights >= 0.9 * heights.max())[-1]]) if heights.size else origin

    possibly, likely, surely = first("upper"), first("pf"), first("lower")
    warnings, lower, upper, time = found.warnings + solver.notes(), float(found.lower), float(found.upper), found.time
    if possibly is not None and (doubt := point(possibly).doubt):
        warnings.append(doubt.reworded(f"{question.name} at {times[possibly]:g}: the result is unreliable: {doubt}."))
    if possibly is not None and possibly != likely:
        lower = min(lower, crest(possibly))
    if surely is not None:
        upper = min(upper, times[surely])
    spent = found.evaluations + solver.spent
    if likely == 0:
        time = lower = np.float64(origin)
    elif likely is not None:
        earlier = rising_crossing(question, target, crest(likely), cov, budget, times[likely])
        time, lower = np.minimum(earlier.time, times[likely]), min(lower, earlier.lower, times[likely])
        upper, spent, warnings = min(upper, earlier.upper), spent + earlier.evaluations, warnings + earlier.warnings
    low, high = np.fmin(lower, time), np.fmax(upper, time)
    return replace(found, time=time, lower=low, upper=high, evaluations=spent, warnings=warnings)
