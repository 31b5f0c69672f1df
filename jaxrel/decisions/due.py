"""When the next inspection is due."""

import bisect
import math

import numpy as np

from jaxrel.decisions.dips import dips, low_margins
from jaxrel.decisions.draws import Figure
from jaxrel.decisions.terms import Terms
from jaxrel.errors import JaxrelError
from jaxrel.reliability.over_time import TargetTime, first_crossing
from jaxrel.reliability.probability import solver_for

_SCANNED = 2048  # steps up to the crossing that was found
_DRAWS = 1024


def next_inspection(terms: Terms) -> tuple[Figure, list[str]]:
    """Return the last time at which pf is still under the target, and any warnings."""
    question, target = terms.question, terms.target
    assert target is not None
    if not question.timed:
        raise JaxrelError(f"{question.name} takes no time, so no inspection falls due. Write it as g(p, t).")
    # Only steps of a set length make a search beyond the horizon costly.
    bounded = question.step is not None and terms.horizon is not None and terms.horizon > terms.now
    found = first_crossing(question, target, terms.now, horizon=terms.horizon if bounded else None)
    if found.time <= terms.now:
        raise _already_over(terms, target)
    due, warnings = _checked(terms, found), found.warnings
    while not (question.dynamics or question.passage) and (earlier := _in_a_dip(terms, target, due)):
        warnings = [*warnings, *earlier[1]]
        if earlier[0] == due:
            break
        due = earlier[0]
    return due, warnings


def rounded_down(time: float, since: float) -> float:
    """Round a time that must not be missed. In calendar years, the digits that matter are those of the wait."""
    if not since < time < math.inf:
        return time
    decimals = max(2 - math.floor(math.log10(time - since)), 3 - math.floor(math.log10(abs(time) or 1)))
    return round(math.floor(time * 10.0**decimals + 1e-6) / 10.0**decimals, decimals)


def _in_a_dip(terms: Terms, target: float, due: Figure) -> tuple[Figure, list[str]] | None:
    """The search takes it that pf never falls. If the margin dips before `due`, look for a crossing there."""
    question, end = terms.question, due.value if due.value < math.inf else terms.horizon
    if end is None or end <= terms.now:
        return None
    times, sample = np.linspace(terms.now, end, _SCANNED + 1), question.sample
    evenly = np.searchsorted(np.cumsum(sample.weights)[:-1], np.linspace(0, 1, 2 * _DRAWS + 1)[1::2])
    levels = low_margins(question.prepared(end, question.draws), sample.u[:, evenly], times)
    if not (places := dips(levels)).size:
        return None
    notes = [
        f"{question.name} dips and recovers. The next inspection rests on {_SCANNED:,} times before it, and a "
        "schedule on its own grid, so a shorter dip is missed. Set the times with FirstPassage(every=)."
    ]
    solver = solver_for(question, times[places], "auto", 0.05, None)
    # Each dip is deeper than those before it, so their pf rises.
    first = bisect.bisect(places, False, key=lambda i: solver.solve(times[[i]], floor=target / 30)[0].upper >= target)
    if first == len(places):
        return due, notes
    before, bottom = places[first - 1] if first else 0, places[first]
    crest = before + int(levels[before:bottom].argmax())
    found = first_crossing(question, target, times[crest], horizon=times[bottom])
    time, lower, upper = np.minimum(_checked(terms, found), [times[bottom], times[bottom], due.upper]).tolist()
    return Figure(time, min(lower, due.lower), upper), notes + found.warnings * bool(found.time < math.inf)


def _checked(terms: Terms, found: TargetTime) -> Figure:
    if math.isnan(found.time):
        raise JaxrelError(
            f"{terms.question.name}: pf passes the target somewhere from {found.lower:g} to {found.upper:g}, but is "
            "too hard to sample there. Use time_to_target with a larger budget."
        )
    return Figure(float(found.time), float(found.lower), float(found.upper))


def _already_over(terms: Terms, target: float) -> JaxrelError:
    now = terms.question.times(terms.now)
    point = solver_for(terms.question, now, "auto", 0.05, None).solve(now)[0]
    return JaxrelError(
        f"{terms.question.name}: the target pf of {target:g} cannot be met by waiting, as pf is {point.pf:.3g} "
        f"({point.lower:.2g} to {point.upper:.2g}) already at {terms.now:g}. Inspect or repair now and add the result "
        "to the readings, or give a higher target."
    )
