"""Numbers, rounded to the digits that mean something."""

import math
from statistics import NormalDist
from typing import Any


def beta_of(pf: float) -> float:
    return math.inf if pf <= 0 else -math.inf if pf >= 1 else -NormalDist().inv_cdf(pf)


def probability(value: float) -> str:
    if 0.99 < value < 1:
        return f"{value:.{1 - math.floor(math.log10(1 - value))}f}"
    return f"{value:.2e}" if 0 < value < 1e-3 else f"{value:.3g}"


def spread(moments: dict[str, Any]) -> str:
    return f"{to_sd(moments['mean'], moments['sd'])} ± {to_sd(moments['sd'], moments['sd'])}"


def to_sd(value: float | None, sd: float | None) -> str:
    """Round to the second digit of the sd, but to no more than eight digits."""
    if value is None:
        return "undefined"
    if not sd or not value:
        return figure(value, 4)
    decimals = 1 - math.floor(math.log10(max(sd, 1e-6 * abs(value))))
    if -7 < decimals < 7:
        return f"{round(value, decimals):,.{max(decimals, 0)}f}"
    return f"{value:.{max(math.floor(math.log10(abs(value))) + decimals, 0)}e}"


def figure(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):,.12g}"


def figure_or_infinite(value: float | None, digits: int) -> str:
    return "infinite" if value is None else figure(value, digits)
