"""What `jaxrel run` reports of a posterior, as plain data."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrel.posterior.posterior import Posterior
from jaxrel.reliability.life import RemainingLife, remaining_life
from jaxrel.reliability.probability import failure_probability
from jaxrel.reliability.question import pose
from jaxrel.studies.study import Study

_LEVELS = {"q05": 0.05, "q50": 0.5, "q95": 0.95}


def assess(study: Study, posterior: Posterior, at: Sequence[float], seed: int) -> dict[str, Any]:
    """Return the result that `--json` prints; docs/commands.md lists its keys."""
    model, warnings = posterior.model, [*study.warnings, *posterior.warnings]
    last = posterior.data.times.max() if len(posterior.data) else None
    lives = {
        name: remaining_life(posterior, name)
        for name in model.limit_states
        if pose(posterior, name, timed=True, seed=seed).limit_state.timed
    }
    curves = {}
    for name in model.limit_states:
        times = at or study.settings.at or _times_of_interest(lives.get(name), model.start_time)
        risk = failure_probability(posterior, name, at=list(times), seed=seed)
        keys = ("time", "pf", "lower", "upper", "beta", "converged")
        curves[name] = [{key: getattr(risk, key)[i] for key in keys} for i in range(len(times))]
        warnings += [*risk.warnings, *(lives[name].warnings if name in lives else ())]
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
        "particles": posterior.weights.size,
        "seed": seed,
        "observations": len(posterior.data),
        "time_column": model.time,
        "last_reading": last,
        "units": dict(study.settings.units),
        "target_beta": study.settings.target_beta,
        "log_evidence": posterior.log_evidence,
        "prior": {name: {"mean": prior_mean[name], "sd": prior_sd[name]} for name in mean},
        "parameters": {
            name: {"mean": mean[name], "sd": sd[name], **{key: quantiles[key][name] for key in _LEVELS}}
            for name in mean
        },
        "limit_states": curves,
        "remaining_life": {name: _life_summary(life) for name, life in lives.items()},
        "warnings": list(dict.fromkeys(warnings)),
    }
    return strict(result)


def strict(value: Any) -> Any:
    """Return the value as strict JSON holds it, with None for what is infinite or unknown."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [strict(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _life_summary(life: RemainingLife) -> dict[str, Any]:
    quantiles = {key: life.quantile(q) for key, q in _LEVELS.items()}
    intervals = {key: life.interval(q) for key, q in _LEVELS.items()}
    return {
        **quantiles,
        "already_failed": life.already_failed,
        "never_fails": life.never_fails,
        "intervals": intervals,
    }


def _times_of_interest(life: RemainingLife | None, start_time: float) -> list[float]:
    """Choose round times that span the rise of pf, for a study that names none."""
    if life is None:
        return [start_time]
    left = [time for time in life.quantile([0.01, 0.1, 0.5, 0.9]) if 0 < time < math.inf]
    return sorted({float(life.since), *(life.since + float(f"{time:.2g}") for time in left)})
