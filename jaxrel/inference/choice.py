"""From a name to a back end."""

from typing import Any

from jaxrel.errors import JaxrelError, suggest
from jaxrel.inference.bootstrap import Bootstrap, Importance
from jaxrel.inference.gmpf import GMPF
from jaxrel.inference.ibis import IBIS
from jaxrel.inference.merging import Merging
from jaxrel.inference.nuts import NUTS
from jaxrel.inference.rejection import Rejection
from jaxrel.inference.smc import SMC
from jaxrel.posterior.backend import Backend

_CLASSES: tuple[Any, ...] = (IBIS, SMC, NUTS, GMPF, Bootstrap, Importance, Rejection, Merging)
_BY_NAME = {backend.name: backend for backend in _CLASSES}


def backend_class(name: str) -> Any:
    # IBIS is exact, needs no gradients, gives the evidence and a history, and can be updated.
    if name == "auto":
        return IBIS
    if name not in _BY_NAME:
        raise JaxrelError(f"Unknown back end {name!r}. {suggest(name, ['auto', *_BY_NAME])}")
    return _BY_NAME[name]


def choose_backend(backend: Any) -> Backend:
    if isinstance(backend, str):
        return backend_class(backend)()
    if isinstance(backend, type) or not isinstance(backend, Backend):
        raise JaxrelError(
            f"backend is {backend!r}. Give a name such as 'ibis', or an object with `name` and `run`, "
            "such as backends.IBIS()."
        )
    return backend


def default_particles(backend: Backend) -> int:
    return getattr(backend, "default_particles", 10_000)
