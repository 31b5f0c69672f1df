"""What a plan is asked for, checked before any work is done."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxrel.decisions.methods import choose_methods
from jaxrel.errors import CodedWarning, JaxrelError, fraction, number, suggest
from jaxrel.model.declared import lowered
from jaxrel.model.limit_state import LimitStateLike
from jaxrel.model.model import Model
from jaxrel.model.solvers import refuse_surrogates
from jaxrel.posterior.posterior import Posterior, parts_of
from jaxrel.priors.unknown import require_known
from jaxrel.reliability.posing import pose
from jaxrel.reliability.question import Question
from jaxrel.reliability.target_time import without_period

_LEAST_TARGET = 1e-15


@dataclass(frozen=True, eq=False)
class Terms:
    question: Question
    model: Model
    limit_state: Any
    target: float | None
    horizon: float | None
    inspect: np.ndarray
    inspection_cost: dict[str, float]  # for each method that the plan may use
    covariates: dict[str, dict[str, float]]  # likewise
    repair_cost: float | None
    failure_cost: float | None
    discount_rate: float
    repair: str | None  # None if the model defines none; a repair then removes the risk
    threshold: tuple[float, float] | None  # the reading beyond which to repair, and on which side
    notes: tuple[CodedWarning, ...]

    @property
    def now(self) -> float:
        return self.question.present

    @property
    def methods(self) -> list[str]:
        return list(self.inspection_cost)

    @property
    def matters(self) -> float:
        """The smallest probability that could change a decision."""
        costs = [cost for cost in (*self.inspection_cost.values(), self.repair_cost) if cost]
        ratios = [cost / self.failure_cost for cost in costs if self.failure_cost]
        return max(min(self.target or 1, *ratios, 0.1), _LEAST_TARGET)

    def discount(self, times: np.ndarray) -> np.ndarray:
        return (1 + self.discount_rate) ** -(times - self.now)


def checked_terms(
    posterior: Any,
    limit_state: LimitStateLike | None = None,
    *,
    target: Any = None,
    per: object = None,
    horizon: Any = None,
    inspect: Any = None,
    inspection_cost: Any = 0.0,
    repair_cost: Any = None,
    failure_cost: Any = None,
    discount_rate: Any = 0.0,
    method: Any = None,
    repair: Any = None,
    repair_above: Any = None,
    repair_below: Any = None,
    covariates: object = None,
    seed: int = 0,
) -> Terms:
    if not isinstance(posterior, Posterior):
        raise JaxrelError(f"plan: the source is a {type(posterior).__name__}. Give a Posterior, as from fit(model).")
    model = posterior.model
    require_known(model.prior, "plan")
    limit_state = _only("limit state", model.limit_states) if limit_state is None else limit_state
    given = _checked_covariates(covariates, model)
    driving = {name: value for name, value in given.items() if name in lowered(model).inputs}
    question = pose(posterior, limit_state, timed=True, seed=seed, covariates=driving or None)
    cure = "Use time_to_target for the next inspection"
    refuse_surrogates("plan", question.limit_state, parts_of(posterior).problem.likelihood, cure=cure)
    if question.since != question.present:
        raise JaxrelError(f"{question.name}: a plan starts at the last reading. Leave out since=.")
    question = _judged(question, per, target is not None)
    repair_cost, failure_cost = _both_costs(repair_cost, failure_cost)
    times = np.sort([future(time, "the inspection", question) for time in listed(inspect)])
    end = future(horizon, "the horizon", question) if horizon is not None else times[-1] if times.size else None
    if end is not None and times.size and times[-1] > end:
        raise JaxrelError(f"plan: the inspection at {times[-1]:g} is after the horizon, {end:g}. Move one of them.")
    if target is not None and fraction(target, "plan: the target pf") < _LEAST_TARGET:
        raise JaxrelError(
            f"plan: a target pf of {target:g} cannot be met, as no model can vouch for so small a probability. "
            f"Give one of at least {_LEAST_TARGET:g}."
        )
    if repair is not None and (not isinstance(repair, str) or repair not in model.repairs):
        raise JaxrelError(f"plan: the model has no repair {repair!r}. {suggest(repair, model.repairs)}")
    methods = choose_methods(posterior, method, _inspection_costs(inspection_cost), given)
    return Terms(
        question,
        model,
        limit_state,
        None if target is None else float(target),
        end,
        times,
        methods.costs,
        methods.covariates,
        repair_cost,
        failure_cost,
        amount(discount_rate, "plan: the discount rate"),
        next(iter(model.repairs), None) if repair is None else repair,
        checked_threshold(repair_above, repair_below, "plan"),
        methods.notes,
    )


def _judged(question: Question, per: object, has_target: bool) -> Question:
    """Under loads that change with time, only a probability for some period means anything to a plan."""
    if per is not None or not question.loads:
        return question.judged(per)
    if not has_target or question.passage:
        return question.judged("life")
    period = min(load.span for load in question.loads) if question.stepwise else None
    basis = f"the probability for each period of {period:g}" if period else "that of any failure from now on"
    return replace(question.judged(period or "life"), notes=(*question.notes, without_period(question, basis)))


def listed(given: object) -> list[Any]:
    return [] if given is None else list(given) if np.iterable(given) and not isinstance(given, str) else [given]


def amount(value: Any, place: str) -> float:
    if (result := number(value, place)) < 0:
        raise JaxrelError(f"{place} is {result:g}, but cannot be negative. Give 0 or more.")
    return result


def future(time: Any, what: str, question: Question) -> float:
    if (result := number(time, f"plan: {what}")) < question.present:
        start = "the start time" if question.now is None else "the last reading"
        raise JaxrelError(
            f"plan: {what} is at {result:g}, which is in the past: {start} is at {question.present:g}. "
            "Give a later time, counted from the structure's start and not from now."
        )
    return result


def checked_threshold(above: Any, below: Any, place: str) -> tuple[float, float] | None:
    if above is not None and below is not None:
        raise JaxrelError(f"{place}: a repair has one threshold. Give repair_above or repair_below, not both.")
    if above is not None:
        return number(above, f"{place}: repair_above"), 1.0
    return None if below is None else (number(below, f"{place}: repair_below"), -1.0)


def _both_costs(repair: Any, failure: Any) -> tuple[float | None, float | None]:
    repair = None if repair is None else amount(repair, "plan: the repair cost")
    failure = None if failure is None else amount(failure, "plan: the failure cost")
    if (repair is None) != (failure is None):
        lacking = "repair" if repair is None else "failure"
        raise JaxrelError(f"plan: a repair is weighed against a failure, but there is no {lacking} cost. Give both.")
    return repair, failure


def _inspection_costs(given: object) -> float | dict[str, float]:
    if isinstance(given, Mapping):
        return {name: amount(cost, f"plan: the inspection cost of {name!r}") for name, cost in given.items()}
    return amount(given, "plan: the inspection cost")


def _checked_covariates(given: object, model: Model) -> dict[str, float]:
    if given is not None and not isinstance(given, Mapping):
        raise JaxrelError(
            f"plan: covariates is a {type(given).__name__}. Give a number by name, as in {{'depth': 50}}."
        )
    for name in (given or {}).keys() - set(model.covariates):
        raise JaxrelError(f"plan: the model has no covariate {name!r}. {suggest(name, model.covariates)}")
    return {name: number(value, f"plan: the covariate {name}") for name, value in (given or {}).items()}


def _only(what: str, named: Mapping[str, Any]) -> str:
    if len(named) != 1:
        cure = f"Name one of: {', '.join(named)}." if named else "Give Model(limit_states=...)."
        raise JaxrelError(f"plan: the model has {len(named)} {what}s, and a plan is for one. {cure}")
    return next(iter(named))
