"""A digest of traced code, which changes whenever the computation does."""

import hashlib
import weakref
from typing import Any

import jax
import numpy as np

_PLAIN = (type(None), bool, int, float, str, np.dtype)

_of_nested: Any = weakref.WeakKeyDictionary()  # JAX hands out the same code for each call of a compiled function


def digest_of(traced: Any, label: str = "") -> str:
    """Printing all of the code would take as long as tracing it, so only unusual steps are printed."""
    code, numbers = getattr(traced, "jaxpr", traced), dict[Any, int]()

    def named(variables: Any) -> list[Any]:
        return [_bytes(v.val) if hasattr(v, "val") else numbers.setdefault(v, len(numbers)) for v in variables]

    given = [*code.constvars, *code.invars]
    parts: list[Any] = [named(given), [(v.aval.shape, v.aval.dtype) for v in given]]
    for step in code.eqns:
        parts.append((step.primitive.name, named(step.invars), named(step.outvars), _settings(step)))
    digest = hashlib.sha256(repr((label, parts, named(code.outvars))).encode())
    for constant in getattr(traced, "consts", ()):
        digest.update(_bytes(constant))
    return digest.hexdigest()


def _settings(step: Any) -> Any:
    if step.primitive.name in ("jit", "pjit"):
        if (nested := step.params["jaxpr"]) not in _of_nested:
            _of_nested[nested] = digest_of(nested)
        return _of_nested[nested]
    values = jax.tree.leaves(step.params)
    if all(isinstance(value, _PLAIN) for value in values):
        return step.params
    # Printed code leaves out the arrays that a compiled function inside it has captured.
    return str(step), [digest_of(value) for value in values if hasattr(getattr(value, "jaxpr", value), "eqns")]


def is_key(constant: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)


def _bytes(constant: Any) -> bytes:
    array = np.asarray(jax.random.key_data(constant) if is_key(constant) else constant)
    return array.dtype.char.encode() + array.tobytes()
