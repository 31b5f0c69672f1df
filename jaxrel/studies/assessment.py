"""What `jaxrel run` reports of a posterior, as plain data."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.errors import CodedWarning, JaxrelError, undoubted, with_codes
from jaxrel.external.bridge import budgeted
from jaxrel.posterior import entries
from jaxrel.posterior.posterior import Posterior, parts_of
from jaxrel.reliability.hazard import hazard
from jaxrel.reliability.life import RemainingLife, remaining_life
from jaxrel.reliability.lifetime import lifetime_of
from jaxrel.reliability.messages import within_horizon
from jaxrel.reliability.posing import pose
from jaxrel.reliability.probability import failure_probability, risk_of
from jaxrel.reliability.question import Question
from jaxrel.reliability.result import FailureProbability
from jaxrel.reliability.sensitivity import sensitivity
from jaxrel.reliability.target_time import time_to_target
from jaxrel.studies.alongside import alongside
from jaxrel.studies.settings import Settings
from jaxrel.studies.study import Study
from jaxrel.tables.export import finite_only

_KINDS = ("limit_states", "lifetime", "hazard", "target_time", "remaining_life", "sensitivity")

Part = tuple[Any, list[CodedWarning]]  # of the result, with its warnings
_NOTHING: Part = (None, [])


class Assessment(NamedTuple):
    result: dict[str, Any]  # what `--json` prints; docs/commands.md lists its keys
    lives: dict[str, RemainingLife]  # for the report's figures


def assess(study: Study, posterior: Posterior, at: Sequence[float], seed: int) -> Assessment:
    model, warnings = posterior.model, [*study.warnings, *posterior.warnings]
    last = posterior.data.times.max() if len(posterior.data) else None
    findings = {name: _findings(study, posterior, name, at, seed, warnings) for name in model.limit_states}
    mean, sd, quantiles = posterior.mean, posterior.sd, posterior.quantile([*entries.LEVELS.values()])
    prior_mean, prior_sd = model.prior.mean, model.prior.sd
    result = {
        "study": study.name,
        "title": study.settings.title,
        "backend": posterior.backend,
        "approximate": posterior.approximate,
        "particles": parts_of(posterior).problem.particles,
        "seed": seed,
        "observations": len(posterior.data),
        "time_column": model.time,
        "last_reading": last,
        "units": dict(model.units),
        "target_beta": study.settings.target_beta,
        "target": study.settings.target and study.settings.target._asdict(),
        "period": study.settings.period,
        "horizon": study.settings.horizon,
        "log_evidence": posterior.log_evidence,
        "prior": {name: entries.parameter(prior_mean[name], prior_sd[name]) for name in prior_mean},
        "parameters": {name: entries.parameter(mean[name], sd[name], *quantiles[name]) for name in mean},
        **{kind: {name: found[kind] for name, found in findings.items() if kind in found} for kind in _KINDS},
        "posterior_reliable": undoubted(posterior.warnings),
        "reliable": undoubted(warnings),
        **with_codes(dict.fromkeys(warnings)),
    }
    lives = {name: found["life"] for name, found in findings.items() if "life" in found}
    return Assessment(finite_only(result), lives)


def _findings(
    study: Study, posterior: Posterior, name: str, at: Sequence[float], seed: int, warnings: list[CodedWarning]
) -> dict[str, Any]:
    """Return what is reported of one limit state, and add its warnings to the list."""
    found, life = dict[str, Any](), None
    question = pose(posterior, name, timed=True, seed=seed)
    if question.timed and question.since >= question.present:
        try:
            life = remaining_life(posterior, name, seed=seed, horizon=study.settings.horizon)
        except JaxrelError as error:  # the probabilities stand without it
            warnings.append(CodedWarning("life-left-out", f"The remaining life is left out. {error}"))
        else:
            found["life"], found["remaining_life"] = life, _life_summary(life)
            warnings += within_horizon(life.warnings, study.settings.horizon)
    usual = [time for time in study.settings.at if time >= question.earliest]  # other data may run past them
    times = list(at or usual or _times_of_interest(life, question.present))
    beside = functools.partial(alongside, afterwards=bool(budgeted(question.solvers)))  # a surrogate must hold still
    with beside(lambda: _target_time(study.settings, posterior, name, seed, life)) as target_time:
        risk = failure_probability(posterior, name, at=times, seed=seed)
        warnings += risk.warnings
        with beside(lambda: _hazard(study.settings, posterior, name, seed, risk if life else None)) as next_period:
            # The earliest real risk is the one that a decision is about.
            telling = risk.time[(risk.pf > 1e-12) & (risk.pf < 0.99)].tolist()
            telling = [] if question.process or question.draws_only else telling
            drivers = _drivers(posterior, name, min(telling), seed, warnings) if telling else _NOTHING
            whole_life = _lifetime(study.settings, question, times)
    parts = {"lifetime": whole_life, "hazard": next_period.result(), "target_time": target_time.result()}
    parts["sensitivity"] = drivers
    warnings += [warning for _, doubts in parts.values() for warning in doubts]
    return found | {"limit_states": _curve(risk)} | {kind: part for kind, (part, _) in parts.items() if part}


def _lifetime(settings: Settings, question: Question, times: list[float]) -> Part:
    """Both curves are given no failure up to the last reading."""
    target, shortest = settings.target, min((load.span for load in question.loads if load.recurs), default=None)
    if not (question.loads or (target and question.timed)):
        return _NOTHING
    per = target.per if target and target.per != "life" else settings.period or shortest
    ends = [*times, *[settings.horizon] * bool(target and settings.horizon)]
    later = np.unique([time for time in ends if time and time > question.present] or question.present + (per or 0))
    if per is None:
        whole = risk_of(question.judged("life"), later)
        return {"survived": question.now, "per": None, "cumulative": _curve(whole), "per_period": []}, whole.warnings
    found = lifetime_of(question, later, question.now, per)
    curves = {"cumulative": _curve(found.cumulative), "per_period": _curve(found.per_period)}
    return {"survived": question.now, "per": per} | curves, found.warnings


def _hazard(settings: Settings, posterior: Posterior, name: str, seed: int, risk: FailureProbability | None) -> Part:
    if risk is None or settings.period is None:
        return _NOTHING
    rate = hazard(posterior, name, at=risk.time, period=settings.period, seed=seed)
    return _curve(rate), [
        text.reworded(f"For the next period: {text}") for text in rate.warnings if text not in risk.warnings
    ]


def _target_time(settings: Settings, posterior: Posterior, name: str, seed: int, life: RemainingLife | None) -> Part:
    beta, per = (settings.target.beta, settings.target.per) if settings.target else (settings.target_beta, None)
    if life is None or beta is None:
        return _NOTHING
    crossing = time_to_target(posterior, name, beta=beta, seed=seed, horizon=settings.horizon, per=per)
    found = {"time": crossing.time, "lower": crossing.lower, "upper": crossing.upper, "reliable": crossing.reliable}
    search = {"settled": not np.isnan(crossing.time), "since": life.since, "horizon": life.horizon}
    return found | search, within_horizon(crossing.warnings, settings.horizon)


def _curve(risk: FailureProbability) -> list[dict[str, Any]]:
    points = zip(risk.time, risk.pf, risk.lower, risk.upper, risk.converged, risk.reliable, strict=True)
    return [
        entries.risk(time, pf, lower, upper, risk.method, converged, reliable, risk.since)
        for time, pf, lower, upper, converged, reliable in points
    ]


def _drivers(posterior: Posterior, name: str, time: float, seed: int, known: list[CodedWarning]) -> Part:
    try:
        drivers = sensitivity(posterior, name, at=time, seed=seed)
    except JaxrelError as error:  # the probabilities stand without it
        return None, [CodedWarning("sensitivity-left-out", f"What drives the risk is left out. {error}")]
    keys = ("time", "pf", "design_point", "importance_factors", "derivatives", "derivative_errors")
    warnings = [
        warning.reworded(f"For what drives the risk: {warning}") for warning in drivers.warnings if warning not in known
    ]
    return {key: getattr(drivers, key) for key in keys} | {"reliable": undoubted(drivers.warnings)}, warnings


def _life_summary(life: RemainingLife) -> dict[str, Any]:
    return {
        **entries.life(map(life.quantile, entries.LEVELS.values()), life.already_failed, life.never_fails),
        "since": life.since,
        "horizon": life.horizon,
        "intervals": {key: life.interval(q) for key, q in entries.LEVELS.items()},
        "reliable": life.reliable,
    }


def _times_of_interest(life: RemainingLife | None, present: float) -> list[float]:
    """Choose round times that span the rise of pf, for a study that names none."""
    if life is None:
        return [present]
    left = [time for time in life.quantile([0.01, 0.1, 0.5, 0.9]) if 0 < time < math.inf]
    left = left or [(life.horizon - life.since) / 10] * math.isfinite(life.horizon)
    return sorted({float(life.since), *(life.since + float(f"{time:.2g}") for time in left)})
