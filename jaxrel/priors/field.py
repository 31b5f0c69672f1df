"""Random fields: one property at many places, alike where the places are near."""

from typing import Any

import numpy as np

from jaxrel.errors import JaxrelError, positive, suggest
from jaxrel.priors.from_numpyro import NumPyroMarginal, is_numpyro
from jaxrel.priors.marginals import Marginal
from jaxrel.priors.nataf import normal_correlation

_KERNELS = {
    "exponential": lambda r: np.exp(-r),
    "gaussian": lambda r: np.exp(-(r**2)),
    "matern32": lambda r: (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r),
}


class Field:
    """A vector with one entry for each of `positions`, each distributed as `marginal`.

    `positions` are points on a line, or rows of coordinates. Entries a distance Δ apart have the
    correlation exp(−Δ/length), exp(−(Δ/length)²) or Matérn 3/2, as `kernel` says.
    """

    def __init__(self, marginal: Any, *, positions: Any, length: float, kernel: str = "exponential") -> None:
        if is_numpyro(marginal):
            marginal = NumPyroMarginal(marginal, "Field: the marginal")
        if not isinstance(marginal, Marginal):
            raise JaxrelError(f"Field: the marginal is {marginal!r}. Give one such as Normal(mean=0, sd=1).")
        if kernel not in _KERNELS:
            raise JaxrelError(f"Field: unknown kernel {kernel!r}. {suggest(kernel, _KERNELS)}")
        self.marginal, self.kernel, self.length = marginal, kernel, positive(length, "Field: length")
        self.positions = _checked_positions(positions)
        points = self.positions.reshape(len(self.positions), -1)
        wanted = _KERNELS[kernel](np.linalg.norm(points[:, None] - points, axis=-1) / self.length)
        np.fill_diagonal(wanted, 0)
        matrix = normal_correlation(marginal, marginal, wanted, "Field: the correlation")
        np.fill_diagonal(matrix, 1)
        self._transform, self._root = marginal._transform, _square_root(matrix)

    def __len__(self) -> int:
        return len(self.positions)

    def __repr__(self) -> str:
        return f"Field({self.marginal!r}, {len(self)} positions, length={self.length:g}, {self.kernel})"


def _checked_positions(positions: Any) -> np.ndarray:
    try:
        points = np.array(positions, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim not in (1, 2) or not points.size or not np.isfinite(points).all():
        raise JaxrelError("Field: positions must be finite numbers. Give a list of them, or a row a point.")
    return points


def _square_root(correlation: np.ndarray) -> np.ndarray:
    """Return the symmetric root. Smooth kernels are singular to rounding, which defeats Cholesky."""
    variances, modes = np.linalg.eigh(correlation)
    root = (modes * np.sqrt(np.maximum(variances, 0))) @ modes.T
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    if np.abs(root @ root.T - correlation).max() > 0.02:
        raise JaxrelError(
            "Field: this marginal cannot have this correlation at these positions. "
            "Use the exponential kernel, or a normal field of the logarithm."
        )
    return root
