"""Weighted draws of the future, and the error of an average over them."""

import math
from dataclasses import dataclass

import numpy as np

from jaxrel.decisions.structure import Cohort
from jaxrel.reliability.interval import Interval, log_interval
from jaxrel.reliability.sample_error import STRETCHES

WIDTH = 2.0  # of a 95 % interval, in standard errors that rest on so many stretches


@dataclass(frozen=True, eq=False)
class Weights:
    """Draws that share a posterior's particle share a group, so the groups' scatter shows that error too."""

    weights: np.ndarray
    groups: np.ndarray
    unseen: float  # the probability of failure that could lie where no draw went

    def mean(self, values: np.ndarray) -> tuple[float, float]:
        """Return the weighted mean and its standard error."""
        mean = float(np.sum(self.weights * values))
        sums = np.bincount(self.groups, self.weights * (values - mean), STRETCHES)
        return mean, math.sqrt(np.sum(sums**2) * STRETCHES / (STRETCHES - 1))

    def cost(self, values: np.ndarray, failure_cost: float) -> Interval:
        mean, error = self.mean(values)
        return Interval(mean, max(mean - WIDTH * error, 0.0), mean + WIDTH * error + failure_cost * self.unseen)

    def probability(self, values: np.ndarray) -> Interval:
        return probability(*self.mean(values), self.unseen)


def probability(mean: float, error: float, unseen: float) -> Interval:
    mean, lower, upper = log_interval(max(mean, 0.0), WIDTH * error / mean if mean > 0 else 0.0)
    # Below what could lie unseen, an estimate rests on a stray draw or two.
    return Interval(mean, lower if mean > unseen else 0.0, min(upper + unseen, 1.0))


@dataclass(frozen=True, eq=False)
class Draws(Weights):
    cohort: Cohort
    u: np.ndarray  # with no rows if they are too many to fit a proposal to
    log_likelihood: np.ndarray
