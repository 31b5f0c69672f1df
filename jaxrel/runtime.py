"""Where and in what precision a call computes, and where its random numbers come from."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxrel.compiling.kernel import kernel
from jaxrel.errors import JaxrelError, suggest

Keys = Iterator[np.ndarray]

_DEVICES = ("cpu", "gpu")
_PRECISIONS = ("float64", "float32")


@dataclass(frozen=True)
class Runtime:
    """A device and a precision, applied to one call at a time so that JAX's settings stay the user's."""

    device: str | None = None
    precision: str = "float64"

    def __post_init__(self) -> None:
        if self.precision not in _PRECISIONS:
            raise JaxrelError(f"Unknown precision {self.precision!r}. {suggest(self.precision, _PRECISIONS)}")
        if self.device is not None and self.device not in _DEVICES:
            raise JaxrelError(f"Unknown device {self.device!r}. {suggest(self.device, _DEVICES)}")

    @contextmanager
    def active(self) -> Iterator[None]:
        with jax.enable_x64(self.precision == "float64"), jax.default_device(self._find_device()):
            yield

    def _find_device(self) -> object:
        return jax.default_device.value if self.device is None else self.devices()[0]

    def devices(self) -> tuple[Any, ...]:
        """Return all of this machine's devices of the kind asked for, or else of the kind that JAX would use."""
        chosen = jax.default_device.value
        try:
            return tuple(jax.local_devices(backend=self.device or getattr(chosen, "platform", chosen)))
        except RuntimeError:
            raise JaxrelError(
                f"The device {self.device!r} was asked for, but JAX finds none. "
                "Install JAX's CUDA build (the extra jaxrel[cuda]) on a machine with a GPU, or use the device 'cpu'."
            ) from None


def key_stream(seed: int, purpose: str, *steps: int) -> Keys:
    """Yield random keys that depend only on the seed, the purpose and the step.

    Resuming or regrouping work therefore changes no result. The keys are made on the host,
    because splitting them in JAX adds to the compile time of every kernel.
    """
    path = (len(purpose), *purpose.encode(), *steps)
    generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=path))
    while True:
        yield generator.integers(2**32, size=2, dtype=np.uint32)


@kernel("dimension", "count", self_contained=True)
def standard_normals(key: np.ndarray, dimension: int, count: int) -> jax.Array:
    """Draw particles from any prior, in standard normal space."""
    return jax.random.normal(key, (dimension, count))
