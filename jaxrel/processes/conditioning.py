"""Draws of a Gaussian signal, given readings of it or not."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from jaxrel.errors import JaxrelError, positive
from jaxrel.priors.parameters import Parameters
from jaxrel.priors.prior import map_of
from jaxrel.runtime import Runtime, key_stream

_MOST_READINGS = 5000  # their covariance matrix is factorised


class Signal(ABC):
    @abstractmethod
    def _simulate(self, p: Parameters, times: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray: ...

    def _covariance(self, p: Parameters, times: np.ndarray, others: np.ndarray, start: float) -> np.ndarray:
        raise JaxrelError(
            f"{type(self).__name__} cannot be conditioned on readings. Use FilteredNoise or FourierSeries."
        )


def draw_signals(
    excitation: Signal, times: Any, count: int, given: object, sd: Any, prior: Any, seed: int
) -> np.ndarray:
    """Draw freely, then correct each draw by kriging from how far it misses the readings. That is exact."""
    times, generator = np.asarray(times, float), np.random.default_rng(next(key_stream(seed, "excitation")))
    if times.ndim != 1 or len(times) < 2 or not np.all(np.diff(times) > 0):
        raise JaxrelError("draw: the times do not rise. Give two or more, sorted and with no repeat.")
    p = Parameters({} if prior is None else map_of(prior).constants)
    with Runtime().active():
        try:
            if given is None:
                return excitation._simulate(p, times, count, generator)
            read_at, readings = _checked_readings(given, times[0])
            grid = np.union1d(times, read_at)
            free = excitation._simulate(p, grid, count, generator)
        except AttributeError as error:
            raise JaxrelError(f"draw: {error} To draw it, give prior= with each of its quantities constant.") from None
        covariance, sd = excitation._covariance(p, grid, read_at, times[0]), positive(sd, "draw: sd")
    read, wanted = np.searchsorted(grid, read_at), np.searchsorted(grid, times)
    misses = readings - free[:, read] - sd * generator.standard_normal((count, len(read)))
    return (
        free[:, wanted]
        + (covariance[wanted] @ np.linalg.solve(covariance[read] + sd**2 * np.eye(len(read)), misses.T)).T
    )


def _checked_readings(given: object, start: float) -> tuple[np.ndarray, np.ndarray]:
    try:
        times, readings = np.array(given, dtype=float).reshape(2, -1)
    except (TypeError, ValueError):
        raise JaxrelError("draw: given is no pair of times and readings. Give two lists of one length.") from None
    times, readings = times[~np.isnan(readings)], readings[~np.isnan(readings)]
    if not np.all(np.isfinite(readings) & (times >= start)):
        raise JaxrelError("draw: a reading is infinite, or before the first of the times. Correct it.")
    if len(times) > _MOST_READINGS:
        raise JaxrelError(f"draw: there are {len(times):,} readings of the force. Give at most {_MOST_READINGS:,}.")
    return times, readings
