"""Replacing a population by one of the same distribution that has forgotten where it started."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.runtime import Keys, standard_normals
from jaxrel.sampling.curvature import fit_by_gradients, fit_shifted_copies
from jaxrel.sampling.fitting import fit_proposal
from jaxrel.sampling.mixture import Mixture, draw, log_ratio, uniforms_needed
from jaxrel.sampling.moves import Cloud, Proposal, decide, propose_jump, propose_step, weigh_draws
from jaxrel.sampling.uniforms import even_uniforms, independent_uniforms

_MIXTURES_UP_TO = 20  # dimensions; beyond, particles are too sparse to show a mixture's shape
_ONE_FOLD_UP_TO = 5
_EM_STEPS = 12
_EM_POINTS = 2000
_SWEEPS_PER_FIT = 5
_GOOD_ACCEPTANCE = 0.3


class Target(NamedTuple):
    log_factor: Callable[[Any], Any]
    gradients: Callable[[Any], Any]  # of the log factor; only used in many dimensions
    cut: bool = False  # whether it ends at a boundary, as a region of failure does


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
    chance = math.sqrt(2 * math.log(2 * dimension + 2) / count)  # the largest correlation that luck gives
    cloud, evaluations, step_size, jump_rate = start, 0, 0.5, 1.0
    for sweep in range(effort.max_sweeps):
        if refit := sweep % _SWEEPS_PER_FIT == 0:
            mixtures, spent = _guides(cloud, target, effort.components)
            evaluations += spent
        evaluations += count
        folds = list(zip(mixtures, _split(cloud.u, len(mixtures)), strict=True))
        if jump := refit or jump_rate > _GOOD_ACCEPTANCE or (jump_rate > 0.05 and sweep % 2 == 0):
            u, fresh_ratio, ratio = _join([_draw_for(next(keys), *fold) for fold in folds])
            fresh, log_weights, figures = weigh_draws(Cloud(u, target.log_factor(u)), cloud, fresh_ratio, ratio)
            log_mass, health = np.asarray(figures).tolist()
            if effort.keep_above < min(health, 1):
                return Mixed(fresh, evaluations, True, log_weights, log_mass)
            proposal = propose_jump(u, fresh_ratio, ratio, independent_uniforms(next(keys), 2, count))
        else:
            proposal = _join([_step_for(keys, *fold, step_size) for fold in folds])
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


def _guides(cloud: Cloud, target: Target, components: int) -> tuple[list[Mixture], int]:
    """Return a mixture for each fold of the particles, and the gradient evaluations that they took.

    A mixture with many parameters favours the very particles that it was fitted to, and moves guided
    by it drift off the target. So beyond a few dimensions each half is guided by a fit to the other.
    """
    parts = _split(cloud, 1 if len(cloud.u) <= _ONE_FOLD_UP_TO else 2)
    fits = [fit_mixture(part, target, components) for part in reversed(parts)]
    return [mixture for mixture, _ in fits], sum(spent for _, spent in fits)


def _draw_for(key: np.ndarray, mixture: Mixture, u: Array) -> tuple[Array, Array, Array]:
    fresh, df = draw_proposals(key, mixture, u.shape[1]), tail_df(len(u))
    return fresh, log_ratio(mixture, fresh, df), log_ratio(mixture, u, df)


def _step_for(keys: Keys, mixture: Mixture, u: Array, size: float) -> Proposal:
    uniforms, noise = independent_uniforms(next(keys), 2, u.shape[1]), standard_normals(next(keys), *u.shape)
    return propose_step(mixture, u, size, uniforms, noise)


def _split(particles: Any, folds: int) -> list[Any]:
    return [particles] if folds == 1 else _halves(particles)


def _join(folds: list[Any]) -> Any:
    return folds[0] if len(folds) == 1 else _concatenate(folds)


@kernel(self_contained=True)
def _halves(particles: Any) -> list[Any]:
    return [jax.tree.map(lambda x, i=i: jnp.array_split(x, 2, axis=-1)[i], particles) for i in (0, 1)]


@kernel(self_contained=True)
def _concatenate(folds: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *folds)


def tail_df(dimension: int) -> int | None:
    """Return the degrees of freedom of proposals. In many dimensions heavy tails would waste most draws."""
    return 6 if dimension <= _MIXTURES_UP_TO else None


def draw_proposals(key: np.ndarray, mixture: Mixture, count: int) -> Array:
    """Draw from the mixture with the tails that `tail_df` gives it."""
    dimension = mixture.means.shape[1]
    df = tail_df(dimension)
    return draw(mixture, even_uniforms(key, uniforms_needed(dimension, df), count), df)


def fit_mixture(cloud: Cloud, target: Target, components: int) -> tuple[Mixture, int]:
    """Return a proposal for equally weighted particles, and the gradient evaluations that it took."""
    dimension, count = cloud.u.shape
    if dimension <= _MIXTURES_UP_TO:
        points = max(min(_EM_POINTS, count // 5), 250 * dimension)
        affordable = min(count, points) // (2 * (dimension + 3) ** 2) + 1
        return fit_proposal(*cloud, min(components, affordable), _EM_STEPS, points), 0
    subset = cloud.u[:, :: max(1, count // (5 * dimension))]
    known = (cloud.u, subset, target.gradients(subset))
    return fit_shifted_copies(*known, 2 * components) if target.cut else fit_by_gradients(*known), subset.shape[1]
