"""A Gaussian process fitted to a solver's calls, with paths that show how wrong it may be. It depends on those alone.

Inputs and results may be warped, and the marginal likelihood chooses among the warps and two kernels.
The checks are kept out of that choice, and widen the error if they miss.
"""

import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.optimize import minimize
from scipy.spatial import KDTree
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

from jaxrel.external.calls import Call
from jaxrel.external.limits import CHECKS, PATHS

NEARBY = 0.1  # sd of the calls' inputs; a failure with a success so near was a mishap

_REACH = 2.0  # sd, of the highest and the lowest path
_ODD = 3.0  # sd
_WAVES = 64
_BLOCK = 4096  # points at once


class _Warp(NamedTuple):
    """Standardises each column. Where `knee` is finite, it first takes a logarithm that turns straight below that."""

    knee: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def fitted(cls, values: np.ndarray, knee: np.ndarray) -> "_Warp":
        bent = cls(knee, np.zeros(1), np.ones(1))(values)
        centre = bent.mean(axis=0)
        # Nothing is known of an input that has never varied, so any other value of it lies far away.
        return cls(knee, centre, np.maximum(bent.std(axis=0), 1e-12 * np.abs(centre) + 1e-30))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if (bent := np.isfinite(self.knee)).any():
            values = np.where(bent, np.arcsinh(values / self.knee), values)
        return np.clip((values - self.centre) / self.scale, -1e30, 1e30)

    def undone(self, standard: np.ndarray) -> np.ndarray:
        values, bent = standard * self.scale + self.centre, np.isfinite(self.knee)
        return np.where(bent, np.sinh(np.clip(values, -99, 99)) * np.where(bent, self.knee, 1), values)

    def log_slope(self, values: np.ndarray) -> float:
        return -float(np.sum(np.log(self.scale * np.where(np.isfinite(self.knee), np.hypot(values, self.knee), 1))))


class Surrogate:
    def __init__(self, calls: Sequence[Call]) -> None:
        good = [call for call in calls if not call.error]
        x, y = np.array([call.inputs for call in good]), np.array([call.outputs for call in good])
        held = len(list(itertools.takewhile(lambda call: call.purpose == "check", good[: -CHECKS - 1 : -1])))
        seen = len(good) - held
        _, self._inputs, self._outputs, chosen = max(_candidates(x[:seen], y[:seen]), key=lambda found: found[0])
        self._points, standard = self._inputs(x), self._outputs(y)
        process = GaussianProcessRegressor(chosen.kernel_, optimizer=None).fit(self._points, standard)
        self._kernel, self._cholesky = process.kernel_, process.L_
        self._weights = process.alpha_.reshape(standard.shape)
        # Each call's miss, in sd of its prediction from the calls before it.
        misses = solve_triangular(self._cholesky, standard, lower=True) ** 2
        self._widths = np.sqrt(np.maximum(misses.mean(axis=0), misses[seen:].sum(axis=0) / max(held, 1)))
        self.spread = x.std(axis=0)
        self._lay_paths(y.shape[1])
        self._failed = self._inputs(np.reshape([call.inputs for call in calls if call.error], (-1, x.shape[1])))
        mishaps = KDTree(self._points).query(self._failed)[0] < NEARBY
        self._unknown = self._failed[~mishaps]
        self._nearest = KDTree(np.vstack([self._points, self._unknown]))

    @property
    def blind(self) -> bool:
        """Whether there is a region in which calls fail."""
        return bool(len(self._unknown))

    def mean(self, x: np.ndarray) -> np.ndarray:
        """Return a row of results for each row of inputs; NaN where the nearest call failed."""
        return self._blockwise(x, lambda z: self._kernel.k1(z, self._points) @ self._weights)

    def paths(self, x: np.ndarray) -> np.ndarray:
        """Return for each row the mean, and then `PATHS` results that are about as plausible, in opposite pairs."""
        return self._blockwise(x, self._paths)

    def covariance(self, x: np.ndarray) -> np.ndarray:
        """Return that of the error among some points, up to a factor. A failed call counts as made."""
        z = np.vstack([self._failed, self._inputs(x)])
        explained = solve_triangular(self._cholesky, self._kernel.k1(self._points, z), lower=True)
        covariance = self._kernel(z) - explained.T @ explained
        for index in range(len(self._failed)):
            covariance = given(covariance, index)
        return covariance[len(self._failed) :, len(self._failed) :]

    def beside_the_oddest(self, x: np.ndarray) -> np.ndarray:
        """Return those of some points that are nearest to the call that the others predict worst, if it stands out."""
        precisions = cho_solve((self._cholesky, True), np.eye(len(self._points))).diagonal()
        misses = np.max(np.abs(self._weights) / np.maximum(self._widths, 1e-30), axis=1) / np.sqrt(precisions)
        if misses.max() < _ODD:
            return x[:0]
        distances = np.linalg.norm(self._inputs(x) - self._points[misses.argmax()], axis=1)
        return x[
            distances < 0.8 * np.partition(np.linalg.norm(self._points - self._points[misses.argmax()], axis=1), 2)[2]
        ]

    def lone_failures(self) -> np.ndarray:
        """Return points beside the failures that may be mishaps, as no other call confirms them."""
        others = self._nearest.query(self._unknown, k=3)
        far, good = others[0] > NEARBY, others[1] < len(self._points)
        lone = [row for row in range(len(far)) if far[row].any() and good[row, far[row].argmax()]]
        nudges = np.random.default_rng(len(self._failed)).normal(size=(len(lone), self._points.shape[1]))
        nudges *= self.spread > 0
        nudges *= NEARBY / 4 / np.maximum(np.linalg.norm(nudges, axis=1, keepdims=True), 1e-9)
        return self._inputs.undone(self._unknown[lone] + nudges)

    def _blockwise(self, x: np.ndarray, standard: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        z = self._inputs(x)
        values = self._outputs.undone(np.concatenate([standard(z[i : i + _BLOCK]) for i in range(0, len(z), _BLOCK)]))
        if len(self._unknown):
            values[self._nearest.query(z)[1] >= len(self._points)] = np.nan
        return values

    def _lay_paths(self, outputs: int) -> None:
        """A path is what is left of a random wave once the calls have pinned it down (Matheron's rule)."""
        generator, lengths = np.random.default_rng(0), np.reshape(self._kernel.k1.k2.length_scale, (-1, 1))
        self._frequencies = generator.normal(size=(self._points.shape[1], _WAVES)) / np.minimum(lengths, 2)
        self._frequencies *= np.minimum(1, 20 / lengths)  # an input that does not matter has none
        self._phases = generator.uniform(0, 2 * np.pi, _WAVES)
        self._mixing = generator.normal(size=(_WAVES, PATHS // 2 * outputs))
        self._pinned = cho_solve((self._cholesky, True), self._waves(self._points))

    def _waves(self, z: np.ndarray) -> np.ndarray:
        return np.cos(z @ self._frequencies + self._phases) @ self._mixing

    def _paths(self, z: np.ndarray) -> np.ndarray:
        near = self._kernel.k1(z, self._points)
        explained = solve_triangular(self._cholesky, near.T, lower=True, check_finite=False)
        variance = np.maximum(self._kernel.diag(z) - np.einsum("in,in->n", explained, explained), 0)
        errors = (self._waves(z) - near @ self._pinned).reshape(len(z), PATHS // 2, -1)
        # The waves give only the errors' signs and proportions. Their size is that of the process.
        errors *= _REACH * np.sqrt(variance)[:, None, None] * self._widths / np.abs(errors).max(axis=1, keepdims=True)
        return (near @ self._weights)[:, None] + np.concatenate([0 * errors[:, :1], errors, -errors], axis=1)


def given(covariance: np.ndarray, index: int) -> np.ndarray:
    """Return a covariance once one of its points has been called."""
    column = covariance[:, index]
    return covariance - np.outer(column, column) / column[index] if column[index] > 0 else covariance


def _candidates(x: np.ndarray, y: np.ndarray) -> Iterator[tuple[float, _Warp, _Warp, GaussianProcessRegressor]]:
    """Yield fits, each after the log density that it gives the results."""
    straight_x, straight_y = np.full(x.shape[1], np.inf), np.full(y.shape[1], np.inf)
    log_x, typical = np.where(x.min(axis=0) > 0, x.min(axis=0) / 10, np.inf), np.median(np.abs(y), axis=0)
    log_y = np.where(typical > 0, np.where(np.ptp(np.sign(y), axis=0), 1, 0.02) * typical, np.inf)
    knees = [(straight_x, straight_y), (straight_x, log_y), *[(log_x, log_y)] * bool(np.isfinite(log_x).any())]
    lengths = {"length_scale": np.full(x.shape[1], 2.0), "length_scale_bounds": (0.05, 300)}
    varying = np.ptp(y, axis=0) > 0  # a constant would choose whichever warp makes its rounding smallest
    for (x_knee, y_knee), shape in itertools.product(knees, (Matern(nu=2.5, **lengths), RBF(**lengths))):
        inputs, outputs = _Warp.fitted(x, x_knee), _Warp.fitted(y, y_knee)
        kernel = ConstantKernel(4, (0.3, 1e3)) * shape + WhiteKernel(1e-6, (1e-9, 0.1))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # that a bound was reached, as a plane always does
            process = GaussianProcessRegressor(kernel, optimizer=_optimise).fit(inputs(x), outputs(y))
        slope = _Warp(*(part[varying] for part in outputs)).log_slope(y[:, varying])
        yield process.log_marginal_likelihood_value_ + slope, inputs, outputs, process


def _optimise(
    cost: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, float]:
    # With bounds, the first step is the whole gradient, which would end in a corner that explains nothing.
    unit = max(float(np.abs(cost(start)[1]).max()), 1.0)

    def scaled(settings: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = cost(settings)
        return value / unit, slope / unit

    limits = {"maxfun": 50, "gtol": 0.1 / unit, "ftol": 1e-3 / unit}
    best = minimize(scaled, start, method="L-BFGS-B", jac=True, bounds=bounds, options=limits)
    return best.x, best.fun * unit
