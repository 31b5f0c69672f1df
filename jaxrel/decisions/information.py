"""The value of an inspection that has not been made yet."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from jaxrel import progress
from jaxrel.decisions.draws import WIDTH, Weights
from jaxrel.decisions.futures import Futures
from jaxrel.decisions.grid import checks_to_horizon
from jaxrel.decisions.preposterior import Cases, Votes, by_like_readings, by_likelihood
from jaxrel.decisions.structure import reading, tabulate
from jaxrel.decisions.terms import Terms
from jaxrel.display import Tabular, pd
from jaxrel.errors import CodedWarning, undoubted
from jaxrel.reliability.interval import Interval

_BATCH = 2**16
_MOST_BATCHES = 24
_WIDE = 0.25  # an interval's width over the value, from which it is worth a warning
_TRIFLE = 1e-3  # of the repair cost; a smaller value changes no decision
_SLIGHT = 0.02  # of the value of perfect information; a smaller value needs no more digits


@dataclass(frozen=True, eq=False)
class Information(Tabular):
    """What readings by one method are worth to the choice between a repair and bearing the risk up to the horizon.

    Attributes:
        value: The expected cost without the readings minus that with them, before their own cost.
        lower, upper: A 95 % interval for the numerical error of `value`.
        perfect: The value of knowing for certain whether the structure will fail.
        pf: The probability of failure at the horizon, as known now. Where pf falls again, that of any until then.
        repair_without: Whether a repair is the better choice without the readings.
        cost_without: The expected cost of that better choice.
        cost_with: The expected cost if the readings are made, their own `inspection_cost` included.
        reliable: False where a warning says that even the intervals are in doubt.
    """

    method: str
    times: np.ndarray
    value: float
    lower: float
    upper: float
    perfect: float
    pf: Interval
    repair_without: bool
    cost_without: float
    cost_with: Interval
    inspection_cost: float
    reliable: bool = True

    @property
    def net_value(self) -> float:
        return self.value - self.inspection_cost

    def _title(self) -> str:
        return "The value of information"

    def to_dataframe(self) -> "pd.DataFrame":
        row = asdict(self) | {"times": self.times.tolist(), "pf": self.pf.value, "cost_with": self.cost_with.value}
        return pd.DataFrame([row | {"net_value": self.net_value}])


def value_inspections(terms: Terms, cov: float = 0.004) -> tuple[list[Information], list[CodedWarning]]:
    """Return the value of each method, the best buy first. `cov` is the standard error sought, over the value."""
    assert terms.horizon is not None
    checks, shortfall = checks_to_horizon(terms)
    futures = Futures(terms, np.union1d(terms.inspect, terms.horizon), "information", early=False, checks=checks)
    found = [_value(futures, method, cov) for method in terms.methods]
    doubts = [doubt for one in found if not _is_trifling(one, terms) and (doubt := _doubt(one))]
    missed = shortfall.warnings(terms.question.name, found[0].pf.value)
    warnings = [*futures.warnings, *doubts, *missed, *_too_late(futures)]
    found = [replace(one, reliable=undoubted(warnings)) for one in found]
    return sorted(found, key=lambda one: -one.net_value), warnings


def _value(futures: Futures, method: str, cov: float) -> Information:
    """Draw until the interval is narrow enough, if the readings fall into classes."""
    terms, batches, wanted = futures.terms, list[tuple[Weights, np.ndarray, np.ndarray]](), 1.0
    while True:
        while len(batches) < wanted:
            progress.report("Value of information", len(batches) / _MOST_BATCHES)
            weights, failed, cases = _simulate(futures, method, _BATCH)
            batches.append((weights, failed, cases.readings))
        parts, failures, readings = zip(*batches, strict=True)
        weights, failed = _pooled(parts), np.concatenate(failures)
        votes = by_like_readings(np.hstack(readings), weights.weights * _gains(terms, failed), weights.groups)
        if votes is None:
            return _value_by_likelihood(futures, method)
        found = _summary(terms, method, weights, failed, votes)
        allowed = 2 * WIDTH * cov * max(found.value, _SLIGHT * found.perfect)
        enough = not allowed or _is_trifling(found, terms) or len(batches) == _MOST_BATCHES
        if enough or found.upper - found.lower <= allowed:
            return found
        wanted = min(_MOST_BATCHES, 1.2 * len(batches) * ((found.upper - found.lower) / allowed) ** 2)


def _value_by_likelihood(futures: Futures, method: str) -> Information:
    (weights, failed, cases), (*_, judges) = (_simulate(futures, method, _BATCH // 2) for _ in range(2))
    votes = by_likelihood(futures.structure, method, futures.terms.inspect, cases, judges, next(futures.keys))
    # Sharp readings leave few judges, and the last reading alone may then be the better guide.
    simple = by_like_readings(cases.readings[-1:], cases.stakes, weights.groups) or votes
    fair = max(votes.fair, simple.fair, key=lambda repairs: cases.stakes[repairs].sum())
    return _summary(futures.terms, method, weights, failed, votes._replace(fair=fair))


def _simulate(futures: Futures, method: str, count: int) -> tuple[Weights, np.ndarray, Cases]:
    draws = futures.draw(count)
    failed = futures.failed(draws.cohort, futures.grid[-1:])[0]
    readings = tabulate(reading, futures.structure, method, draws.cohort, futures.terms.inspect)
    futures.note_unreadable(method, draws, np.isnan(readings).any(axis=0))
    cases = Cases(draws.cohort, readings, draws.weights * _gains(futures.terms, failed))
    return Weights(draws.weights, draws.groups, draws.unseen), failed, cases


def _gains(terms: Terms, failed: np.ndarray) -> np.ndarray:
    return (terms.failure_cost or 0.0) * failed - (terms.repair_cost or 0.0)


def _pooled(parts: tuple[Weights, ...]) -> Weights:
    weights = np.concatenate([part.weights for part in parts]) / len(parts)
    return Weights(weights, np.concatenate([part.groups for part in parts]), parts[0].unseen)


def _summary(terms: Terms, method: str, weights: Weights, failed: np.ndarray, votes: Votes) -> Information:
    repair_cost, failure_cost, gains = terms.repair_cost or 0.0, terms.failure_cost or 0.0, _gains(terms, failed)
    pf, own_cost = weights.probability(failed), terms.inspection_cost[method] * len(terms.inspect)
    default = bool(failure_cost * pf.value > repair_cost)
    (low, low_error), (high, high_error), (perfect, perfect_error) = (
        weights.mean(gains * (repairs.astype(int) - default)) for repairs in (*votes, gains > 0)
    )
    value, without = max(low, 0.0), min(repair_cost, failure_cost * pf.value)
    lower = max(low - WIDTH * low_error, 0.0)
    upper = max(min(max(high + WIDTH * high_error, low + WIDTH * low_error), perfect + WIDTH * perfect_error), value)
    upper += failure_cost * weights.unseen
    spent = weights.cost(np.where(votes.fair if low > 0 else default, repair_cost, failure_cost * failed), failure_cost)
    cost_with = Interval(
        spent.value + own_cost, max(spent.lower - max(high - value, 0), 0) + own_cost, spent.upper + own_cost
    )
    return Information(method, terms.inspect, value, lower, upper, perfect, pf, default, without, cost_with, own_cost)


def _is_trifling(found: Information, terms: Terms) -> bool:
    return found.upper <= _TRIFLE * (terms.repair_cost or 0)


def _doubt(found: Information) -> CodedWarning | None:
    if found.upper - found.lower <= _WIDE * max(found.value, 10 * _SLIGHT * found.perfect):
        return None
    return CodedWarning(
        "imprecise-value",
        f"The value of {found.method!r} is only known to lie from {found.lower:.3g} to {found.upper:.3g}. "
        "Value fewer readings at once if there are several, or fit with more particles.",
    )


def _too_late(futures: Futures) -> list[CodedWarning]:
    """The choice takes it that a repair removes all the risk, which flatters an inspection after the failures."""
    time = futures.terms.inspect[-1]
    if time == futures.terms.now or not futures.terms.question.timed:
        return []
    draws = futures.draw(_BATCH // 4)
    early, late = futures.failed(draws.cohort, np.array([time, futures.grid[-1]]))
    share = draws.weights[early & late].sum() / (draws.weights[late].sum() or 1)
    return [
        CodedWarning(
            "late-inspection",
            f"{100 * share:.0f} % of the failures come before the inspection at {time:g}, yet its value counts them as "
            "averted by a repair. Inspect earlier, or compare strategies, which count them as lost.",
        )
    ] * bool(share > 0.1)
