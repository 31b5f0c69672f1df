"""The `p` that users' functions are given."""

from collections.abc import Mapping
from typing import Any

from jax import Array

from jaxrel.errors import JaxrelError, suggest
from jaxrel.priors.layout import Layout


class _UnknownParameterError(JaxrelError, AttributeError):
    """Also an AttributeError, so that `hasattr` and `getattr` with a default work on `p`."""


class Parameters:
    """The `p` that user functions receive: variables, state, constants and covariates by attribute."""

    def __init__(
        self, *parts: Mapping[str, Any], covariates: Mapping[str, Any] | None = None, layout: Layout = ()
    ) -> None:
        self._layout, self._kinds = layout, {name: form.kind for name, form in layout if form.kind is not float}
        self._covariates = dict(covariates or {})
        parts = (*parts, self._covariates)
        self._values = {name: value for part in reversed(parts) for name, value in part.items()}  # the first wins
        self._used: set[str] = set()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._values:
            error = _UnknownParameterError(f"p.{name} is not in the prior. {suggest(name, self._values)}")
            error.name = name
            raise error
        self._used.add(name)
        return self._values[name].astype(self._kinds[name]) if name in self._kinds else self._values[name]

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise JaxrelError(f"p[{name!r}] has no meaning. Take a value by its name, as in p.name.")
        return getattr(self, name)


def with_values(p: Parameters, changes: Mapping[str, Any], watched: bool = True) -> Parameters:
    """Return a copy with other values, whose use counts as this one's if it is `watched`."""
    copy = Parameters(changes, p._values, covariates=p._covariates, layout=p._layout)
    copy._used = p._used if watched else set()
    return copy


def values_in(p: Parameters) -> Mapping[str, Array]:
    return p._values


def covariates_in(p: Parameters) -> Mapping[str, Array]:
    return p._covariates


def used_in(p: Parameters) -> set[str]:
    return p._used
