"""What `jaxrel run` reports of a posterior, as plain data."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrel.errors import JaxrelError
from jaxrel.posterior.posterior import Posterior
from jaxrel.reliability.life import RemainingLife, remaining_life
from jaxrel.reliability.over_time import hazard, time_to_target
from jaxrel.reliability.probability import failure_probability
from jaxrel.reliability.question import pose
from jaxrel.reliability.result import FailureProbability
from jaxrel.reliability.sensitivity import sensitivity
from jaxrel.studies.study import Study
from jaxrel.tables.export import finite_only

_LEVELS = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
_KINDS = ("limit_states", "hazard", "target_time", "remaining_life", "sensitivity")


def assess(
    study: Study, posterior: Posterior, at: Sequence[float], seed: int, lives: dict[str, RemainingLife] | None = None
) -> dict[str, Any]:
    """Return the result that `--json` prints; docs/commands.md lists its keys. `lives` is filled for a report."""
    model, warnings = posterior.model, [*study.warnings, *posterior.warnings]
    last = posterior.data.times.max() if len(posterior.data) else None
    findings = {name: _findings(study, posterior, name, at, seed, warnings) for name in model.limit_states}
    if lives is not None:
        lives.update((name, found["life"]) for name, found in findings.items() if "life" in found)
    mean, sd, quantiles = (
        posterior.mean,
        posterior.sd,
        {key: posterior.quantile(q) for key, q in _LEVELS.items()},
    )
    prior_mean, prior_sd = model.prior.mean, model.prior.sd
    result = {
        "study": study.name,
        "title": study.settings.title,
        "backend": posterior.backend,
        "approximate": posterior.approximate,
        "particles": posterior._problem.particles,
        "seed": seed,
        "observations": len(posterior.data),
        "time_column": model.time,
        "last_reading": last,
        "units": dict(model.units),
        "target_beta": study.settings.target_beta,
        "period": study.settings.period,
        "log_evidence": posterior.log_evidence,
        "prior": {name: {"mean": prior_mean[name], "sd": prior_sd[name]} for name in prior_mean},
        "parameters": {
            name: {"mean": mean[name], "sd": sd[name], **{key: quantiles[key][name] for key in _LEVELS}}
            for name in mean
        },
        **{kind: {name: found[kind] for name, found in findings.items() if kind in found} for kind in _KINDS},
        "warnings": list(dict.fromkeys(warnings)),
    }
    return finite_only(result)


def _findings(
    study: Study, posterior: Posterior, name: str, at: Sequence[float], seed: int, warnings: list[str]
) -> dict[str, Any]:
    """Return what is reported of one limit state, and add its warnings to the list."""
    settings, found = study.settings, dict[str, Any]()
    life = None
    question = pose(posterior, name, timed=True, seed=seed)
    if question.timed and question.since >= question.present:
        try:
            life = remaining_life(posterior, name, seed=seed)
        except JaxrelError as error:  # the probabilities stand without it
            warnings.append(f"The remaining life is left out. {error}")
        else:
            found["life"], found["remaining_life"] = life, _life_summary(life)
            warnings += life.warnings
    usual = [time for time in settings.at if time >= question.earliest]  # other data may run past the study's times
    times = list(at or usual or _times_of_interest(life, question.present))
    risk = failure_probability(posterior, name, at=times, seed=seed)
    found["limit_states"] = _curve(risk)
    warnings += risk.warnings
    if life and settings.period is not None:
        rate = hazard(posterior, name, at=times, period=settings.period, seed=seed)
        found["hazard"] = _curve(rate)
        warnings += [f"For the next period: {warning}" for warning in rate.warnings if warning not in risk.warnings]
    if life and settings.target_beta is not None:
        crossing = time_to_target(posterior, name, beta=settings.target_beta, seed=seed)
        found["target_time"] = {"time": crossing.time, "lower": crossing.lower, "upper": crossing.upper}
        found["target_time"] |= {"settled": not np.isnan(crossing.time), "since": life.since, "horizon": life.horizon}
        warnings += crossing.warnings
    # The earliest real risk is the one that a decision is about.
    if not question.dynamics and (telling := risk.time[(risk.pf > 1e-12) & (risk.pf < 0.99)].tolist()):
        found["sensitivity"] = _drivers(posterior, name, min(telling), seed, warnings)
    return {kind: part for kind, part in found.items() if part is not None}


def _curve(risk: FailureProbability) -> list[dict[str, Any]]:
    keys = ("time", "pf", "lower", "upper", "beta", "converged", "reliable")
    common = {"method": risk.method} | ({} if risk.since is None else {"since": risk.since})
    return [{key: getattr(risk, key)[i] for key in keys} | common for i in range(risk.time.size)]


def _drivers(posterior: Posterior, name: str, time: float, seed: int, warnings: list[str]) -> dict[str, Any] | None:
    try:
        drivers = sensitivity(posterior, name, at=time, seed=seed)
    except JaxrelError as error:  # the probabilities stand without it
        warnings.append(f"What drives the risk is left out. {error}")
        return None
    warnings += [f"For what drives the risk: {warning}" for warning in drivers.warnings if warning not in warnings]
    keys = ("time", "pf", "design_point", "importance_factors", "derivatives", "derivative_errors")
    return {key: getattr(drivers, key) for key in keys}


def _life_summary(life: RemainingLife) -> dict[str, Any]:
    quantiles = {key: life.quantile(q) for key, q in _LEVELS.items()}
    intervals = {key: life.interval(q) for key, q in _LEVELS.items()}
    return {
        **quantiles,
        "already_failed": life.already_failed,
        "never_fails": life.never_fails,
        "since": life.since,
        "horizon": life.horizon,
        "intervals": intervals,
    }


def _times_of_interest(life: RemainingLife | None, present: float) -> list[float]:
    """Choose round times that span the rise of pf, for a study that names none."""
    if life is None:
        return [present]
    left = [time for time in life.quantile([0.01, 0.1, 0.5, 0.9]) if 0 < time < math.inf]
    left = left or [(life.horizon - life.since) / 10] * math.isfinite(life.horizon)
    return sorted({float(life.since), *(life.since + float(f"{time:.2g}") for time in left)})
