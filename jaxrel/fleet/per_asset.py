"""One asset by `fit` and the reliability module: for any model and back end, and wherever the kernels give up."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import progress
from jaxrel.compiling.kernel import kernel
from jaxrel.errors import CodedWarning, JaxrelError, JaxrelWarning
from jaxrel.fleet import entries
from jaxrel.fleet.assets import Asset
from jaxrel.fleet.job import Job, Outcome
from jaxrel.fleet.kernels.fixed import simulate_cell
from jaxrel.inference.fit import fit
from jaxrel.model.declared import lowered
from jaxrel.model.dynamics import Dynamics
from jaxrel.model.likelihood import Likelihood
from jaxrel.model.segments import lay_out
from jaxrel.model.stepping import later_states
from jaxrel.posterior.entries import LEVELS
from jaxrel.posterior.posterior import Posterior, parts_of
from jaxrel.priors.layout import split
from jaxrel.priors.prior import map_of
from jaxrel.reliability.life import life_quantile, remaining_life
from jaxrel.reliability.messages import within_horizon
from jaxrel.reliability.posing import pose
from jaxrel.reliability.probability import risk_of
from jaxrel.runtime import Key, key_stream
from jaxrel.sampling.resampling import representatives

_DRAWS = 4096


def assess_asset(job: Job, asset: Asset, fitted: Callable[[], Posterior] | None = None) -> Outcome:
    """`fitted` gives the posterior, if a batch has found it."""
    try:
        with warnings.catch_warnings(), progress.listening(None):
            warnings.simplefilter("ignore", JaxrelWarning)  # they are in the result
            return _assess(job, asset, fitted() if fitted else _fit(job, asset))
    except JaxrelError as error:
        return Outcome({"error": str(error)})
    except Exception as error:  # whatever one asset provokes, thousands of others should not be lost to it
        return Outcome({"error": f"{type(error).__name__}: {error}. Fit this asset alone to see where it arises."})


def _fit(job: Job, asset: Asset) -> Posterior:
    settings = {"backend": job.backend, "device": job.runtime.device, "precision": job.runtime.precision}
    data = asset.readings if len(asset.readings) else None
    return fit(job.model_of(asset), data, particles=job.fitted_particles, seed=job.seed_of(asset), **settings)


def _assess(job: Job, asset: Asset, posterior: Posterior) -> Outcome:
    model, seed = posterior.model, parts_of(posterior).problem.seed
    result: dict[str, Any] = {
        "backend": posterior.backend,
        "approximate": posterior.approximate,
        "log_evidence": None if posterior.log_evidence is None else float(posterior.log_evidence),
        "warnings": posterior.warnings,
    }
    if job.wants == "moments":
        u = np.asarray(parts_of(posterior).estimate.u)[: map_of(model.prior).dimension]
        return Outcome(result, entries.moments(u, posterior.weights))
    if job.wants == "lives":
        life = remaining_life(posterior, job.subject, seed=seed)
        result["warnings"] += life.warnings
        return Outcome(result, life_quantile(life, (np.arange(_DRAWS) + 0.5) / _DRAWS))
    if job.wants == "readings":
        return Outcome(result, _future_readings(posterior, asset, job.subject, seed))
    result["parameters"] = entries.parameters(lowered(model).scope.shown, parts_of(posterior).values, posterior.weights)
    result |= {"limit_states": {}, "remaining_life": {}}
    for name in model.limit_states:
        _add_findings(result, posterior, name, job.times(asset), job)
    return Outcome(result)


def _add_findings(result: dict[str, Any], posterior: Posterior, name: str, times: np.ndarray, job: Job) -> None:
    seed = parts_of(posterior).problem.seed
    question, found = pose(posterior, name, timed=True, seed=seed), {}
    question = question.judged(job.per if question.timed else None)
    earliest = question.present if question.per == "life" else question.earliest
    if question.timed and question.since >= question.present:
        try:
            life = remaining_life(posterior, name, seed=seed, horizon=job.horizon)
        except JaxrelError as error:  # the probabilities stand without it
            result["warnings"].append(CodedWarning("life-left-out", f"The remaining life is left out. {error}"))
        else:
            quantiles = life.quantile(list(LEVELS.values()))
            result["remaining_life"][name] = entries.life(quantiles, life.already_failed, life.never_fails)
            result["warnings"] += within_horizon(life.warnings, job.horizon)
    if (late := np.unique(times[times >= earliest])).size:
        risk = risk_of(question, late)
        for i, time in enumerate(late):
            numbers = (risk.pf[i], risk.lower[i], risk.upper[i])
            found[time] = entries.risk(time, *numbers, risk.method, risk.converged[i], risk.reliable[i])
        result["warnings"] += risk.warnings
    result["warnings"] += [entries.too_early(name, time, earliest) for time in times if time not in found]
    window = {"since": question.since} if question.passage or question.per == "life" else {}
    window = {"per": question.per} if isinstance(question.per, float) else window
    result["limit_states"][name] = [(found.get(time) or entries.unanswered(time)) | window for time in times]


def _future_readings(posterior: Posterior, asset: Asset, channel: str, seed: int) -> np.ndarray:
    model, estimate, row = posterior.model, parts_of(posterior).estimate, np.asarray(asset.future)
    likelihood = parts_of(posterior).problem.likelihood  # it knows of the asset's repairs, and the model does not
    chosen = representatives(posterior.weights, _DRAWS)
    u = np.asarray(estimate.u)[: likelihood.prior.dimension, chosen]
    keys = key_stream(seed, "readings")
    key, column = next(keys), posterior.data.columns.index(channel)
    with parts_of(posterior).runtime.active():
        states = np.zeros((0, _DRAWS))
        if isinstance(likelihood, Dynamics):
            inputs, step = likelihood.inputs(posterior.data), likelihood.motion.process.max_step
            segments = lay_out(asset.now(model), row[:1], step, inputs, row[None])
            states = later_states(likelihood, next(keys), u, np.asarray(estimate.process_state)[:, chosen], segments)
        return np.asarray(_read(likelihood, key, u, states, row, column), np.float64)


@kernel("column")
def _read(likelihood: Likelihood, key: Key, u: Array, states: Array, row: Array, column: int) -> Array:
    variables = likelihood.prior.of_particles(u) | split(likelihood.state, states)
    return simulate_cell(likelihood, key, variables | {"_": jnp.zeros(u.shape[1])}, row, column)
