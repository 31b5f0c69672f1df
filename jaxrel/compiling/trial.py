"""Explaining why a user's function could not be traced."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax

from jaxrel.compiling.solvers import failures_as_nan
from jaxrel.errors import JaxrelError

_LIBRARIES = {"jax", "jaxlib", "jaxrel", "numpy", "scipy", "numpyro", "contextlib", "runpy"}
_ADVICE = (
    (
        jax.errors.TracerBoolConversionError,
        "it uses `if`, `while`, `min`, `max`, `and` or `or` on a traced value. "
        "Use jnp.where, jnp.minimum, jnp.maximum, & or |.",
    ),
    (
        jax.errors.TracerArrayConversionError,
        "it passes a traced value to NumPy or SciPy. Use jax.numpy or jax.scipy, and jnp.asarray(table)[index].",
    ),
    (
        (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError),
        "it needs a traced value as a plain number, as `math`, `float`, `int`, `range` and lists do. "
        "Use jax.numpy in their place.",
    ),
)


@contextmanager
def explained(place: str, needed: str = "a JAX function of one parameter set and one time") -> Iterator[None]:
    try:
        with failures_as_nan():
            yield
    except Exception as error:
        raise JaxrelError(f"{place}{user_line(error)}: {_explain(error, needed)}") from error


def user_line(error: BaseException) -> str:
    """Return the last line of the user's own code that the error passed through, as " (file, line n)"."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            return f" ({Path(frame.f_code.co_filename).name}, line {line})"
    return ""


def _explain(error: Exception, needed: str) -> str:
    if isinstance(error, JaxrelError):
        return str(error)
    for kind, advice in _ADVICE:
        if isinstance(error, kind):
            return advice
    first_line = str(error).partition("\n")[0].rstrip(".")
    return f"{type(error).__name__}: {first_line}. It must be {needed}."
