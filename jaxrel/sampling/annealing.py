"""Tempering: from an easy distribution to the target, by raising a factor's power from 0 to 1."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxrel.sampling.mixing import Mixed
from jaxrel.sampling.moves import Cloud
from jaxrel.sampling.weights import equal_weights, temper

MAX_STAGES = 200  # enough for a posterior over 100 prior sd away


def too_few(effective: float, particles: int) -> bool:
    return effective < min(200, particles / 10)


class Annealed(NamedTuple):
    cloud: Cloud
    log_weights: Array
    log_mass: float
    power: float = 0.0
    survivors: float = 0.0  # the effective number of particles at which this stage's factor was above zero
    evaluations: int = 0  # in this stage
    settled: bool = True


def anneal(
    start: Annealed,
    increment: Any,
    renew: Callable[[Cloud, Array, float], Mixed],
    threshold: float,
    base: Callable[[Array], Any] = lambda u: 0.0,
) -> Iterator[Annealed]:
    """Yield each stage on the way through the log factors base + power · increment, until the power is 1.

    `increment` is given at the start's particles. `renew(cloud, log_weights, power)` returns healthier
    particles for that power, and is called whenever the effective share has fallen to `threshold`.
    """
    (cloud, log_weights, log_mass), power, count = start[:3], 0.0, start.log_weights.size
    while True:
        # A sliver is always left, so that a last step that needs a renewal is followed by one that does not.
        tempered = temper(log_weights, cloud.log_factor, increment, (1 - power) * (1 - 1e-7), threshold)
        step, survivors = float(tempered.step), float(tempered.survivors)
        log_weights, _, log_gain, ess = tempered.reweighted
        cloud, log_mass = Cloud(cloud.u, tempered.log_factor), log_mass + float(log_gain)
        if step > (1 - power) * (1 - 1e-6) and float(ess) >= threshold * count:
            yield Annealed(cloud, log_weights, log_mass, 1.0, survivors)
            return
        power += step
        mixed = renew(cloud, log_weights, power)
        cloud, increment = mixed.cloud, (np.asarray(mixed.cloud.log_factor) - base(mixed.cloud.u)) / power
        log_weights = equal_weights(count) if mixed.log_weights is None else mixed.log_weights
        log_mass = log_mass if mixed.log_mass is None else mixed.log_mass
        yield Annealed(cloud, log_weights, log_mass, min(power, 1 - 1e-12), survivors, mixed.evaluations, mixed.settled)
