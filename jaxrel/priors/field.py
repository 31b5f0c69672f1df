"""Random fields: one property at many places, alike where the places are near."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.errors import JaxrelError, positive, suggest
from jaxrel.priors.layout import Form
from jaxrel.priors.marginals import Normal
from jaxrel.priors.nataf import is_single, normal_correlation
from jaxrel.priors.numpyro_marginal import NumPyroMarginal, is_numpyro

_KERNELS = {
    "exponential": lambda r, xp: xp.exp(-r),
    "gaussian": lambda r, xp: xp.exp(-(r**2)),
    "matern32": lambda r, xp: (1 + np.sqrt(3) * r) * xp.exp(-np.sqrt(3) * r),
}


class Field:
    """A vector with one entry for each of `positions`, each distributed as `marginal`.

    `positions` are points on a line, or rows of coordinates. Entries a distance Δ apart have the
    correlation exp(−Δ/length), exp(−(Δ/length)²) or Matérn 3/2, as `kernel` says.
    """

    def __init__(self, marginal: Any, *, positions: Any, length: float, kernel: str = "exponential") -> None:
        if is_numpyro(marginal) and marginal.shape() == () and not marginal.is_discrete:
            marginal = NumPyroMarginal(marginal, "Field: the marginal")
        if not is_single(marginal):
            raise JaxrelError(f"Field: the marginal is {marginal!r}. Give one such as Normal(mean=0, sd=1).")
        if kernel not in _KERNELS:
            raise JaxrelError(f"Field: unknown kernel {kernel!r}. {suggest(kernel, _KERNELS)}")
        traced = isinstance(length, jax.core.Tracer)
        self.marginal, self.kernel, self.length = (
            marginal,
            kernel,
            length if traced else positive(length, "Field: length"),
        )
        self.positions = _checked_positions(positions)
        self._transform, self._form = marginal._transform, Form((len(self.positions),))
        points = self.positions.reshape(len(self.positions), -1)
        wanted = _KERNELS[kernel](
            np.linalg.norm(points[:, None] - points, axis=-1) / self.length, jnp if traced else np
        )
        if traced or not marginal._is_plain:
            if not isinstance(marginal, Normal) or marginal._arguments.keys() & {"low", "high"}:
                raise JaxrelError(
                    "Field: one that depends on other entries must be Normal, without bounds. "
                    "Make it that of the logarithm, say, and derive the quantity itself in a further entry."
                )
            # A smooth kernel is singular to rounding. This much independent noise lets it be factored.
            nugget = 10 * len(points) * jnp.finfo(float).eps
            self._root: Any = jnp.linalg.cholesky((wanted + nugget * np.eye(len(points))) / (1 + nugget))
            return
        np.fill_diagonal(wanted, 0)
        matrix = normal_correlation(marginal, marginal, wanted, "Field: the correlation")
        np.fill_diagonal(matrix, 1)
        self._root = _square_root(matrix)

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
