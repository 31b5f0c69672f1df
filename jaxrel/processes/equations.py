"""Processes from stochastic differential equations."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxrel.errors import JaxrelError, suggest
from jaxrel.model.linearity import Degree, degree
from jaxrel.model.process import Process, State
from jaxrel.observe.channel import checked_function
from jaxrel.priors.layout import Form, Layout, join, split
from jaxrel.priors.parameters import Parameters, covariates_in, with_values
from jaxrel.processes import schemes

Scheme = Literal["taylor", "exact", "euler"]
Rates = Callable[[Any, Array], State]


def sde(
    *,
    start: Callable[[Any], State],
    drift: Rates,
    diffusion: Rates | None = None,
    max_step: float | None = None,
    scheme: Scheme = "taylor",
) -> Process:
    """Return the process d(state) = drift·dt + diffusion·dW, in Itô's sense.

    Args:
        start: `start(p)` gives the first state, as a dict.
        drift: `drift(p, t)` gives the rate of each state.
        diffusion: `diffusion(p, t)` gives coefficients for the states that noise acts on. One that is shaped like
            its state gives each entry a white noise of its own. With a further axis, all share the noises along it.
        max_step: The longest step. Only "exact" can do without.
        scheme: "taylor" has strong order 1.5, and takes additive noise or a single noise. "exact" takes a
            linear equation whose matrices are constant. "euler" takes any, and needs far shorter steps.
    """
    return Equation(start, drift, diffusion, max_step, scheme)


class Equation(Process):
    def __init__(
        self, start: Callable[[Any], State], drift: Rates, diffusion: Rates | None, max_step: Any, scheme: Scheme
    ) -> None:
        if scheme not in get_args(Scheme):
            raise JaxrelError(f"Unknown scheme {scheme!r}. {suggest(scheme, get_args(Scheme))}")
        if max_step is None and scheme != "exact":
            raise JaxrelError(f"The scheme {scheme!r} is only good for short steps. Give max_step=.")
        super().__init__(start=start, step=self._step, noise_size=0, max_step=max_step)
        self._drift, self.scheme = checked_function(drift, "sde: drift"), scheme
        self._diffusion = checked_function(diffusion or (lambda p, t: {}), "sde: diffusion")

    def _step(self, p: Parameters, t: Array, dt: Array, noise: Array) -> State:
        return self._advance(p, t, dt, noise, self._prepare(p, dt))

    def _outline(self, p: Parameters, t: Array, dt: Array) -> Any:
        given = [rates(p, t) for rates in (self._drift, self._diffusion)]
        scheme = np.array(get_args(Scheme).index(self.scheme))
        # What is no dict of arrays is left for the full trial to explain.
        return [dict(part) if isinstance(part, Mapping) else None for part in given], scheme

    def _count_noise(self, p: Parameters) -> int:
        flat = _Flat(self, p)
        states, sources = jax.eval_shape(flat.diffusion, flat.x, 0.0).shape
        if self.scheme == "exact":
            flat.require_linear()
        elif self.scheme == "taylor" and sources > 1 and not flat.is_additive():
            raise JaxrelError(
                "the order-1.5 scheme cannot take several noises whose strength depends on the state. "
                "Transform the equation so that its noise is additive, or use scheme='euler' with short steps."
            )
        return {"exact": states * bool(sources), "taylor": 2 * sources, "euler": sources}[self.scheme]

    def _prepare(self, p: Parameters, dt: Array) -> Any:
        if self.scheme != "exact":
            return ()
        flat, t = _Flat(self, p), jnp.zeros(())
        rest = jnp.zeros(flat.x.shape)
        return schemes.exact_step(jax.jacfwd(flat.drift)(rest, t), flat.diffusion(rest, t), dt)

    def _advance(self, p: Parameters, t: Array, dt: Array, noise: Array, prepared: Any) -> State:
        flat, t = _Flat(self, p), jnp.asarray(t, float)
        if self.scheme == "exact":
            rest = jnp.zeros(flat.x.shape)
            moved = prepared.take(flat.x, flat.drift(rest, t), flat.drift(rest, t + dt), noise)
        elif self.scheme == "euler":
            moved = schemes.euler(flat.drift, flat.diffusion, flat.x, t, dt, noise)
        else:
            moved = schemes.taylor(flat.drift, flat.diffusion, flat.x, t, dt, noise, flat.is_additive())
        return split(flat.layout, moved)


class _Flat:
    """An equation's coefficients as functions of the state as one vector."""

    def __init__(self, equation: Equation, p: Parameters) -> None:
        self._equation, self._p = equation, p
        shapes = {name: jnp.shape(p[name]) for name in equation.start(with_values(p, {}, watched=False))}
        self.layout: Layout = tuple((name, Form(shape)) for name, shape in shapes.items())
        self.x, self._shapes = join(self.layout, {name: p[name] for name, _ in self.layout}), shapes

    def drift(self, x: Array, t: Array, p: Parameters | None = None) -> Array:
        rates = self._call(self._equation._drift, "drift", x, t, p)
        for name, shape in self._shapes.items():
            if name not in rates or rates[name].shape not in (shape, ()):
                raise JaxrelError(f"drift has no rate of shape {shape} for {name!r}. Give one for every state.")
        return join(self.layout, {name: jnp.broadcast_to(rates[name], shape) for name, shape in self._shapes.items()})

    def diffusion(self, x: Array, t: Array, p: Parameters | None = None) -> Array:
        given = self._call(self._equation._diffusion, "diffusion", x, t, p)
        rows = {name: form.size for name, form in self.layout}
        if all(part.shape in (self._shapes[name], ()) for name, part in given.items()):
            blocks = [jnp.eye(n) * given[name] if name in given else jnp.zeros((n, 0)) for name, n in rows.items()]
            return block_diag(*blocks) if given else jnp.zeros((len(x), 0))
        sources = next(iter(given.values())).shape[-1:]
        if any(part.shape != (*self._shapes[name], *sources) for name, part in given.items()):
            shapes = {name: part.shape for name, part in given.items()}
            raise JaxrelError(
                f"diffusion gives the shapes {shapes}. Shape each like its state, or give each the same further axis."
            )
        blocks = [given[name].reshape(n, -1) if name in given else jnp.zeros((n, *sources)) for name, n in rows.items()]
        return jnp.concatenate(blocks)

    def is_additive(self) -> bool:
        return degree(self.diffusion, self.x, 0.0) == Degree.CONSTANT

    def require_linear(self) -> None:
        def matrices(changing: Any, x: Array) -> Any:
            t, p = changing[0], with_values(self._p, changing[1])
            return jax.jacfwd(self.drift)(x, t, p), self.diffusion(x, t, p)

        if degree(self.drift, self.x, 0.0) == Degree.OTHER or not self.is_additive():
            raise JaxrelError("exact steps need a drift that is linear in the state, and additive noise. Use 'taylor'.")
        if degree(matrices, (0.0, covariates_in(self._p)), self.x) != Degree.CONSTANT:
            raise JaxrelError(
                "exact steps need matrices that do not change; only the forcing may follow the time or a covariate. "
                "Use the scheme 'taylor'."
            )

    def _call(self, function: Rates, name: str, x: Array, t: Array, p: Parameters | None) -> dict[str, Array]:
        given = function(with_values(self._p if p is None else p, split(self.layout, x)), t)
        if not isinstance(given, Mapping):
            raise JaxrelError(f"{name} returns a {type(given).__name__}. Return a dict by state.")
        for unknown in given.keys() - self._shapes.keys():
            raise JaxrelError(f"{name} names {unknown!r}, which is no state. {suggest(unknown, self._shapes)}")
        return {key: jnp.asarray(part, float) for key, part in given.items()}
