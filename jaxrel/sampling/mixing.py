"""Replacing a population by one of the same distribution that has forgotten where it started."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxrel.runtime import Keys, standard_normals
from jaxrel.sampling.fitting import fit_by_gradients, fit_proposal
from jaxrel.sampling.mixture import Mixture, draw, log_ratio, uniforms_needed
from jaxrel.sampling.moves import Cloud, decide, propose_jump, propose_step, weigh_draws
from jaxrel.sampling.uniforms import even_uniforms, independent_uniforms

_MIXTURES_UP_TO = 20  # dimensions; beyond, particles are too sparse to show a mixture's shape
_EM_STEPS = 12
_EM_POINTS = 2000
_SWEEPS_PER_FIT = 5
_GOOD_ACCEPTANCE = 0.3


class Target(NamedTuple):
    log_factor: Callable[[Any], Any]
    gradients: Callable[[Any], Any]  # of the log factor; only used in many dimensions


class Effort(NamedTuple):
    components: int
    memory: float
    max_sweeps: int
    keep_above: float = 1.0  # the effective share above which weighted draws are kept; 1 for never


class Mixed(NamedTuple):
    cloud: Cloud
    evaluations: int  # of the target or its gradient, each at one particle
    settled: bool = True
    log_weights: Array | None = None  # normalised; None if equal
    log_mass: float | None = None  # the target's integral, where the draws measure it afresh


def mix(keys: Keys, start: Cloud, target: Target, effort: Effort) -> Mixed:
    """Move equally weighted particles until their correlation with the start is under `effort.memory`.

    Each sweep draws from a mixture fitted to the particles. If those draws make a healthy importance
    sample, they are the answer. Otherwise they serve as Metropolis–Hastings jumps. Where few jumps
    are accepted, small Crank–Nicolson steps take over, and the mixture is fitted again as they spread.
    """
    dimension, count = start.u.shape
    df = tail_df(dimension)
    chance = math.sqrt(2 * math.log(2 * dimension + 2) / count)  # the largest correlation that luck gives
    cloud, evaluations, step_size, jump_rate = start, 0, 0.5, 1.0
    for sweep in range(effort.max_sweeps):
        if refit := sweep % _SWEEPS_PER_FIT == 0:
            mixture, spent = fit_mixture(cloud, target, effort.components)
            evaluations += spent
        evaluations += count
        jump = refit or jump_rate > _GOOD_ACCEPTANCE or (jump_rate > 0.05 and sweep % 2 == 0)
        if jump:
            u = draw_proposals(next(keys), mixture, count)
            fresh, ratios = (
                Cloud(u, target.log_factor(u)),
                (log_ratio(mixture, u, df), log_ratio(mixture, cloud.u, df)),
            )
            fresh, log_weights, figures = weigh_draws(fresh, cloud, *ratios)
            log_mass, health = np.asarray(figures).tolist()
            if effort.keep_above < min(health, 1):
                return Mixed(fresh, evaluations, True, log_weights, log_mass)
            proposal = propose_jump(u, *ratios, independent_uniforms(next(keys), 2, count))
        else:
            noise = standard_normals(next(keys), dimension, count)
            proposal = propose_step(mixture, cloud.u, step_size, independent_uniforms(next(keys), 2, count), noise)
            fresh = Cloud(proposal.u, target.log_factor(proposal.u))
        cloud, figures = decide(start, cloud, proposal, fresh.log_factor)
        acceptance, remembered = np.asarray(figures).tolist()
        if jump:
            jump_rate = acceptance
        else:
            step_size = min(1.0, step_size * math.exp(3 * (acceptance - _GOOD_ACCEPTANCE)))
        if remembered < effort.memory + chance:
            return Mixed(cloud, evaluations)
    return Mixed(cloud, evaluations, settled=False)


def tail_df(dimension: int) -> int | None:
    """Return the degrees of freedom of proposals. In many dimensions heavy tails would waste most draws."""
    return 6 if dimension <= _MIXTURES_UP_TO else None


def draw_proposals(key: np.ndarray, mixture: Mixture, count: int) -> Array:
    """Draw from the mixture with the tails that `tail_df` gives it."""
    dimension = mixture.means.shape[1]
    df = tail_df(dimension)
    source = even_uniforms if df else independent_uniforms
    return draw(mixture, source(key, uniforms_needed(dimension, df), count), df)


def fit_mixture(cloud: Cloud, target: Target, components: int) -> tuple[Mixture, int]:
    """Return a proposal for equally weighted particles, and the gradient evaluations that it took."""
    dimension, count = cloud.u.shape
    if dimension <= _MIXTURES_UP_TO:
        points = max(min(_EM_POINTS, count // 5), 250 * dimension)
        affordable = min(count, points) // (2 * (dimension + 3) ** 2) + 1
        return fit_proposal(*cloud, min(components, affordable), _EM_STEPS, points), 0
    subset = cloud.u[:, :: max(1, count // (5 * dimension))]
    return fit_by_gradients(cloud.u, subset, target.gradients(subset)), subset.shape[1]
