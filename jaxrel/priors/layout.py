"""How named values lie in one flat array."""

import math
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike


class Form(NamedTuple):
    """Every value is held as floats. Users' functions see it as the `kind` that it has here."""

    shape: tuple[int, ...] = ()
    kind: type = float

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @classmethod
    def like(cls, shape: tuple[int, ...], dtype: np.dtype) -> "Form":
        return cls(shape, {"f": float, "i": int, "u": int, "b": bool}[dtype.kind])


Layout = tuple[tuple[str, Form], ...]


def size(layout: Layout) -> int:
    return sum(form.size for _, form in layout)


def within(layout: Layout, names: Container[str]) -> Layout:
    return tuple(entry for entry in layout if entry[0] in names)


def mask_of(layout: Layout, names: Container[str]) -> np.ndarray:
    """Mark the entries that belong to these names."""
    return np.array([name in names for name, form in layout for _ in range(form.size)], bool)


def flat_names(layout: Layout) -> list[str]:
    """Name every entry, those of a vector as `name[0]`, `name[1]` and so on."""
    return [name + str(list(index)) * bool(index) for name, form in layout for index in np.ndindex(form.shape)]


def split(layout: Layout, flat: Any) -> dict[str, Any]:
    """Name the parts of an array whose first axis runs over all entries."""
    parts, start = {}, 0
    for name, form in layout:
        parts[name] = (
            flat[start : start + form.size].reshape(form.shape + flat.shape[1:]) if form.shape else flat[start]
        )
        start += form.size
    return parts


def split_last(layout: Layout, flat: Any) -> dict[str, Any]:
    """Like `split`, but each value's own axes come last, as users expect."""
    parts = split(tuple((name, Form((form.size,))) for name, form in layout), flat)
    return {name: parts[name].T.reshape(flat.shape[:0:-1] + form.shape)[()] for name, form in layout}


def join(layout: Layout, parts: Mapping[str, Any]) -> Array:
    """Undo `split` for one particle."""
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(parts[name]) for name, _ in layout)])


def blank(layout: Layout) -> dict[str, Any]:
    return split(layout, np.zeros(size(layout)))


def by_name(layout: Layout, flat: ArrayLike) -> Mapping[str, Any]:
    """Return figures for users: read-only, in NumPy's float64."""
    values = np.array(flat, dtype=np.float64)
    values.flags.writeable = False
    return split_last(layout, values)


def samples_by_name(layout: Layout, flat: ArrayLike) -> Mapping[str, Any]:
    """Like `by_name`, for draws: a discrete one is an integer."""
    named = by_name(layout, flat)
    return {name: named[name].astype(form.kind, copy=False) for name, form in layout}
