"""NumPyro distributions as marginals. Only their density is used: their own `icdf` fails in the tails."""

import math
import sys
from typing import Any

import jax
import numpy as np

from jaxrel.priors.arguments import Size
from jaxrel.priors.marginals import Marginal
from jaxrel.priors.tabulated import Support, tabulate


def is_numpyro(value: Any) -> bool:
    """Tell without importing NumPyro, which is slow to load."""
    module = sys.modules.get("numpyro.distributions")
    return module is not None and isinstance(value, module.Distribution)


class NumPyroMarginal(Marginal):
    """Any continuous NumPyro distribution of one number."""

    def __init__(self, distribution: Any, place: str, size: Size = None) -> None:
        super().__init__(size)
        self._name = f"numpyro.{type(distribution).__name__}"
        place = f"{place} ({self._name})"
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            self._distribution = jax.tree.map(_widen, distribution)
            self._support = _support_of(self._distribution.support)
            centre, scale = self._locate()
            self._transform = tabulate(self._log_density, centre, scale, self._support, place)

    def __repr__(self) -> str:
        return self._name

    def _stated_moments(self) -> dict[str, float]:
        return {}

    def _locate(self) -> tuple[float, float]:
        """Return the rough centre and width of the unbounded form."""
        try:
            draws = np.asarray(self._distribution.sample(jax.random.key(0), (401,)), dtype=float)
        except NotImplementedError:
            return 0.0, 1.0
        low, high = self._support
        with np.errstate(all="ignore"):
            from_low = np.log(draws - low) if math.isfinite(low) else 0
            from_high = np.log(high - draws) if math.isfinite(high) else 0
        unbounded = draws if self._support == Support() else np.clip(from_low - from_high, -700, 700)
        lower, centre, upper = np.quantile(unbounded, [0.25, 0.5, 0.75])
        width = (upper - lower) / 2
        return centre, width if self._support == Support() else min(width, 1.0)

    def _log_density(self, y: np.ndarray) -> np.ndarray:
        low, high = self._support
        if self._support == Support():
            return np.asarray(self._distribution.log_prob(y))
        if math.isfinite(low) and math.isfinite(high):
            log_width = math.log(high - low)
            log_gap = log_width - np.logaddexp(0, np.abs(y))
            log_slope, at_low = log_gap - np.logaddexp(0, -np.abs(y)), y < 0
        else:
            at_low = np.full(y.shape, math.isfinite(low))
            log_slope = log_gap = np.where(at_low, y, -y)
        bound, gap = np.where(at_low, low, high), np.exp(log_gap)
        # Nearer to a bound than this, rounding hides the gap that the density depends on.
        resolved = (gap > np.maximum(1e-14 * np.abs(bound), 1e-300)) & (gap < 1e300)
        gap = np.where(resolved, gap, min(1.0, (high - low) / 2))
        density = np.asarray(self._distribution.log_prob(np.where(at_low, bound + gap, bound - gap)))
        return np.where(resolved, density + log_slope, -np.inf)


def _widen(leaf: Any) -> Any:
    return jax.numpy.asarray(leaf, dtype=float) if jax.numpy.result_type(leaf).kind == "f" else leaf


def _support_of(constraint: Any) -> Support:
    return Support(
        float(getattr(constraint, "lower_bound", -math.inf)),
        float(getattr(constraint, "upper_bound", math.inf)),
    )
