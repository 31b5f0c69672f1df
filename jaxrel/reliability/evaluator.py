"""Every evaluation of the model goes through here, and is counted against the budget."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.compiling.rows import on_gpu
from jaxrel.compiling.widths import at_width, in_blocks
from jaxrel.model.limit_state import LimitState, has_failed, margins
from jaxrel.reliability.question import Question
from jaxrel.sampling.mixing import Target

_AT_ONCE = 512  # gradients


class OutOfBudgetError(Exception):
    """Ends the work early. The methods catch it, and report what they have."""


@dataclass
class Account:
    """One evaluation is one particle at one time or one row of readings."""

    budget: float
    spent: int = 0

    def charge(self, evaluations: int) -> None:
        if self.spent + evaluations > self.budget:
            raise OutOfBudgetError
        self.spent += evaluations


@dataclass
class Evaluator:
    question: Question
    account: Account
    log_evidence: float = 0.0  # once known, it is taken off the likelihood, so that masses are probabilities
    width: int = 0  # the number of particles that the kernels are compiled for, once that is settled
    differentiable: bool = True  # as far as is known of the margin

    def margins(self, u: Any, times: Any) -> np.ndarray:
        self.account.charge(len(times) * u.shape[1])
        if not self.width or u.shape[1] in (0, self.width) or (on_gpu() and isinstance(u, Array)):
            return margins(self.question.limit_state, u, times)
        # A pooled population has a size of its own each time, and each size would be compiled.
        return at_width(lambda part: margins(self.question.limit_state, part, times), self.width)(u)

    def normals(self, u: np.ndarray, times: np.ndarray) -> np.ndarray | None:
        """Return the margin's gradient at each particle's own time; None if JAX cannot take it."""
        if self.differentiable:
            self.account.charge(u.shape[1])
            try:
                found = in_blocks(lambda block: _normals(self.question.limit_state, *block), (u, times), _AT_ONCE)
                return found.astype(np.float64)
            except (ValueError, NotImplementedError):
                self.differentiable = False
        return None

    def log_likelihood(self, u: Any) -> np.ndarray:
        if self.question.problem is None:
            return np.zeros(u.shape[1])
        self.account.charge(self.question.rows * u.shape[1])
        values = np.asarray(self.question.problem.target().log_factor(u), np.float64)
        return np.where(values < np.inf, values - self.log_evidence, -np.inf)

    def gradients(self, u: Any) -> Any:
        if self.question.problem is None:
            return np.zeros(u.shape)
        self.account.charge(self.question.rows * u.shape[1])
        return self.question.problem.target().gradients(u)


@dataclass(frozen=True)
class Event:
    """That the margin is at or below `threshold` at any of some times. With no times, it is certain.

    If `wider` times are given, the event also asks for a true failure at one of those or of its own.
    That keeps a way down inside the set in which it started, even if the structure can recover.
    """

    evaluator: Evaluator
    times: list[float] = field(default_factory=list)
    threshold: float = 0.0
    wider: list[float] = field(default_factory=list)

    def scores(self, u: Any) -> np.ndarray:
        """Return the lowest margin of each particle."""
        if not self.times:
            return np.full(u.shape[1], -math.inf)
        table = self.evaluator.margins(u, self.times + self.wider)
        table = np.where(np.isnan(table), -np.inf, table).astype(np.float64)
        own = table[: len(self.times)].min(axis=0)
        return np.where(table.min(axis=0) <= 0, own, np.inf) if self.wider else own

    def chances(self, u: Array) -> tuple[np.ndarray, np.ndarray]:
        """Return each particle's share in the failures of each time, and how much of that is by NaN."""
        g = self.evaluator.margins(u, self.times) if self.times else np.zeros((1, u.shape[1]))
        return has_failed(g), np.isnan(g)

    def log_factor(self, u: Array) -> np.ndarray:
        return np.where(self.scores(u) <= self.threshold, self.evaluator.log_likelihood(u), -np.inf)

    def normals(self, u: np.ndarray) -> np.ndarray | None:
        """Return the gradient of each particle's lowest margin."""
        table = np.nan_to_num(self.evaluator.margins(u, self.times), nan=np.inf) if self.times[1:] else u[:1]
        return self.evaluator.normals(u, np.array(self.times)[table.argmin(axis=0)])

    @property
    def is_cut(self) -> bool:
        return bool(self.times)

    @property
    def target(self) -> Target:
        return Target(self.log_factor, self.evaluator.gradients, self.is_cut, normals=self.normals)


@kernel()
def _normals(limit_state: LimitState, u: Array, times: Array) -> Array:
    return jax.vmap(jax.grad(limit_state.at_point), (1, 0), 1)(u, times)
