"""The entries of one asset's result, as `jaxrel run --json` and a fleet both give them. docs/commands.md lists them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

LEVELS = {"q05": 0.05, "q50": 0.5, "q95": 0.95}


def parameter(mean: ArrayLike, sd: ArrayLike, *quantiles: ArrayLike) -> dict[str, float | list[float]]:
    """`quantiles` are at the `LEVELS`. Any array has a flat list under each key."""
    figures = np.array([mean, sd, *quantiles])
    flat = figures.reshape(len(figures), -1) if figures.ndim > 1 else figures
    return dict(zip(("mean", "sd", *LEVELS)[: len(flat)], flat.tolist(), strict=True))


def risk(
    time: float,
    pf: float,
    lower: float,
    upper: float,
    method: str,
    converged: bool,
    reliable: bool = True,
    since: float | None = None,
) -> dict[str, Any]:
    """`since` is where the window of a first passage starts."""
    numbers = {"time": time, "pf": pf, "lower": lower, "upper": upper, "beta": 0.0 - ndtri(pf)}
    flags = {"converged": bool(converged), "reliable": bool(reliable), "method": method}
    return {key: float(value) for key, value in numbers.items()} | flags | ({} if since is None else {"since": since})


def life(quantiles: Iterable[float], already_failed: float, never_fails: float) -> dict[str, float]:
    found = dict(zip(LEVELS, map(float, quantiles), strict=True))
    return found | {"already_failed": float(already_failed), "never_fails": float(never_fails)}
