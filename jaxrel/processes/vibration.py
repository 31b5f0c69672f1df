"""A vibrating structure, from its mass, damping and stiffness matrices."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import JaxrelError
from jaxrel.model.algebra import product
from jaxrel.model.process import Process
from jaxrel.priors.parameters import Parameters
from jaxrel.processes.equations import Equation, Scheme
from jaxrel.processes.excitation import Excitation, FilteredNoise, WhiteNoise
from jaxrel.processes.quantities import Quantity, checked, value


def structure(
    *,
    mass: Quantity,
    damping: Quantity,
    stiffness: Quantity,
    excitation: Excitation | Sequence[Excitation] = (),
    nonlinear_force: Callable[[Any, Array], Any] | None = None,
    internal: Mapping[str, Callable[[Any, Array], Any]] | None = None,
    model_error: Quantity = 0.0,
    max_step: float | None = None,
    scheme: Scheme | Literal["auto"] = "auto",
) -> Process:
    """Return the process mass·x'' + damping·x' + stiffness·x + nonlinear_force = excitation.

    Its states are `x` and `v`. They start at the prior's entries of those names, or else at rest.

    Args:
        mass, damping, stiffness: Numbers for one degree of freedom, or matrices; a vector stands for a diagonal.
        excitation: One, or a list of independent ones.
        nonlinear_force: `f(p, t)`, any further force that opposes the excitation.
        internal: The rate `f(p, t)` of each further state, such as a hysteretic one. They start at 0.
        model_error: The intensity of a white-noise force on each degree of freedom.
        max_step, scheme: As in `sde`. "auto" is "exact" without `nonlinear_force` and `internal`, else "taylor".
    """
    excitations = tuple(excitation) if isinstance(excitation, Sequence) else (excitation,)
    for load in (load for load in excitations if not isinstance(load, Excitation)):
        raise JaxrelError(f"structure: the excitation is {load!r}. Give one such as processes.WhiteNoise(1.0).")
    names = ["x", "v", *(internal or {}), *(load.name for load in excitations if load.name)]
    for name in (name for name in names if names.count(name) > 1):
        raise JaxrelError(f"structure: the name {name!r} is used twice. Give each excitation a name= of its own.")
    given = {"mass": mass, "damping": damping, "stiffness": stiffness, "model_error": model_error}
    quantities = {key: checked(quantity, f"structure: {key}") for key, quantity in given.items()}
    _check_mass(quantities["mass"])
    if scheme == "auto":
        scheme = "taylor" if nonlinear_force or internal else "exact"
    body = Body(**quantities, excitations=excitations, nonlinear_force=nonlinear_force, internal=dict(internal or {}))
    return Vibration(body, max_step, scheme)


class Vibration(Equation):
    def __init__(self, body: "Body", max_step: float | None, scheme: Scheme) -> None:
        super().__init__(body.start, body.drift, body.diffusion, max_step, scheme)
        self.body = body


@dataclass(frozen=True, eq=False)
class Body:
    """The equations of motion, in first-order form."""

    mass: Quantity
    damping: Quantity
    stiffness: Quantity
    model_error: Quantity
    excitations: tuple[Excitation, ...]
    nonlinear_force: Callable[[Any, Array], Any] | None
    internal: Mapping[str, Callable[[Any, Array], Any]]

    def start(self, p: Parameters) -> dict[str, Any]:
        shape = value(p, self.mass).shape[:1]
        motion = {name: _shaped(getattr(p, name, 0.0), shape, name) for name in ("x", "v")}
        filtered = [f"{prefix}{load.name}" for load in self._filters() for prefix in ("", "d")]
        return motion | {name: getattr(p, name, 0.0) for name in (*self.internal, *filtered)}

    def drift(self, p: Parameters, t: Array) -> dict[str, Any]:
        force = -_apply(value(p, self.damping), p.v, "damping") - _apply(value(p, self.stiffness), p.x, "stiffness")
        if self.nonlinear_force is not None:
            force -= _shaped(self.nonlinear_force(p, t), p.x.shape, "nonlinear_force")
        for load in self.excitations:
            if not isinstance(load, WhiteNoise):
                force += _pattern(p, load) * load.force(p, t)
        rates = {"x": p.v, "v": self._accelerate(p, force), **{name: f(p, t) for name, f in self.internal.items()}}
        return rates | {name: rate for load in self._filters() for name, rate in load._rates(p).items()}

    def diffusion(self, p: Parameters, t: Array) -> dict[str, Any]:
        forces = [_pattern(p, w) * value(p, w.intensity) for w in self.excitations if isinstance(w, WhiteNoise)]
        if not isinstance(self.model_error, np.ndarray) or self.model_error.any():
            error = _shaped(value(p, self.model_error), p.x.shape, "model_error")
            forces += list(jnp.diag(error)) if p.x.ndim else [error]
        sources = [{"v": self._accelerate(p, force)} for force in forces]
        sources += [{f"d{load.name}": value(p, load.intensity)} for load in self._filters()]
        names = dict.fromkeys(name for source in sources for name in source)
        return {name: jnp.stack([s.get(name, jnp.zeros(p[name].shape)) for s in sources], axis=-1) for name in names}

    def _accelerate(self, p: Parameters, force: Array) -> Array:
        mass = value(p, self.mass)
        if mass.ndim < 2:
            return force / mass
        inverse = np.linalg.inv(self.mass) if isinstance(self.mass, np.ndarray) else jnp.linalg.inv(mass)
        return product(jnp.asarray(inverse), force)

    def _filters(self) -> list[FilteredNoise]:
        return [load for load in self.excitations if isinstance(load, FilteredNoise)]


def _pattern(p: Parameters, load: Excitation) -> Array:
    return _shaped(value(p, load.pattern), p.x.shape, f"the pattern of {type(load).__name__}")


def _apply(matrix: Array, vector: Array, name: str) -> Array:
    if matrix.ndim < 2:
        return _shaped(matrix, vector.shape, name) * vector
    return product(_shaped(matrix, vector.shape * 2, name), vector)


def _shaped(given: object, shape: tuple[int, ...], name: str) -> Array:
    array = jnp.asarray(given, float)
    if array.shape not in (shape, ()):
        raise JaxrelError(f"{name} has the shape {array.shape}, but the mass asks for {shape}. Make them agree.")
    return jnp.broadcast_to(array, shape)


def _check_mass(mass: Quantity) -> None:
    if not isinstance(mass, np.ndarray):
        return
    square = mass.ndim == 2 and mass.shape[0] == mass.shape[1]
    if (mass.ndim > 1 and not square) or np.min(np.linalg.eigvalsh(mass) if square else mass) <= 0:
        raise JaxrelError("structure: the mass is not positive definite. Condense out what has no mass.")
