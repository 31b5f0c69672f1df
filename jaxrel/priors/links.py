"""Entries that are functions of earlier ones: variables whose distribution depends on them, and derived values.

A dependent variable has standard normals of its own, which its conditional distribution maps (Rosenblatt 1952). So a
hierarchy is always in its non-centred form, and no sampler need know of it.
"""

import math
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.trial import explained
from jaxrel.errors import JaxrelError
from jaxrel.external.answers import View
from jaxrel.external.bridge import digest_with_solvers, viewing
from jaxrel.priors.field import Field
from jaxrel.priors.layout import Form, Layout, blank
from jaxrel.priors.loads import Varying
from jaxrel.priors.marginals import Marginal
from jaxrel.priors.numpyro_marginal import is_numpyro
from jaxrel.priors.parameters import Parameters, used_in
from jaxrel.priors.transform import Transform
from jaxrel.runtime import Runtime

Values = dict[str, Any]


@dataclass(frozen=True)
class Link:
    """One such entry, for compiled code, which knows it by its digest."""

    name: str
    parents: frozenset[str]
    unknowns: tuple[int, ...] | None  # the shape of its own standard normals; a derived entry has none
    digest: str
    value: Callable[[Values, Array | None], Array] = field(compare=False)


def with_links(links: Iterable[Link], values: Values, constants: Mapping[str, Any]) -> Values:
    """Work out these entries in turn. `values` holds each dependent variable's standard normals in its place."""
    values = dict(values)
    for link in links:
        parents = {name: values[name] if name in values else constants[name] for name in link.parents}
        own = None if link.unknowns is None else values[link.name]
        values[link.name] = link.value(*jax.tree.map(lambda part: jnp.asarray(part, float), (parents, own)))
    return values


def _unchanged(_: tuple[()], z: Array) -> Array:
    return z


class Dependent:
    """An entry of a prior that is a function of earlier ones."""

    _function: Callable[[Parameters], Any]
    _transform = Transform(_unchanged, ())

    def __init__(
        self,
        name: str,
        function: Callable[[Parameters], Any],
        earlier: Layout,
        constants: Values,
        names: Container[str],
    ) -> None:
        function = self._function = function._function if isinstance(function, Dependent) else function
        found: dict[str, Any] = {}

        def outline(values: Values) -> None:
            p = Parameters(values, layout=earlier)
            try:
                found["entry"] = _mapped(function(p))
            except AttributeError as error:
                if (wanted := getattr(error, "name", None) or "") in names and wanted not in values:
                    raise JaxrelError(f"it reads p.{wanted}, which is not an earlier entry. Reorder them.") from error
                raise
            found["parents"] = frozenset(used_in(p))

        @jax.jit  # which also keeps the function as it is now, whatever becomes of the globals that it reads
        def value(values: Values, z: Array | None) -> Array:
            return jnp.asarray(_mapped(function(Parameters(values, layout=earlier)))[0](z), float)

        with Runtime().active(), viewing(View.MEAN), explained(f"Prior: {name}", "a JAX function of `p` alone"):
            jax.eval_shape(outline, given := blank(earlier) | constants)
            (_, self._form, unknowns, self._kind), parents = found["entry"], found["parents"]
            example = {key: jnp.asarray(given[key], float) for key in parents}
            traced = jax.make_jaxpr(value)(example, None if unknowns is None else jnp.zeros(unknowns))
        self.link = Link(name, parents, unknowns, digest_with_solvers(traced, str(sorted(parents))), value)

    def __call__(self, p: Parameters) -> Any:
        return self._function(p)

    def __repr__(self) -> str:
        parents = ", ".join(sorted(self.link.parents))
        return f"{self._kind}({'given ' * bool(parents)}{parents})"


def renaming(entry: Dependent, names: Mapping[str, str]) -> Callable[[Parameters], Any]:
    """Return the same function of parents that go by other names."""

    def renamed(p: Parameters) -> Any:
        parents = {parent: p[names.get(parent, parent)] for parent in entry.link.parents}
        return entry(Parameters(parents))

    return renamed


def _mapped(entry: Any) -> tuple[Callable[[Any], Array], Form, tuple[int, ...] | None, str]:
    """Return the map from the standard normals of what a function gave, its form, their shape, and its name."""
    if isinstance(entry, Varying):
        raise JaxrelError(
            "it returns a load that changes with time, which cannot depend on other entries. Give the load fixed "
            "numbers, and derive the uncertain one from it, as in lambda p: p.centre + p.spread * p.load."
        )
    if isinstance(entry, Marginal | Field):
        form = entry._form
        mixing = entry._root if isinstance(entry, Field) else None

        def to_value(z: Array) -> Array:
            return entry._transform(z.reshape(form.shape) if mixing is None else mixing @ z)

        return to_value, form, form.shape and (form.size,), type(entry).__name__
    if is_numpyro(entry):
        from jaxrel.priors.numpyro_maps import map_of_distribution

        quantile, shape = map_of_distribution(entry)
        form, name = Form(entry.shape(), int if entry.is_discrete else float), f"numpyro.{type(entry).__name__}"
        return lambda z: quantile(z.reshape(shape)), form, shape and (math.prod(shape),), name
    if entry is None or isinstance(entry, str | Mapping) or np.dtype((value := jnp.asarray(entry)).dtype).kind == "c":
        raise JaxrelError(f"it returns a {type(entry).__name__}. Return a distribution, a real number or an array.")
    if not value.size:
        raise JaxrelError("it returns an empty array. Return at least one number.")
    return lambda _: value, Form.like(value.shape, np.dtype(value.dtype)), None, "Derived"
