"""From a name to a back end."""

from typing import Any

from jaxrel.errors import JaxrelError, suggest
from jaxrel.inference.ais import AIS
from jaxrel.inference.bootstrap import Bootstrap, Importance
from jaxrel.inference.gmpf import GMPF
from jaxrel.inference.ibis import IBIS, IBISMCMC
from jaxrel.inference.kalman import Kalman
from jaxrel.inference.learning import affordable_particles, plan
from jaxrel.inference.merging import Merging
from jaxrel.inference.nuts import NUTS
from jaxrel.inference.optimal import Optimal
from jaxrel.inference.rejection import Rejection
from jaxrel.inference.smc import SMC
from jaxrel.model.dynamics import Dynamics
from jaxrel.model.likelihood import Likelihood
from jaxrel.model.model import Model, bind_likelihood
from jaxrel.posterior.backend import Backend
from jaxrel.posterior.running import successor
from jaxrel.runtime import Runtime
from jaxrel.tables.readings import Readings, take_rows

_CLASSES: tuple[Any, ...] = (
    IBIS,
    SMC,
    NUTS,
    GMPF,
    Bootstrap,
    Importance,
    Rejection,
    Merging,
    Kalman,
    Optimal,
    AIS,
    IBISMCMC,
)
BACKENDS = {backend.name: backend for backend in _CLASSES}


def backend_class(name: str) -> Any:
    # IBIS is exact, needs no gradients, gives the evidence and a history, and can be updated.
    if name == "auto":
        return IBIS
    if name not in BACKENDS:
        raise JaxrelError(f"Unknown back end {name!r}. {suggest(name, ['auto', *BACKENDS])}")
    return BACKENDS[name]


def choose_backend(backend: Any) -> Backend:
    if isinstance(backend, str):
        return backend_class(backend)()
    if isinstance(backend, type) or not isinstance(backend, Backend):
        raise JaxrelError(
            f"backend is {backend!r}. Give a name such as 'ibis', or an object with `name` and `run`, "
            "such as backends.IBIS()."
        )
    return backend


def settle(
    backend: str | Backend, particles: int | None, likelihood: Likelihood, readings: Readings
) -> tuple[Backend, int]:
    """Return the back end and the number of particles, with "auto" and the default worked out."""
    method = choose_backend(backend)
    if not isinstance(likelihood, Dynamics):
        return method, particles or getattr(method, "_default_particles", 10_000)
    if backend == "auto":
        method = successor(Kalman(fall_back=True), likelihood, readings)
    if particles is None and isinstance(method, IBIS):
        return method, affordable_particles(plan(likelihood, take_rows(readings, slice(0)), method.inner, None))
    return method, particles or (10_000 if isinstance(method, GMPF) else getattr(method, "_default_particles", 10_000))


def default_particles(backend: Backend, model: Model) -> int:
    with Runtime().active():
        return settle(backend, None, bind_likelihood(model)[0], model.read(None))[1]
