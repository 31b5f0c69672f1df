"""A number with its 95 % interval, and the two ways in which a probability gets one."""

import math
from typing import Any, NamedTuple

from scipy.special import betaincinv


class Interval(NamedTuple):
    """A number, or an array of them, with the ends of its 95 % interval."""

    value: Any
    lower: Any
    upper: Any


def binomial_interval(share: float, size: float) -> Interval:
    """Return Clopper and Pearson's interval of a share among `size` independent draws."""
    hits = share * size
    lower = betaincinv(hits, size - hits + 1, 0.025) if share > 0 else 0.0
    upper = betaincinv(hits + 1, size - hits, 0.975) if share < 1 else 1.0
    return Interval(share, float(lower), float(upper))


def log_interval(probability: float, reach: float) -> Interval:
    """Return the interval that reaches equally far up and down in the logarithm."""
    factor, held = math.exp(min(reach, 196)), min(probability, 1.0)
    return Interval(held, held / factor, min(probability * factor, 1.0))
