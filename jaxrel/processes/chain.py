"""A condition that jumps between a few states, as inspectors' ratings do."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxrel.errors import JaxrelError, number, positive
from jaxrel.model.process import Process
from jaxrel.priors.parameters import Parameters, with_values
from jaxrel.processes.quantities import Quantity, checked, value

_PLACE = "markov_chain"
_ROUNDING = 1e-3  # by which a row may miss a sum of 1
_EARLY = 1e-4  # of a period: a jump counts as due this much before its time, which absorbs rounding


def markov_chain(name: str, *, states: Any, table: Quantity, start: float, period: float = 1.0) -> Process:
    """A state `p.<name>` that may jump to another of `states` at each whole multiple of `period`.

    `table[i][j]` is the probability of going from `states[i]` to `states[j]` in one period. It is an array, or a
    function of `p` if the probabilities are to be learned. The chain begins in the state `start`.
    """
    return MarkovChain(name, states, table, start, period)


class MarkovChain(Process):
    """Its parts are open to view, so that a fleet can sum over the states instead of sampling them."""

    _jumps = True

    def __init__(self, name: str, states: Any, table: Quantity, start: float, period: float) -> None:
        self.name, self.states, self.period = name, _checked_states(states), positive(period, f"{_PLACE}: period")
        self._table = checked(table, f"{_PLACE}: table")
        if number(start, f"{_PLACE}: start") not in self.states:
            raise JaxrelError(f"{_PLACE}: start is {start!r}, which is not among the states. Give one of them.")
        self._possible = {name: self.states}
        self.first = int(np.argmax(self.states == start))
        if isinstance(self._table, np.ndarray):
            self._check_shape(self._table)
            for row in self._table[(self._table < 0).any(axis=1) | (np.abs(self._table.sum(axis=1) - 1) > _ROUNDING)]:
                raise JaxrelError(f"{_PLACE}: the table has the row {row.tolist()}. Give probabilities that sum to 1.")
        super().__init__(start=lambda p: {name: float(start)}, step=self._step, noise_size=1, max_step=self.period)

    def table(self, p: Parameters) -> Array:
        """Return the probabilities of one period; NaN in a row that holds none."""
        # The table must not see the state, or the chain's law would not be the table's.
        table = value(with_values(p, {self.name: jnp.nan}), self._table)
        self._check_shape(table)
        total = sum(table.T)
        valid = (jnp.abs(total - 1) <= _ROUNDING) & (table.min(axis=1) >= 0)
        return table * jnp.where(valid, 1 / total, jnp.nan)[:, None]

    def jumps_by(self, t: Array) -> Array:
        """Return how many whole periods have passed since the time 0."""
        return jnp.floor(t / self.period + _EARLY).astype(int)

    def _prepare(self, p: Parameters, dt: Array) -> Any:
        return jnp.cumsum(self.table(p), axis=1)

    def _advance(self, p: Parameters, t: Array, dt: Array, noise: Array, prepared: Any) -> dict[str, Array]:
        now, states = p[self.name], jnp.asarray(self.states)
        running = prepared[sum(index * (now == state) for index, state in enumerate(states))]
        chance = ndtr(noise[0])
        drawn = states[sum((chance > edge).astype(int) for edge in running[:-1])]
        later = jnp.where(jnp.isnan(running[-1] + now), jnp.nan, drawn)
        return {self.name: jnp.where(self.jumps_by(t + dt) > self.jumps_by(t), later, now)}

    def _step(self, p: Parameters, t: Array, dt: Array, noise: Array) -> dict[str, Array]:
        return self._advance(p, t, dt, noise, self._prepare(p, dt))

    def _check_shape(self, table: Any) -> None:
        if table.shape != (count := len(self.states), count):
            raise JaxrelError(f"{_PLACE}: the table has the shape {table.shape}. Give {count} rows of {count} numbers.")


def _checked_states(given: Any) -> np.ndarray:
    try:
        states = np.array(list(given), dtype=float)
    except (TypeError, ValueError):
        states = np.empty(0)
    if states.ndim != 1 or len(np.unique(states)) < max(len(states), 2) or not np.isfinite(states).all():
        raise JaxrelError(f"{_PLACE}: states is {given!r}. Give a list of two or more different numbers.")
    return states
