"""What drives the risk."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrel import progress
from jaxrel.display import Tabular, pd, with_warnings
from jaxrel.errors import CodedWarning, JaxrelError, announce, undoubted
from jaxrel.model.likelihood import Likelihood, shown_values
from jaxrel.model.limit_state import LimitStateLike
from jaxrel.model.repair_log import first_name
from jaxrel.priors.layout import by_name
from jaxrel.priors.prior import map_of
from jaxrel.priors.unknown import require_known
from jaxrel.reliability.approximations import NOT_CONVERGED, several_points
from jaxrel.reliability.derivatives import Slope, log_derivatives
from jaxrel.reliability.design_point import DesignPoint, DesignPointSearch, flaw_in_gradients
from jaxrel.reliability.doubts import nan_doubts
from jaxrel.reliability.evaluator import Account, Evaluator, Event
from jaxrel.reliability.exact_posterior import ExactPosterior
from jaxrel.reliability.loads.equivalent import make_equivalent, with_critical_load
from jaxrel.reliability.population import Population
from jaxrel.reliability.posing import Source, pose
from jaxrel.reliability.question import Question
from jaxrel.reliability.solver import FLOOR
from jaxrel.reliability.tail import find_failures, weighed_points
from jaxrel.reliability.tutoring import tutor_of

_HINTS = 8  # starts among the failures, so that each region of them gets one


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Tabular):
    """What drives the probability of failure at one time.

    Attributes:
        design_point: The likeliest failure, by variable; `None` if the search did not converge.
        beta: The design point's first-order reliability index; NaN without one.
        importance_factors: Shares that sum to 1: how far each variable must move from its usual value to
            fail, in its own sd, squared. For independent variables and no readings these are FORM's α².
        derivatives: d pf / d θ, where θ is a constant's name, or "name.mean" or "name.sd" of a prior variable.
        derivative_errors: Their standard errors.
    """

    time: np.float64
    pf: np.float64
    design_point: Mapping[str, Any] | None
    beta: np.float64
    importance_factors: Mapping[str, Any]
    derivatives: Mapping[str, np.float64]
    derivative_errors: Mapping[str, np.float64]
    evaluations: int
    warnings: list[CodedWarning]

    @property
    def reliable(self) -> bool:
        """False where a warning says that even the errors are in doubt."""
        return undoubted(self.warnings)

    def to_dataframe(self) -> "pd.DataFrame":
        """Return a row for each variable, with a field's importance added up, and one for each derivative."""
        columns = {
            "importance": {name: np.sum(share) for name, share in self.importance_factors.items()},
            "design_point": {name: x for name, x in (self.design_point or {}).items() if not np.ndim(x)},
            "derivative": dict(self.derivatives),
            "derivative_error": dict(self.derivative_errors),
        }
        names = list(dict.fromkeys([*self.importance_factors, *self.derivatives]))
        return pd.DataFrame(columns, pd.Index(names, name="name"), dtype=float)

    def __repr__(self) -> str:
        lines = [f"Sensitivity at {self.time:g}, where pf = {self.pf:.3g}"]
        for name, share in self.importance_factors.items():
            known = self.design_point is not None and np.ndim(share) == 0
            place = f", design point {self.design_point[name]:.5g}" if known and self.design_point else ""
            lines.append(f"  {name}: importance {np.sum(share):.3f}{place}")
        lines += [f"  d pf / d {k} = {v:.3g} ± {self.derivative_errors[k]:.1g}" for k, v in self.derivatives.items()]
        return with_warnings(lines, self.warnings)


@progress.shown("Sensitivity")
def sensitivity(source: Source, limit_state: LimitStateLike, *, at: float | None = None, seed: int = 0) -> Sensitivity:
    """Return the design point, importance factors and derivatives of pf. See `failure_probability` for arguments.

    Under loads that change with time, give a `FirstPassage` for what drives the cumulative probability.
    """
    question = pose(source, limit_state, timed=at is not None, seed=seed)
    require_known(question.prior, "sensitivity")
    if question.process:
        raise JaxrelError(
            "sensitivity needs unknowns that are fixed in time. For a process, vary the prior with model.replace."
        )
    if question.times(at).size != 1:
        raise JaxrelError(f"sensitivity: at is {at!r}. Give one time.")
    time = question.times(at).item()
    tutor = tutor_of(question)
    lesson = tutor and tutor.lessons(np.array([time])).get(time)
    evaluator = Evaluator(question.prepared(time, question.draws), Account(math.inf))
    exact, event = ExactPosterior(evaluator, times=1), Event(evaluator, [time])
    with question.runtime.active():
        exposure = make_equivalent(exact, time) if question.loads and question.passage else None
        evidence = exact.evidence
        failures, bound = find_failures(exact, exact.population(), event, FLOOR)
        integral = None if failures is None else exact.integral(failures, [time])
        if integral is None or len(integral.batches) < 2:
            raise JaxrelError(
                f"{question.name} at {time:g}: no failure was found (pf is below {bound:.2g}), so nothing can be "
                "said of what drives it. Ask for a later time."
            )
        failures, point = integral.population(), weighed_points(exact, integral)[0]
        point = lesson.widened(point)._replace(pf=point.pf, doubt=point.doubt) if lesson else point
        flaw = flaw_in_gradients(evaluator, time)
        points, mode = ([], None) if flaw else _design_points(exact, failures, time)
        slopes = log_derivatives(exact.keys, question.prior, integral, evidence, nudge_loads=bool(exposure))
        values = None
        if points:
            values = _values(question, with_critical_load(exposure, points[0].u) if exposure else points[0].u, time)
        factors = _importance_factors(exact, failures, points, mode)
    if question.limit_state.repairs is not None:
        factors, slopes = _over_all_lives(factors, slopes)
    doubts = [point.doubt, CodedWarning("first-design-point", several_points(points)) if len(points) > 1 else None]
    doubts += [lesson.doubt] if lesson else []
    if not points:
        cause = f"the model cannot be differentiated ({flaw.reason})" if flaw else NOT_CONVERGED
        remark = f"{cause}, so the importance factors are those of the sampled failures"
        doubts.append(CodedWarning("sampled-importance", remark))
    warnings = [
        *evaluator.question.notes,
        *exact.warnings,
        *(tutor.notes() if tutor else ()),
        *nan_doubts(question, point.pf, point.nan_share),
        *(doubt.reworded(f"{question.name}: {doubt}.") for doubt in doubts if doubt),
    ]
    announce(warnings)
    return Sensitivity(
        time=np.float64(time),
        pf=np.float64(point.pf),
        design_point=values,
        beta=np.float64(points[0].beta if points else np.nan),
        importance_factors=factors,
        derivatives={name: np.float64(point.pf * slope.value) for name, slope in slopes.items()},
        derivative_errors={
            name: point.pf * np.hypot(slope.error, slope.value * point.cov) for name, slope in slopes.items()
        },
        evaluations=evaluator.account.spent,
        warnings=warnings,
    )


def _values(question: Question, u: np.ndarray, time: float) -> Mapping[str, Any]:
    likelihood = Likelihood(map_of(question.prior), (), (), "", repairs=question.limit_state.repairs)
    return by_name(likelihood.scope, np.asarray(shown_values(likelihood, u[:, None], None, time))[:, 0])


def _over_all_lives(factors: Mapping[str, Any], slopes: dict[str, Slope]) -> tuple[dict[str, Any], dict[str, Slope]]:
    """Count each fresh draw after a repair with its variable, as they share one prior."""
    shares: dict[str, Any] = {}
    sums: dict[str, Slope] = {}
    for name, share in factors.items():
        shares[first_name(name)] = shares.get(first_name(name), 0) + share
    for label, slope in slopes.items():
        known = sums.get(first_name(label), Slope(0.0, 0.0))
        sums[first_name(label)] = Slope(known.value + slope.value, known.error + slope.error)  # from the same draws
    return shares, sums


def _design_points(exact: ExactPosterior, failures: Population, time: float) -> tuple[list[DesignPoint], np.ndarray]:
    """Return the design points, and the mode from which they are measured."""
    search = DesignPointSearch(exact.evaluator, exact.sample)
    return search.find(time, failures.resampled(next(exact.keys), _HINTS).u, next(exact.keys)), search.mode


def _importance_factors(
    exact: ExactPosterior, failures: Population, points: list[DesignPoint], mode: np.ndarray | None
) -> Mapping[str, Any]:
    prior, sample = map_of(exact.evaluator.question.prior), exact.sample

    def scores(u: np.ndarray) -> np.ndarray:
        return np.vstack(list(prior.scores(u).values()))

    centre, variance = np.zeros((len(sample.u), 1)), np.ones(len(sample.u))
    if exact.evidence is not None:
        centre = np.average(scores(sample.u), axis=1, weights=sample.weights, keepdims=True)
        variance = np.average((scores(sample.u) - centre) ** 2, axis=1, weights=sample.weights)
    if points and mode is not None and abs(points[0].beta) > 1e-3:
        squares = (scores(points[0].u[:, None]) - scores(mode[:, None]))[:, 0] ** 2 / variance
    else:
        # A variable that does not matter has a mean square of 1 among the failures too.
        spread = np.average((scores(failures.u) - centre) ** 2, axis=1, weights=failures.weights) / variance
        shift = np.average(scores(failures.u) - centre, axis=1, weights=failures.weights) ** 2 / variance
        squares = np.maximum(spread - 1, shift)
    return by_name(prior.layout, squares / squares.sum())
