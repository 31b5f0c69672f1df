"""Design points: the likeliest ways to fail, found by gradient from several starts.

The energy is minus the log density in standard normal space: |u|²/2 for a prior, less the log-likelihood
for a posterior. A design point has the least energy on g = 0, and β² is twice its rise over the mode.
For a prior that is the usual distance from the origin.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.model.likelihood import Likelihood
from jaxrel.model.limit_state import LimitState
from jaxrel.reliability.meter import Meter
from jaxrel.reliability.sample_error import Sample

_ITERATIONS = 200
_TOLERANCE = 2e-3  # in sd off the surface, and in the sine of the angle between the two gradients
_SAME_POINT = 0.3  # sd
_RELEVANT = math.log(20)  # a further design point matters up to this rise in energy


class DesignPoint(NamedTuple):
    u: np.ndarray
    beta: float


class Search:
    """Works in coordinates in which the samples are white, or a thin posterior would defeat the optimiser."""

    def __init__(self, meter: Meter, sample: Sample) -> None:
        problem = meter.question.problem
        self.meter, self.rows = meter, meter.question.rows
        self.model = (meter.question.limit_state, *((problem._likelihood, problem._rows) if problem else (None, None)))
        dimension = len(sample.u)
        self.centre, self.root = np.zeros(dimension), np.eye(dimension)
        if problem is not None:
            self.centre = np.average(sample.u, axis=1, weights=sample.weights)
            variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(sample.u, aweights=sample.weights, bias=True)))
            self.root = axes * np.sqrt(np.maximum(variances, 1e-24))
        self.mode = self._find_mode() if problem else self.centre

    def find(self, time: float, hints: np.ndarray, key: np.ndarray) -> list[DesignPoint]:
        """Return the design points that matter, likeliest first. None converged if the list is empty."""
        directions = np.random.default_rng(key).normal(size=(6, len(self.centre)))
        directions *= 3 / np.linalg.norm(directions, axis=1, keepdims=True)
        starts = [self._white(self.mode), *self._white(hints.T), *directions, *-directions]
        lowest, _, g, _ = self._evaluate(self._white(self.mode), time)
        ends = sorted((end for start in starts if (end := self._descend(start, time))), key=lambda end: end[0])
        kept: list[tuple[float, np.ndarray]] = []
        for energy, white in ends:
            if energy < ends[0][0] + _RELEVANT and all(
                np.linalg.norm(white - other) > _SAME_POINT for _, other in kept
            ):
                kept.append((energy, white))
        sign = 1 if g > 0 else -1
        return [DesignPoint(self.centre + self.root @ w, sign * math.sqrt(2 * max(e - lowest, 0))) for e, w in kept]

    def curvature_factor(self, point: DesignPoint, time: float) -> float:
        """Return Breitung's correction to Φ(−|β|), in the form that holds for a posterior too; NaN if it has none."""
        self.meter.account.charge(2 * len(point.u) * (self.rows + 1))
        (_, pull), (_, normal) = jax.device_get(_slopes(*self.model, point.u, time))
        (bowl, bend), (at_mode, _) = (jax.device_get(_hessians(*self.model, u, time)) for u in (point.u, self.mode))
        multiplier = pull @ normal / (normal @ normal)
        tangents = np.linalg.svd(normal[None])[2][1:]
        along = tangents @ (bowl - multiplier * bend) @ tangents.T
        if not (np.isfinite(along).all() and np.isfinite(at_mode).all()):
            return math.nan
        at_point, at_mode = np.linalg.eigvalsh(along), np.linalg.eigvalsh(at_mode)
        if np.any(at_point <= 1e-6) or np.any(at_mode <= 0):
            return math.nan
        if abs(point.beta) < 1e-3:
            return 1.0
        volumes = math.exp((np.log(at_mode).sum() - np.log(at_point).sum()) / 2)
        return float(abs(point.beta) / np.linalg.norm(pull) * volumes)

    def _white(self, u: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, (u - self.centre).T).T

    def _evaluate(self, white: np.ndarray, time: float) -> tuple[float, np.ndarray, float, np.ndarray]:
        self.meter.account.charge(self.rows + 1)
        (energy, pull), (g, normal) = jax.device_get(_slopes(*self.model, self.centre + self.root @ white, time))
        pull, normal = (np.where(np.isfinite(slope), slope, 0) @ self.root for slope in (pull, normal))
        return min(float(energy), 1e12), pull, -math.inf if np.isnan(g) else float(g), normal

    def _find_mode(self) -> np.ndarray:
        from scipy.optimize import minimize

        time = self.meter.question.present
        found = minimize(lambda white: self._evaluate(white, time)[:2], np.zeros(len(self.centre)), jac=True)
        return self.centre + self.root @ found.x

    def _descend(self, start: np.ndarray, time: float) -> tuple[float, np.ndarray] | None:
        """Return the energy and place of a design point, if the conditions for one hold where the search ends."""
        from scipy.optimize import minimize

        at = _remembering(lambda white: self._evaluate(white, time))
        offset, _, g, normal = at(start)
        scale = float(np.linalg.norm(normal))
        if not (math.isfinite(g) and 0 < scale < math.inf):
            return None
        # Through asinh, a margin that explodes or has run away cannot throw the search off.
        surface = {
            "type": "eq",
            "fun": lambda white: np.arcsinh(np.clip(at(white)[2] / (10 * scale), -1e9, 1e9)),
            "jac": lambda white: at(white)[3] / math.hypot(10 * scale, at(white)[2]),
        }
        with np.errstate(all="ignore"):
            end = minimize(
                lambda white: (at(white)[0] - offset, at(white)[1]),
                start,
                jac=True,
                method="SLSQP",
                constraints=surface,
                options={"maxiter": _ITERATIONS, "ftol": 1e-10},
            ).x
            energy, pull, g, normal = at(end)
            unit = normal / np.linalg.norm(normal)
            on_surface = abs(g) < _TOLERANCE * np.linalg.norm(normal)
            aligned = np.linalg.norm(pull - (pull @ unit) * unit) < _TOLERANCE * (1 + np.linalg.norm(pull))
        return (energy, end) if on_surface and aligned and energy < 1e12 else None


def _remembering(function: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], Any]:
    last: dict[bytes, Any] = {}

    def remembered(point: np.ndarray) -> Any:
        if (key := point.tobytes()) not in last:
            last.clear()
            last[key] = function(point)
        return last[key]

    return remembered


def _energy(likelihood: Likelihood | None, rows: Any, u: Array) -> Array:
    return u @ u / 2 - (0 if likelihood is None else likelihood.at_point(u, rows))


@kernel()
def _slopes(limit_state: LimitState, likelihood: Likelihood | None, rows: Any, u: Array, t: Any) -> Any:
    return jax.value_and_grad(_energy, 2)(likelihood, rows, u), jax.value_and_grad(limit_state.at_point)(u, t)


@kernel()
def _hessians(limit_state: LimitState, likelihood: Likelihood | None, rows: Any, u: Array, t: Any) -> Any:
    return jax.hessian(_energy, 2)(likelihood, rows, jnp.asarray(u)), jax.hessian(limit_state.at_point)(u, t)
