"""Inference as a pure JAX function."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.compiling.kernel import kernel
from jaxrel.drivers import device_driver
from jaxrel.errors import JaxrelError, announce, suggest, whole
from jaxrel.inference.arrays import checked_columns, checked_rows, made_at, slots_of, with_slots
from jaxrel.inference.choice import choose_backend, settle
from jaxrel.inference.fisher import Constants, check_continuous, slopes, undifferentiated, with_constants
from jaxrel.model.declared import lowered
from jaxrel.model.likelihood import shown_values
from jaxrel.model.model import Model, bind_likelihood
from jaxrel.model.solvers import refuse_surrogates
from jaxrel.posterior.backend import Backend, Estimate
from jaxrel.posterior.running import run_backend
from jaxrel.posterior.traced import TracedProblem
from jaxrel.priors.layout import size, split_last
from jaxrel.sampling.weights import weights_of
from jaxrel.status import FATAL, status_of
from jaxrel.tables.limits import check_particles

Columns = dict[str, Array]


class Result(NamedTuple):
    """A posterior as a pytree. A field has a row for each of its samples."""

    mean: dict[str, Array]
    sd: dict[str, Array]
    samples: dict[str, Array]
    weights: Array
    log_evidence: Array  # NaN from a back end that has none
    status: Array  # 0 where nothing is in doubt; see `Status`


def as_function(
    model: Model,
    *,
    backend: str | Backend = "auto",
    particles: int | None = None,
    repairs: int = 2,
    steps: int | None = None,
) -> Callable[..., Result]:
    """Return `run(key, data, constants=None)`, which is `fit` as a pure function for `jit`, `vmap` and `grad`.

    `data` is a dict of arrays by column, with NaN for "not measured", which also pads. `constants` overrides the
    model's, and the log evidence has a gradient with respect to them. It works in the caller's precision.
    Nothing in the data can raise an error there, so look at the result's `status`.

    Args:
        repairs: The most repairs that one record holds.
        steps: The most steps of a process in one record. It is needed only by a back end that samples whole paths,
            and only if the process has a `max_step`.
    """
    if not isinstance(model, Model):
        raise JaxrelError(f"as_function: the model is a {type(model).__name__}. Give a Model, or a study's .model.")
    choose_backend(backend)
    if particles is not None:
        check_particles(particles := whole(particles, "particles", 20), size(lowered(model).scope.shown))
    room = None if steps is None else whole(steps, "as_function: steps", 1)
    trace = functools.partial(_trace, model, backend, particles, whole(repairs, "as_function: repairs", 1), room)
    likelihood, notes = bind_likelihood(model)
    refuse_surrogates("as_function", likelihood)
    announce(notes)

    @jax.custom_jvp
    def infer(key: Array, columns: Columns, constants: Constants) -> Result:
        return trace(key, columns, constants)[0]

    @functools.partial(infer.defjvp, symbolic_zeros=True)
    def differentiate(given: tuple[Array, Columns, Constants], tangents: tuple[object, ...]) -> tuple[Result, Result]:
        of_columns, of_constants = (_moving(part) for part in tangents[1:])
        if of_columns:
            raise JaxrelError(
                "as_function: there is no gradient with respect to the data. Make that number a constant."
            )
        check_continuous(model, of_constants)
        key, (columns, constants) = given[0], undifferentiated(given[1:])
        result, estimate, problem = trace(key, columns, constants)
        with device_driver():
            found = slopes(problem, estimate, {name: constants[name] for name in of_constants})
        spoilt = jnp.where(result.status & FATAL.value, jnp.nan, 1)
        change = sum(jnp.sum(spoilt * found[name] * tangent) for name, tangent in of_constants.items())
        # The samples have no derivative, and a 0 would pass for one.
        unknown = jnp.nan * sum(map(jnp.sum, of_constants.values()))
        others = jax.tree.map(lambda part: jnp.broadcast_to(unknown, part.shape), result[:4])
        return result, Result(*others, jnp.asarray(change), np.zeros((), jax.dtypes.float0))  # type: ignore[call-arg]

    compiled = kernel()(lambda *given: infer(*given))

    def run(key: Array, data: Mapping[str, ArrayLike], constants: Mapping[str, ArrayLike] | None = None) -> Result:
        return compiled(_checked_key(key), checked_columns(model, data), _checked_constants(model, constants or {}))

    return run


def _trace(
    model: Model,
    backend: str | Backend,
    particles: int | None,
    repairs: int,
    room: int | None,
    key: Array,
    columns: Columns,
    constants: Constants,
) -> tuple[Result, Estimate, TracedProblem]:
    repairs *= any(name in columns for name in model.repairs)
    likelihood = with_slots(bind_likelihood(model)[0], model, slots_of(model, repairs))
    method, count = settle(backend, particles, likelihood, model.read(None))
    with device_driver():
        readings, repair_times, status = checked_rows(model, columns, repairs)
        likelihood = made_at(with_constants(likelihood, constants), repair_times)
        words = jax.random.bits(key, (2,), jnp.uint32)
        problem = TracedProblem(model, readings, count, 0, likelihood, samples=count, key=words, room=room)
        estimate = run_backend(method, problem, None)
        weights = weights_of(estimate.log_weights, estimate.u.shape[1])
        values = shown_values(likelihood, estimate.u, estimate.process_state, readings.times[-1])
        mean = jnp.where(weights > 0, values, 0) @ weights
        sd = jnp.sqrt(jnp.where(weights > 0, values - mean[:, None], 0) ** 2 @ weights)
        status = jnp.where(status == 0, status_of(estimate.warnings), status)
    # What follows from a failure is no news.
    status = jnp.where(status & FATAL.value, status & -status, status).astype(jnp.int32)
    named = [split_last(lowered(model).scope.shown, flat) for flat in (mean, sd, values)]
    numbers = *named, weights, jnp.nan if estimate.log_evidence is None else estimate.log_evidence
    numbers = jax.tree.map(lambda part: jnp.where(status & FATAL.value, jnp.nan, part).astype(float), numbers)
    return Result(*numbers, status), estimate, problem  # type: ignore[call-arg]


def _moving(tangents: object) -> Constants:
    assert isinstance(tangents, dict)
    return {name: part for name, part in tangents.items() if not isinstance(part, jax.custom_derivatives.SymbolicZero)}


def _checked_key(key: object) -> Array:
    if isinstance(key, Array | np.ndarray):
        typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        if key.shape == () if typed else (key.dtype, key.shape) == (np.uint32, (2,)):
            return jnp.asarray(key)
    raise JaxrelError(
        "as_function: the first argument must be one key, such as jax.random.key(0). For many, use jax.vmap."
    )


def _checked_constants(model: Model, constants: Mapping[str, ArrayLike]) -> Constants:
    known = model.prior.constants
    for name, value in constants.items():
        if name not in known:
            raise JaxrelError(f"as_function: the model has no constant {name!r}. {suggest(name, known)}")
        if jnp.shape(jnp.asarray(value)) != np.shape(known[name]):
            raise JaxrelError(
                f"as_function: the constant {name!r} has the shape {np.shape(value)}. Keep the model's, "
                f"{np.shape(known[name])}. For many values, use jax.vmap."
            )
    return {name: jnp.asarray(value, float) for name, value in constants.items()}
