"""Forces on a structure. Each is one signal, which acts on the degrees of freedom in proportion to its `pattern`."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import JaxrelError, positive, whole
from jaxrel.priors.field import Field
from jaxrel.priors.marginals import Normal
from jaxrel.priors.parameters import Parameters
from jaxrel.processes.conditioning import Signal, draw_signals
from jaxrel.processes.quantities import Quantity, checked, positive_value, value


class Excitation(Signal):
    name = ""  # of what it adds to `p`

    def __init__(self, pattern: Quantity) -> None:
        self.pattern = checked(pattern, f"{type(self).__name__}: pattern")

    def force(self, p: Parameters, t: Array) -> Array:
        """Return the force, as a channel that reads it needs it."""
        raise JaxrelError("White noise has no value at a time. Use FilteredNoise for a force that is measured.")

    def draw(
        self, times: Any, count: int = 1, *, given: object = None, sd: Any = None, prior: Any = None, seed: int = 0
    ) -> np.ndarray:
        """Simulate the force at rising `times`, a row for each draw. `Recorded` makes an excitation of one.

        Args:
            given: A pair of times and readings of the force, on which the draws are conditioned.
            sd: The normal error of those readings.
            prior: The `Prior` whose constants the excitation names, if it names any.
        """
        return draw_signals(self, times, whole(count, "count", 1), given, sd, prior, whole(seed, "seed", 0))


class WhiteNoise(Excitation):
    """The force `intensity`·w, where w is unit white noise. Its two-sided spectral density is intensity² / 2π."""

    def __init__(self, intensity: Quantity, *, pattern: Quantity = 1.0) -> None:
        super().__init__(pattern)
        self.intensity = checked(intensity, "WhiteNoise: intensity")

    def _simulate(self, p: Parameters, times: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
        # Joined by straight lines, these have the spectrum of white noise well below the rate of the times.
        scale = float(value(p, self.intensity)) / np.sqrt(np.gradient(times))
        return scale * generator.standard_normal((count, len(times)))


class FilteredNoise(Excitation):
    """The force f of f'' + 2·damping·frequency·f' + frequency²·f = intensity·w, from rest.

    `frequency` is in radians a unit of time. The force and its rate are the states `f` and `df`, or as `name` says.
    """

    def __init__(
        self, intensity: Quantity, *, frequency: Quantity, damping: Quantity, pattern: Quantity = 1.0, name: str = "f"
    ) -> None:
        super().__init__(pattern)
        self.name, self.intensity = name, checked(intensity, "FilteredNoise: intensity")
        self.frequency = checked(frequency, "FilteredNoise: frequency", above_zero=True)
        self.damping = checked(damping, "FilteredNoise: damping", above_zero=True)

    def force(self, p: Parameters, t: Array) -> Array:
        return p[self.name]

    def _rates(self, p: Parameters) -> dict[str, Array]:
        f, df, omega = p[self.name], p[f"d{self.name}"], positive_value(p, self.frequency)
        return {self.name: df, f"d{self.name}": -2 * positive_value(p, self.damping) * omega * df - omega**2 * f}

    def _simulate(self, p: Parameters, times: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
        steps, steady = self._free_motion(p, np.diff(times))
        variances, axes = np.linalg.eigh(steady - steps @ steady @ steps.swapaxes(1, 2))
        state, forces = np.zeros((2, count)), np.zeros((count, len(times)))
        for k, shaking in enumerate(axes * np.sqrt(np.maximum(variances, 0))[:, None]):
            state = steps[k] @ state + shaking @ generator.standard_normal((2, count))
            forces[:, k + 1] = state[0]
        return forces

    def _covariance(self, p: Parameters, times: np.ndarray, others: np.ndarray, start: float) -> np.ndarray:
        (first, steady), (second, _) = (self._free_motion(p, part - start) for part in (times, others))
        stationary = np.array([self._free_motion(p, np.abs(others - t))[0][:, 0, 0] for t in times]) * steady[0, 0]
        return stationary - first[:, 0] @ steady @ second[:, 0].T

    def _free_motion(self, p: Parameters, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the transition matrix over each span, and the stationary covariance."""
        intensity, omega, damping = (float(value(p, x)) for x in (self.intensity, self.frequency, self.damping))
        gap = omega * (np.sqrt(complex(damping**2 - 1)) or 1e-5)  # critical damping has a double root
        r, s = gap - damping * omega, -gap - damping * omega
        slow, fast = np.exp(r * spans) / (r - s), np.exp(s * spans) / (r - s)
        matrices = np.array([[r * fast - s * slow, slow - fast], [r * s * (fast - slow), r * slow - s * fast]])
        return np.moveaxis(matrices.real, -1, 0), np.diag([omega**-2, 1]) * intensity**2 / (4 * damping * omega)


class FourierSeries(Excitation):
    """A smooth stationary Gaussian force, as a sum of sines and cosines with standard normal coefficients.

    The coefficients are the prior's entry `name`: put `**series.variables` in the `Prior`, or give numbers there
    for a known force. The signal repeats after 4π·terms / (high − low).

    Args:
        spectrum: The one-sided spectral density, as a function of an array of frequencies in radians a unit of time.
        low, high, terms: The band of frequencies, and how many stand for it.
    """

    def __init__(
        self,
        spectrum: Callable[[np.ndarray], Any],
        *,
        low: float = 0.0,
        high: float,
        terms: int,
        pattern: Quantity = 1.0,
        name: str = "waves",
    ) -> None:
        super().__init__(pattern)
        terms = whole(terms, "FourierSeries: terms", 1)
        width = positive(positive(high, "FourierSeries: high") - low, "FourierSeries: high - low") / terms
        self.name, self._frequencies = name, low + width * (np.arange(terms) + 0.5)
        density = np.broadcast_to(np.asarray(spectrum(self._frequencies), float), terms)
        if not np.all((density >= 0) & (density < math.inf)):
            raise JaxrelError("FourierSeries: the spectrum is negative or not finite somewhere in the band. Mend it.")
        self._amplitudes = np.tile(np.sqrt(density * width), 2)

    @property
    def variables(self) -> dict[str, Field]:
        """The prior of the coefficients."""
        return {self.name: Field(Normal(mean=0, sd=1), positions=np.arange(len(self._amplitudes)), length=1e-3)}

    def force(self, p: Parameters, t: Array) -> Array:
        phases = self._frequencies * t
        return (self._amplitudes * jnp.concatenate([jnp.cos(phases), jnp.sin(phases)])) @ p[self.name]

    def _simulate(self, p: Parameters, times: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
        return generator.standard_normal((count, len(self._amplitudes))) @ self._waves(times).T

    def _covariance(self, p: Parameters, times: np.ndarray, others: np.ndarray, start: float) -> np.ndarray:
        return self._waves(times) @ self._waves(others).T

    def _waves(self, times: np.ndarray) -> np.ndarray:
        phases = times[:, None] * self._frequencies
        return self._amplitudes * np.hstack([np.cos(phases), np.sin(phases)])


class Recorded(Excitation):
    """A known force: straight lines through `values` at rising `times`, and 0 outside them.

    For ground acceleration, give the pattern −mass·1. Exact steps are exact if they end on these times.
    """

    def __init__(self, times: Any, values: Quantity, *, pattern: Quantity = 1.0) -> None:
        super().__init__(pattern)
        self._times, self._values = checked(times, "Recorded: times"), checked(values, "Recorded: values")
        if np.ndim(self._times) != 1 or len(self._times) < 2 or np.any(np.diff(self._times) <= 0):
            raise JaxrelError("Recorded: the times do not rise. Give two or more, sorted and with no repeat.")
        if isinstance(self._values, np.ndarray) and self._values.shape != self._times.shape:
            raise JaxrelError(
                f"Recorded: there are {len(self._times)} times and {self._values.size} values. Pair them."
            )

    def force(self, p: Parameters, t: Array) -> Array:
        times, values = jnp.asarray(self._times), value(p, self._values)
        # A step that starts on a corner needs the slope after it, whichever way its time was rounded.
        slack = 1e-4 * np.diff(self._times).min()
        k = jnp.clip(jnp.searchsorted(times, t + slack) - 1, 0, len(times) - 2)
        line = values[k] + (values[k + 1] - values[k]) * (t - times[k]) / (times[k + 1] - times[k])
        return jnp.where((t > times[0] - slack) & (t < times[-1] + slack), line, 0)

    def _simulate(self, p: Parameters, times: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
        return np.tile(np.interp(times, self._times, value(p, self._values), left=0, right=0), (count, 1))
