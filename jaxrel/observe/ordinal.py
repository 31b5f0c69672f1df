"""The channel for an inspector's rating."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import JaxrelError, number
from jaxrel.observe.channel import Channel, checked_function, is_none_of, one_number, plain_word
from jaxrel.observe.levels import Prediction
from jaxrel.priors.parameters import Parameters

_PLACE = "observe.Ordinal"
_UNITS = ("", "i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix")
_ROMAN = {"x" * (n // 10) + _UNITS[n % 10]: float(n) for n in range(1, 40)}
_ROUNDING = 0.02  # by which a printed row may exceed 1


class Ordinal(Channel):
    """The reading is a rating, which depends on the class in which `f(p, t)` lies.

    Args:
        f: The true condition, such as a loss of section.
        bounds: The values of `f` between the classes, rising; numbers or names in the prior.
            A value on a bound belongs to the class above.
        table: The likelihood of each rating (a column) in each class (a row). It is used as it
            stands, and a row is scaled to a sum of 1 only to simulate.
        ratings: The columns' names: all numbers, all Roman numerals or all words. By default
            1, 2, 3 and so on. Words count as 1, 2, 3 in their order.
    """

    smooth = False

    def __init__(
        self, f: Prediction, *, bounds: Sequence[float | str], table: Any, ratings: Sequence[float | str] | None = None
    ) -> None:
        self._f = checked_function(f, _PLACE)
        self._bounds = [b if isinstance(b, str) else number(b, f"{_PLACE}: a bound") for b in _listed(bounds, "bounds")]
        self._table = _checked_table(table, len(self._bounds) + 1)
        names = self._names = _checked_ratings(ratings, self._table.shape[1])
        numerals = [_numeral(name) for name in names]
        self._values = np.arange(1.0, len(names) + 1) if None in numerals else np.array(numerals)
        self._words = _ROMAN | dict(zip(map(plain_word, names), self._values.tolist(), strict=True))
        self.accepted = f"{', '.join(names[:-1])} or {names[-1]}"
        self.check({}, _PLACE)

    def value_of(self, word: str) -> float | None:
        value = self._words.get(plain_word(word))
        return value if value in self._values.tolist() else None

    def _as_word(self, reading: Any) -> str | None:
        return dict(zip(self._values.tolist(), self._names, strict=True)).get(reading)

    def log_likelihood(self, p: Parameters, t: Array, reading: Array) -> Array:
        with np.errstate(divide="ignore"):
            log_table = jnp.asarray(np.log(self._table))
        column = jnp.argmin(jnp.abs(self._values - reading))
        row, known = self._class(p, t)
        return jnp.where(known, log_table[:, column][row], jnp.nan)

    def simulate(self, key: Array, p: Parameters, t: Array) -> Array:
        row, known = self._class(p, t)
        column = jax.random.categorical(key, jnp.log(jnp.asarray(self._table)[row]))
        return jnp.where(known, jnp.asarray(self._values)[column], jnp.nan)

    def objection(self, readings: np.ndarray) -> tuple[np.ndarray, str]:
        return is_none_of(readings, self._values), f"is not a rating. Write {self.accepted}."

    def check(self, constants: Mapping[str, Any], place: str) -> None:
        given = [constants.get(bound) if isinstance(bound, str) else bound for bound in self._bounds]
        known = [number(bound, f"{place}: a bound") for bound in given if bound is not None]
        for low, high in itertools.pairwise(known):
            if not low < high:
                raise JaxrelError(f"{place}: the bound {high:g} follows {low:g}. Give the bounds in rising order.")

    def _class(self, p: Parameters, t: Array) -> tuple[Array, Array]:
        """Return the table's row, and whether it has a meaning: learned bounds may have crossed."""
        value = one_number(self._f(p, t))
        bounds = jnp.stack([one_number(getattr(p, b) if isinstance(b, str) else b) for b in self._bounds])
        row = jnp.asarray(sum((value >= bound).astype(int) for bound in bounds))
        return row, ~jnp.isnan(value) & jnp.all(jnp.diff(bounds) >= 0)

    def __repr__(self) -> str:
        return f"Ordinal({getattr(self._f, '__name__', 'f')}, bounds={self._bounds}, ratings: {self.accepted})"


def _listed(given: object, argument: str) -> list[Any]:
    if not isinstance(given, list | tuple | range | np.ndarray) or np.ndim(np.array(given, object)) != 1:
        raise JaxrelError(f"{_PLACE}: {argument} is {given!r}. Give a list.")
    if not len(given):
        raise JaxrelError(f"{_PLACE}: {argument} is empty. Give at least two classes and two ratings.")
    return list(given)


def _checked_table(given: object, classes: int) -> np.ndarray:
    try:
        table = np.array(given, dtype=float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 2 or len(table) != classes or table.shape[1] < 2:
        raise JaxrelError(
            f"{_PLACE}: the bounds make {classes} classes, and the table does not fit them. "
            f"Give {classes} rows of equal length, with a number for each of two or more ratings."
        )
    for index, row in enumerate(table, start=1):
        if not ((row >= 0).all() and 0 < row.sum() <= 1 + _ROUNDING):
            raise JaxrelError(
                f"{_PLACE}: row {index} of the table is {row.tolist()}. Give probabilities, not percentages, "
                "with a sum above 0 and up to 1: a row is a true class and a column a rating."
            )
    return table


def _checked_ratings(given: object, count: int) -> list[str]:
    listed = _listed(range(1, count + 1) if given is None else given, "ratings")
    names = [name if isinstance(name, str) else f"{number(name, f'{_PLACE}: a rating'):.15g}" for name in listed]
    numerals = [_numeral(name) for name in names]
    if len(names) != count:
        raise JaxrelError(f"{_PLACE}: there are {len(names)} ratings for {count} columns. Name each column once.")
    if None in numerals and set(numerals) != {None}:
        # The cell 2 could then mean the rating of that name or the second one.
        raise JaxrelError(f"{_PLACE}: the ratings {names} mix numerals and words. Use the one or the other.")
    if len(set(map(plain_word, names) if None in numerals else numerals)) < count or not all(map(plain_word, names)):
        raise JaxrelError(f"{_PLACE}: the ratings {names} hold a blank or a repeat. Name each column once.")
    return names


def _numeral(name: str) -> float | None:
    try:
        value = float(name)
    except ValueError:
        return _ROMAN.get(plain_word(name))
    return value if np.isfinite(value) else None


def ratings_of(channel: Ordinal) -> tuple[np.ndarray, list[str]]:
    """Return the number that stands for each rating, and its name."""
    return channel._values, channel._names
