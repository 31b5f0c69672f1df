"""Design points: the likeliest ways to fail, found by gradient from several starts.

The energy is minus the log density in standard normal space: |u|²/2 for a prior, less the log-likelihood
for a posterior. A design point has the least energy on g = 0, and β² is twice its rise over the mode.
For a prior that is the usual distance from the origin. Each cut set of a system has its own, which may lie on a corner.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.model.gradient_check import Flaw, gradient_flaw
from jaxrel.model.likelihood import Likelihood
from jaxrel.model.limit_state import LimitState
from jaxrel.reliability.cut_sets import CutSet, cut_sets, separate_margins
from jaxrel.reliability.evaluator import Evaluator
from jaxrel.reliability.multinormal import Polyhedron
from jaxrel.reliability.sample_error import Sample
from jaxrel.runtime import Key

_ITERATIONS = 200
_TOLERANCE = 2e-3  # in sd off the surface, and in the sine of the angle between the two gradients
_SAME_POINT = 0.3  # sd
_RELEVANT = math.log(20)  # a further design point matters up to this rise in energy


class DesignPoint(NamedTuple):
    u: np.ndarray
    beta: float  # negative if the mode has failed: the point is then the likeliest way to survive
    cut: CutSet
    covered: bool  # by another cut set, so that it does not lie on the system's own surface


class _Slopes(NamedTuple):
    """At one place. The margins are turned so that the far side from the mode is at or below 0."""

    energy: float
    pull: np.ndarray
    g: np.ndarray
    normals: np.ndarray  # a row a margin

    def of(self, cut: CutSet) -> "_Slopes":
        return self._replace(g=self.g[list(cut)], normals=self.normals[list(cut)])

    def planes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the distance to each linearised surface, and the unit vector that points to its far side."""
        lengths = np.maximum(np.linalg.norm(self.normals, axis=1), 1e-150)
        return np.clip(self.g, -1e150, 1e150) / lengths, -self.normals / lengths[:, None]

    def multipliers(self) -> np.ndarray:
        """Return how hard each of those unit vectors holds the point against the pull; 0 if its margin is slack."""
        from scipy.optimize import nnls

        distances, alphas = self.planes()
        return nnls(alphas.T * (np.abs(distances) < _TOLERANCE), self.pull)[0]


def flaw_in_gradients(evaluator: Evaluator, time: float) -> Flaw | None:
    """Say why no search can follow this limit state and likelihood, if so. It needs no samples."""

    def at_each(u: np.ndarray, order: int) -> np.ndarray:
        return np.stack([_measured(evaluator, point, time)[order] for point in u.T], axis=-1)

    for name in evaluator.question.limit_state.prior.discrete[:1]:
        return Flaw(f"{name} is discrete", stepped=True)
    return gradient_flaw(evaluator.question.limit_state.prior, lambda u: at_each(u, 0), lambda u: at_each(u, 1))


class DesignPointSearch:
    """Works in coordinates in which the samples are white, or a thin posterior would defeat the optimiser."""

    def __init__(self, evaluator: Evaluator, sample: Sample) -> None:
        problem, dimension = evaluator.question.problem, len(sample.u)
        self.evaluator, self.centre, self.root = evaluator, np.zeros(dimension), np.eye(dimension)
        if problem is not None:
            self.centre = np.average(sample.u, axis=1, weights=sample.weights)
            variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(sample.u, aweights=sample.weights, bias=True)))
            self.root = axes * np.sqrt(np.maximum(variances, 1e-24))
        self.mode = self._find_mode() if problem else self.centre

    def find(self, time: float, hints: np.ndarray, key: Key) -> list[DesignPoint]:
        """Return the design points that matter, likeliest first. None converged if the list is empty."""
        return self._distinct([p for points in self.by_cut_set(time, hints, key) for p in points if not p.covered])

    def by_cut_set(self, time: float, hints: np.ndarray, key: Key) -> list[list[DesignPoint]]:
        """Return such a list for each cut set."""
        directions = np.random.default_rng(key).normal(size=(6, len(self.centre)))
        directions *= 3 / np.linalg.norm(directions, axis=1, keepdims=True)
        starts = [self._white(self.mode), *self._white(hints.T), *directions, *-directions]
        at_mode, side = self._evaluate(self._white(self.mode), time), self.side(time)
        cuts = cut_sets(self.evaluator.question.limit_state, side > 0)

        def design_point(white: np.ndarray, cut: CutSet) -> DesignPoint:
            here = self._evaluate(white, time, side)
            beta = side * math.sqrt(2 * max(here.energy - at_mode.energy, 0))
            covered = any((here.of(other).planes()[0] < -_TOLERANCE).all() for other in cuts)
            return DesignPoint(self.centre + self.root @ white, beta, cut, covered)

        found = []
        for cut in cuts:
            ends = (self._descend(start, time, side, cut) for start in starts)
            found.append(self._distinct([design_point(end, cut) for end in ends if end is not None]))
        return found

    def side(self, time: float) -> int:
        """Return 1 if the mode is safe at this time, and −1 if it has failed."""
        g = self._evaluate(self._white(self.mode), time).g
        return (
            -1 if any((g[list(cut)] <= 0).all() for cut in cut_sets(self.evaluator.question.limit_state, True)) else 1
        )

    def linearised(self, point: DesignPoint, time: float) -> Polyhedron:
        """Return the cut set's margins as planes through its design point, for a standard normal about the mode."""
        here = self._evaluate(self._white(point.u), time, self.side(time)).of(point.cut)
        multipliers, frame = here.multipliers(), self._frame
        multipliers *= np.linalg.norm(here.planes()[1] @ frame, axis=1)
        distances, alphas = here._replace(normals=here.normals @ frame).planes()
        # The pull of a Gaussian has the length β. That of a posterior is given it.
        multipliers *= abs(point.beta) / max(float(np.linalg.norm(multipliers @ alphas)), 1e-12)
        return Polyhedron(alphas, alphas @ (multipliers @ alphas) + distances, multipliers)

    def curvature_factor(self, point: DesignPoint, time: float) -> float:
        """Return Breitung's correction, in the form that holds for a posterior and a corner; NaN if it has none."""
        from scipy.linalg import null_space

        side, model = self.side(time), _model(self.evaluator)
        here = self._evaluate(self._white(point.u), time, side).of(point.cut)
        self.evaluator.account.charge(2 * len(point.u) * (self.evaluator.question.rows + 1))
        there, at_mode = (np.asarray(_hessians(*model, u, time), np.float64) for u in (point.u, self.mode))
        multipliers = here.multipliers()
        active = multipliers > _TOLERANCE * multipliers.max()
        weights = side * multipliers[active] / np.linalg.norm(here.normals[active], axis=1)
        bend = np.tensordot(weights, there[1:][list(point.cut)][active], axes=1)
        bent, bowl = (
            self.root.T @ (np.eye(len(point.u)) + part) @ self.root for part in (bend - there[0], -at_mode[0])
        )
        if not (np.isfinite(bent).all() and np.isfinite(bowl).all()) or np.any(np.linalg.eigvalsh(bowl) <= 0):
            return math.nan
        if abs(point.beta) < 1e-3:
            return 1.0
        tangents = null_space(here.planes()[1][active], rcond=1e-6)
        curved, plain = (np.linalg.eigvalsh(tangents.T @ part @ tangents) for part in (bent, bowl))
        if np.any(curved <= 1e-6):
            return math.nan
        steepness = abs(point.beta) / math.sqrt(here.pull @ np.linalg.solve(bowl, here.pull))
        return steepness ** (len(point.u) - len(plain)) * math.exp(np.log(plain / curved).sum() / 2)

    @functools.cached_property
    def _frame(self) -> np.ndarray:
        """Axes in which the energy is round at the mode. The samples' own are so only within their noise."""
        axes, mode, time = np.eye(len(self.mode)), self._white(self.mode), self.evaluator.question.present
        if self.evaluator.question.problem is None:
            return axes
        up, down = (np.array([self._evaluate(mode + by * axis, time).pull for axis in axes]) for by in (0.01, -0.01))
        curvatures, directions = np.linalg.eigh((up - down + (up - down).T) / 0.04)
        return directions / np.sqrt(curvatures) if curvatures.min() > 1e-3 else axes

    def _distinct(self, points: list[DesignPoint]) -> list[DesignPoint]:
        points = sorted(points, key=lambda point: abs(point.beta))
        kept: list[DesignPoint] = []
        for point in points:
            apart = (np.linalg.norm(self._white(point.u) - self._white(other.u)) > _SAME_POINT for other in kept)
            if point.beta**2 < points[0].beta ** 2 + 2 * _RELEVANT and all(apart):
                kept.append(point)
        return kept

    def _white(self, u: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, (u - self.centre).T).T

    def _evaluate(self, white: np.ndarray, time: float, side: int = 1) -> _Slopes:
        u = self.centre + self.root @ white
        values, slopes = _measured(self.evaluator, u, time)
        slopes = np.where(np.isfinite(slopes), slopes, 0)
        energy, g = min(float(u @ u / 2 - values[0]), 1e12), np.where(np.isnan(values[1:]), -np.inf, values[1:])
        return _Slopes(energy, (u - slopes[0]) @ self.root, side * g, side * slopes[1:] @ self.root)

    def _find_mode(self) -> np.ndarray:
        from scipy.optimize import minimize

        time = self.evaluator.question.present
        found = minimize(lambda white: self._evaluate(white, time)[:2], np.zeros(len(self.centre)), jac=True)
        return self.centre + self.root @ found.x

    def _descend(self, start: np.ndarray, time: float, side: int, cut: CutSet) -> np.ndarray | None:
        """Return the place of a design point, if the conditions for one hold where the search ends."""
        from scipy.optimize import minimize

        remembered = functools.lru_cache(1)(lambda place: self._evaluate(np.frombuffer(place), time, side).of(cut))

        def at(white: np.ndarray) -> _Slopes:
            return remembered(white.tobytes())

        first = at(start)
        scales = 10 * np.linalg.norm(first.normals, axis=1)
        usable = np.isfinite(first.g) & (scales > 0) & (scales < math.inf)
        if not (usable.any() and (usable | (first.g <= 0)).all()):
            return None
        scales = np.where(usable, scales, 1)
        # Through asinh, a margin that explodes or has run away cannot throw the search off.
        surfaces = {
            "type": "eq" if len(cut) == 1 else "ineq",
            "fun": lambda white: -np.arcsinh(np.clip(at(white).g / scales, -1e9, 1e9)),
            "jac": lambda white: -at(white).normals / np.hypot(scales, at(white).g)[:, None],
        }
        with np.errstate(all="ignore"):
            end = minimize(
                lambda white: (at(white).energy - first.energy, at(white).pull),
                start,
                jac=True,
                method="SLSQP",
                constraints=surfaces,
                options={"maxiter": _ITERATIONS, "ftol": 1e-10},
            ).x
            last = at(end)
            distances, alphas = last.planes()
            if not (abs(distances.max()) < _TOLERANCE and last.energy < 1e12 and alphas[distances.argmax()].any()):
                return None
            held = (alphas @ last.pull if len(cut) == 1 else last.multipliers()) @ alphas
        return end if np.linalg.norm(last.pull - held) < _TOLERANCE * (1 + np.linalg.norm(last.pull)) else None


def _model(evaluator: Evaluator) -> tuple[LimitState, Likelihood | None, Array | None]:
    limit_state, problem = evaluator.question.limit_state, evaluator.question.problem
    return (limit_state, problem.likelihood, problem.rows) if problem else (limit_state, None, None)


def _measured(evaluator: Evaluator, u: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-likelihood and then each margin, and their gradients."""
    evaluator.account.charge(evaluator.question.rows + 1)
    values, gradients = _slopes(*_model(evaluator), u, time)
    return np.asarray(values, np.float64), np.asarray(gradients, np.float64)


def _log_likelihood(likelihood: Likelihood | None, rows: Array, u: Array) -> Array:
    return jnp.zeros(()) if likelihood is None else likelihood.at_point(u, rows)


@kernel()
def _slopes(
    limit_state: LimitState, likelihood: Likelihood | None, rows: Array, u: Array, t: Array
) -> tuple[Array, Array]:
    value, gradient = jax.value_and_grad(_log_likelihood, 2)(likelihood, rows, u)
    normals, g = jax.jacrev(lambda u: (separate_margins(limit_state, u, t),) * 2, has_aux=True)(u)
    return jnp.append(value, g), jnp.vstack([gradient, normals])


@kernel()
def _hessians(limit_state: LimitState, likelihood: Likelihood | None, rows: Array, u: Array, t: Array) -> Array:
    of_likelihood = jax.hessian(_log_likelihood, 2)(likelihood, rows, u)
    return jnp.concatenate([of_likelihood[None], jax.hessian(separate_margins, 1)(limit_state, u, t)])
