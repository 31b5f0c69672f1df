"""Moving a population until it has forgotten where it started."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrel.runtime import Keys
from jaxrel.sampling.fitting import fit_by_em, fit_by_gradients
from jaxrel.sampling.mixture import Mixture
from jaxrel.sampling.moves import Cloud, decide, propose_jump, propose_step

MIXTURES_UP_TO = 20  # dimensions; beyond, particles are too sparse to show a mixture's shape

_TAIL_DF = 6
_EM_STEPS = 8
_EM_POINTS = 2000
_SWEEPS_PER_FIT = 5
_GOOD_ACCEPTANCE = 0.3


class Target(NamedTuple):
    log_factor: Callable[[Array], Array]
    gradients: Callable[[Array], Array]  # of the log factor; only used in many dimensions


class Mixed(NamedTuple):
    cloud: Cloud
    evaluations: int  # of the target or its gradient, each at one particle
    settled: bool


def mix(keys: Keys, start: Cloud, target: Target, *, components: int, memory: float, max_sweeps: int) -> Mixed:
    """Move equally weighted particles until their correlation with the start is under `memory`.

    Jumps drawn from a fitted mixture do this in a sweep or two where the fit is good. Where few
    are accepted, small Crank–Nicolson steps take over, and the mixture is fitted again as they spread.
    """
    dimension, count = start.u.shape
    df = _TAIL_DF if dimension <= MIXTURES_UP_TO else None
    noise = math.sqrt(2 * math.log(2 * dimension + 2) / count)  # the largest correlation that chance gives
    cloud, evaluations, step_size, jump_rate = start, 0, 0.5, 1.0
    for sweep in range(max_sweeps):
        if refit := sweep % _SWEEPS_PER_FIT == 0:
            mixture, spent = _fit(cloud.u, target, components)
            evaluations += spent
        jump = refit or jump_rate > _GOOD_ACCEPTANCE or (jump_rate > 0.05 and sweep % 2 == 0)
        if jump:
            proposal = propose_jump(next(keys), mixture, cloud.u, df)
        else:
            proposal = propose_step(next(keys), mixture, cloud.u, step_size)
        cloud, outcome = decide(start, cloud, proposal, target.log_factor(proposal.u))
        acceptance, remembered = np.asarray(outcome).tolist()
        evaluations += count
        if jump:
            jump_rate = acceptance
        else:
            step_size = min(1.0, step_size * math.exp(3 * (acceptance - _GOOD_ACCEPTANCE)))
        if remembered < memory + noise:
            return Mixed(cloud, evaluations, True)
    return Mixed(cloud, evaluations, False)


def _fit(u: Array, target: Target, components: int) -> tuple[Mixture, int]:
    dimension, count = u.shape
    if dimension <= MIXTURES_UP_TO:
        points = max(_EM_POINTS, 250 * dimension)
        affordable = min(count, points) // (dimension + 3) ** 2 + 1
        return fit_by_em(u, None, min(components, affordable), _EM_STEPS, points), 0
    subset = u[:, :: max(1, count // (5 * dimension))]
    return fit_by_gradients(subset, target.gradients(subset)), subset.shape[1]
