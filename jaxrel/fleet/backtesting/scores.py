"""How well equally likely draws forecast one number."""

import math

import numpy as np


def crps(draws: np.ndarray, observed: float) -> float:
    """Return the continuous ranked probability score. For ratings one apart, it is the ranked probability score."""
    ordered = np.sort(draws)
    if not np.isfinite(ordered).all():
        return math.inf
    ranks = 2 * np.arange(len(ordered)) + 1 - len(ordered)
    return float(np.mean(np.abs(ordered - observed)) - np.sum(ranks * ordered) / len(ordered) ** 2)


def score(draws: np.ndarray, observed: float, level: float, relative: bool, by_mean: bool) -> dict[str, float | bool]:
    lower, median, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], method="inverted_cdf")
    mean = np.mean(draws)
    forecast = mean if by_mean else median
    return {
        "observed": observed,
        "forecast": float(forecast),
        "mean": float(mean),
        "lower": float(lower),
        "upper": float(upper),
        "inside": bool(lower <= observed <= upper),
        "error": float(abs(forecast - observed) / (observed if relative else 1)),
        "crps": crps(draws, observed),
    }
