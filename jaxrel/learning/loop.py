"""The rounds of active learning: survey the error, call where it matters, and end with checks."""

import math
import threading
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from jaxrel import progress
from jaxrel.errors import Doubt, JaxrelError
from jaxrel.external.answers import Answers
from jaxrel.external.calls import Purpose, described
from jaxrel.external.ledger import OUTAGE
from jaxrel.external.limits import CHECKS
from jaxrel.learning.design import at_random, in_a_ball, most_telling, spread_out, surrounds
from jaxrel.learning.views import Inputs

Found = TypeVar("Found")

_FIRST_RADIUS = 4.0  # sd
_GROWTH = 0.15  # of the calls in each round; one at a time would save few, and refit far more often

_teaching = threading.RLock()


class Survey(NamedTuple, Generic[Found]):
    """How the surrogates stand with a question. Inputs are worked out only if calls are to be made."""

    precise: bool
    found: Found
    doubtful: Callable[[], Inputs]  # drawn by their share in the error
    decisive: Callable[[], Inputs]  # those on which the answer rests
    possible: Callable[[], Inputs]  # all that are likely enough to matter, were the surrogate wrong there


def widest_of(solvers: list[Answers]) -> int:
    return max(sum(map(math.prod, solver.ledger.shapes or ())) for solver in solvers)


def start(solvers: list[Answers], dimension: int, seed: int, visit: Callable[[np.ndarray], Inputs]) -> None:
    """Give each surrogate its first calls, spread over the prior. One solver may feed another."""
    with _teaching:
        for _ in solvers:
            for solver in solvers:
                solver.learn()
            if not (new := [solver for solver in solvers if _succeeded(solver) < _first_calls(solver)]):
                return
            inputs = visit(in_a_ball(seed, _FIRST_RADIUS, widest_of(solvers), dimension))
            for solver in (solver for solver in new if solver in inputs):
                _begin(solver, inputs[solver])


def learn(solvers: list[Answers], survey: Callable[[], Survey[Found]]) -> tuple[Survey[Found], Doubt | None]:
    """Return the last survey, and a doubt if it cannot vouch for the surrogates."""
    with _teaching:
        checked: set[Answers] = set()
        while True:
            found = survey()
            if not found.precise and (taught := _improve(found.doubtful())):
                checked -= taught
                continue
            inputs = {solver: x for solver, x in found.decisive().items() if solver.surrogate and solver not in checked}
            due = {solver: x for solver, x in inputs.items() if not (_ends_in_checks(solver) and surrounds(solver, x))}
            possible = found.possible() if due else {}
            done = {solver for solver, x in due.items() if _check(solver, x, possible.get(solver, x))}
            if not done:
                doubts = [_unchecked(solver) for solver in due if not _affordable(solver, 1)]
                return found, next(iter(doubts + [_flat(solver) for solver in solvers if _is_flat(solver)]), None)
            checked |= done


def too_rough(solvers: list[Answers], effect: str) -> Doubt:
    """Say why the learning ended too soon."""
    for solver in solvers:
        if _keeps_failing(solver) or (solver.surrogate and solver.surrogate.blind):
            return Doubt(
                "solver-fails",
                f"External {solver.ledger.name} fails where its results matter, and {effect}. Mend it there, or "
                "truncate the prior",
            )
    names = " and ".join(f"{solver.ledger.name} ({solver.ledger.budget})" for solver in solvers)
    return Doubt("too-few-calls", f"the calls of External {names} were too few, and {effect}. Give a larger max_calls")


def _unchecked(solver: Answers) -> Doubt:
    return Doubt(
        "too-few-calls", f"no call of External {solver.ledger.name} was left to check its surrogate. Raise max_calls"
    )


def _is_flat(solver: Answers) -> bool:
    good = [call for call in solver.lessons if not call.error]
    return len(good) > 1 and len({call.outputs for call in good}) == 1


def _flat(solver: Answers) -> Doubt:
    return Doubt(
        "solver-flat",
        f"all calls of External {solver.ledger.name} gave the same result, so nothing shows where it changes. Let it "
        "return a quantity that varies smoothly, such as a stress, and not a verdict",
    )


def _begin(solver: Answers, inputs: np.ndarray) -> None:
    while (wanted := min(_first_calls(solver) - _succeeded(solver), _spare(solver))) > 0:
        # Only a few at first, in case all fail.
        count = wanted if _succeeded(solver) else min(wanted, max(solver.ledger.workers.count, 2))
        if not _call(solver, spread_out(solver, inputs, count), "learn"):
            break
    if solver.surrogate is None and solver.ledger.failures:
        raise JaxrelError(
            f"External {solver.ledger.name}: too few calls succeed to learn from. The last to fail was "
            f"{described(solver.ledger.failures[-1], solver.ledger.name)}. Mend it, or truncate the prior."
        )


def _improve(doubtful: Inputs) -> set[Answers]:
    """Return the solvers that were called."""
    taught = set()
    for solver, inputs in doubtful.items():
        workers = solver.ledger.workers.count
        count = min(workers * math.ceil(_GROWTH * len(solver.lessons) / workers), _spare(solver))
        if count > 0 and solver.surrogate:
            chosen = np.vstack([solver.surrogate.lone_failures(), most_telling(solver, inputs, count)])
            taught |= {solver} if _call(solver, chosen[:count], "learn") else set()
    return taught


def _check(solver: Answers, decisive: np.ndarray, possible: np.ndarray) -> bool:
    """Most of the checks go where no call has been, since a surrogate cannot know of a way to fail that lies there."""
    count = _affordable(solver, _checks(solver))
    near = at_random(solver, decisive, math.ceil(3 * count / CHECKS))
    # It may have met the skirt of something that matters, such as a resonance.
    if solver.surrogate and len(odd := solver.surrogate.beside_the_oddest(possible)) > 2:
        near = np.vstack([near, spread_out(solver, odd, 3 * count // CHECKS)])
    return _call(solver, np.vstack([near, spread_out(solver, possible, count - len(near))]), "check")


def _call(solver: Answers, rows: np.ndarray, purpose: Purpose) -> bool:
    ledger, before = solver.ledger, solver.ledger.made
    progress.report(f"Calling {ledger.name}", 1 - ledger.left / (ledger.budget or 1))
    ledger.call(rows, purpose)
    solver.learn()
    return ledger.made > before


def _first_calls(solver: Answers) -> int:
    """More than a smooth response needs, as only these and the checks can meet what the surrogate does not expect."""
    assert solver.ledger.budget is not None
    budget, inputs = solver.ledger.budget, widest_of([solver])
    return min(20 + 4 * inputs, max(budget // 3, min(8 + 2 * inputs, budget // 2)))


def _checks(solver: Answers) -> int:
    return min(CHECKS, max((solver.ledger.budget or 0) // 5, 2))


def _succeeded(solver: Answers) -> int:
    return sum(not call.error for call in solver.lessons)


def _affordable(solver: Answers, count: int) -> int:
    return 0 if _keeps_failing(solver) else min(count, solver.ledger.left)


def _spare(solver: Answers) -> int:
    """Return the calls that are not kept back for the checks."""
    return _affordable(solver, solver.ledger.left - _checks(solver))


def _keeps_failing(solver: Answers) -> bool:
    return sum(bool(call.error) for call in solver.lessons[-OUTAGE:]) == OUTAGE


def _ends_in_checks(solver: Answers) -> bool:
    return [call.purpose for call in solver.lessons[-_checks(solver) :]] == ["check"] * _checks(solver)
