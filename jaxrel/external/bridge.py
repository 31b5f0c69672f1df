"""The way from compiled code to a solver on the host, and from traced code back to the solvers that it calls."""

import functools
import itertools
import weakref
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params

from jaxrel.compiling.digest import digest_of
from jaxrel.external.answers import Answers, View

PATH_AXIS = "paths"

viewing = jax.make_user_context(View.MEAN)  # part of jit's cache key, so it reaches into a user's own jit

_alive: weakref.WeakValueDictionary[str, Answers] = weakref.WeakValueDictionary()
_numbers = itertools.count()

Host = Callable[[np.ndarray], np.ndarray]


def bridged(answers: Answers) -> Callable[[Array], Array]:
    """Return the solver as a differentiable JAX function of a vector."""

    @functools.cache
    def derivative(view: View, order: int) -> Callable[[Array], Array]:
        host = functools.partial(answers, view, order)

        @jax.custom_jvp
        def value(x: Array) -> Array:
            shape = answers.shape(view, order, len(x))
            return jax.lax.platform_dependent(
                x, cpu=functools.partial(_in_place, host, shape), default=functools.partial(by_copy, host, shape)
            )

        value.defjvp(lambda at, by: (value(*at), derivative(view, order + 1)(*at) @ by[0]))
        return value

    def ask(x: Array) -> Array:
        view = View.MEAN if answers.ledger.budget is None else viewing.value
        found = derivative(view, 0)(x)
        return found[jax.lax.axis_index(PATH_AXIS)] if view is View.PATHS else found

    ask.__name__ = name = f"external_{next(_numbers)}"  # which is how traced code shows it
    _alive[name] = answers
    return jax.jit(ask)


def _in_place(host: Host, shape: tuple[int, ...], x: Array) -> Array:
    """On a CPU, `pure_callback` waits for a thread of JAX's own, and so hangs where there is only one core."""

    def write(_: object, result: object, given: object) -> None:
        with np.errstate(over="ignore"):
            np.asarray(result)[...] = host(np.asarray(given))

    return buffer_callback(write, jax.ShapeDtypeStruct(shape, x.dtype), vmap_method="expand_dims")(x)


def by_copy(host: Host, shape: tuple[int, ...], x: Array) -> Array:
    """The numbers travel as bytes, which `pure_callback` cannot round to float32 as it would float64."""

    def answer(given: Array) -> np.ndarray:
        result = host(np.ascontiguousarray(given).view(x.dtype)[..., 0])
        return np.ascontiguousarray(result[..., None], x.dtype).view(np.uint8)

    sent, form = jax.lax.bitcast_convert_type(x, jnp.uint8), jax.ShapeDtypeStruct((*shape, x.dtype.itemsize), jnp.uint8)
    return jax.lax.bitcast_convert_type(jax.pure_callback(answer, form, sent, vmap_method="expand_dims"), x.dtype)


def digest_with_solvers(traced: ClosedJaxpr, label: str) -> str:
    """Return a digest of traced code, by which `solvers_behind` then finds the solvers that it calls."""
    names = sorted(set(_names_in(traced.jaxpr))) if _alive else []
    digest = digest_of(traced, label + "".join(names))
    for name in names:
        _alive[name].digests.add(digest)
    return digest


def solvers_behind(*digests: str) -> list[Answers]:
    """Each argument may join several digests."""
    joined = " ".join(digests)
    return [solver for solver in list(_alive.values()) if any(digest in joined for digest in tuple(solver.digests))]


def budgeted(solvers: list[Answers]) -> list[Answers]:
    return [solver for solver in solvers if solver.ledger.budget is not None]


def _names_in(code: Jaxpr) -> Iterator[str]:
    for step in code.eqns:
        if isinstance(name := step.params.get("name"), str) and name in _alive:
            yield name
        else:
            for nested in jaxprs_in_params(step.params):
                yield from _names_in(nested)
