"""The joint prior: named variables, constants and correlations."""

import copy
import keyword
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from types import MappingProxyType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.compiling.kernel import kernel
from jaxrel.display import as_html, as_text, pd
from jaxrel.errors import JaxrelError, suggest, whole
from jaxrel.priors.field import Field
from jaxrel.priors.from_numpyro import NumPyroMarginal, is_numpyro
from jaxrel.priors.marginals import Marginal
from jaxrel.priors.nataf import Correlations, checked_correlations, correlation_factor, moments
from jaxrel.priors.transform import Transform
from jaxrel.runtime import Runtime, key_stream, standard_normals

Layout = tuple[tuple[str, int | None], ...]  # each variable's name, and its length if it is a field


def split(layout: Layout, flat: Any) -> dict[str, Any]:
    """Name the parts of an array whose first axis runs over all variables."""
    parts, start = {}, 0
    for name, length in layout:
        parts[name] = flat[start] if length is None else flat[start : start + length]
        start += length or 1
    return parts


def join(layout: Layout, parts: Mapping[str, Any]) -> Array:
    """Undo `split` for one particle."""
    return jnp.concatenate([jnp.zeros(0), *(jnp.atleast_1d(parts[name]) for name, _ in layout)])


def by_name(layout: Layout, flat: Any) -> Mapping[str, Any]:
    """Like `split`, for users: read-only NumPy float64, with a field's entries on the last axis."""
    values = np.array(flat, dtype=np.float64)
    values.flags.writeable = False
    return {name: part.T for name, part in split(layout, values).items()}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PriorMap:
    """A prior for compiled code. Its numbers are arguments, so changing one compiles nothing."""

    layout: Layout = field(metadata={"static": True})
    correlated: tuple[str, ...] = field(metadata={"static": True})
    transforms: tuple[Transform, ...]
    factor: np.ndarray
    field_roots: dict[str, np.ndarray]
    constants: dict[str, np.ndarray]

    @property
    def dimension(self) -> int:
        return sum(length or 1 for _, length in self.layout)

    @classmethod
    def extending(cls, base: "PriorMap", **more: Any) -> Self:
        """Return a subclass's map of the same variables, with its further fields."""
        return cls(*(getattr(base, item.name) for item in fields(PriorMap)), **more)

    def scores(self, u: Any) -> dict[str, Any]:
        """Return the correlated standard normal behind each variable. `u` may be split by name already."""
        scores = {name: u[name] for name, _ in self.layout} if isinstance(u, dict) else split(self.layout, u)
        independent = [scores[name] for name in self.correlated]
        for row, name in enumerate(self.correlated):
            scores[name] = sum(self.factor[row, column] * independent[column] for column in range(row + 1))
        for name, root in self.field_roots.items():
            scores[name] = root @ scores[name]
        return scores

    def variables(self, u: Any) -> dict[str, Array]:
        """Map one point of standard normal space to the variables."""
        return {name: to(z) for (name, z), to in zip(self.scores(u).items(), self.transforms, strict=True)}

    def of_particles(self, u: ArrayLike) -> dict[str, Array]:
        """Map each column of `u`. The particles lie along the last axis of every variable."""
        return jax.vmap(self.variables, in_axes=1, out_axes=-1, axis_size=jnp.shape(u)[1])(u)

    def at(self, variables: dict[str, Array], t: Array) -> dict[str, Array]:
        """Return the variables' values at a time. Only those of a random path change."""
        return variables


@kernel()
def to_values(prior: PriorMap, u: Array) -> Array:
    """Map particles to variables. Both have one row an unknown and one column a particle."""
    return jax.vmap(lambda point: join(prior.layout, prior.variables(point)), in_axes=1, out_axes=1)(u)


class Prior:
    """What is known before any reading: random variables, constants and correlations.

    Each keyword is a distribution (jaxrel's or NumPyro's), a `Field`, or a number or array,
    which is a constant. `correlation` maps pairs of names to the correlation of the variables
    themselves; pairs left out are independent.
    """

    def __init__(self, /, *, correlation: Correlations | None = None, **entries: Any) -> None:
        self._entries = {name: _checked_entry(name, entry) for name, entry in entries.items()}
        self._variables = {k: v for k, v in self._entries.items() if isinstance(v, Marginal | Field)}
        self._correlation = checked_correlations({} if correlation is None else correlation, self._entries)
        paired = {name for pair in self._correlation for name in pair}
        correlated = {name: entry for name, entry in self._entries.items() if name in paired}
        self._map = PriorMap(
            layout=tuple((k, len(v) if isinstance(v, Field) else None) for k, v in self._variables.items()),
            correlated=tuple(correlated),
            transforms=tuple(variable._transform for variable in self._variables.values()),
            factor=correlation_factor(correlated, self._correlation),
            field_roots={k: v._root for k, v in self._variables.items() if isinstance(v, Field)},
            constants={k: v for k, v in self._entries.items() if k not in self._variables},
        )

    @property
    def variables(self) -> Mapping[str, Marginal | Field]:
        return MappingProxyType(self._variables)

    @property
    def constants(self) -> Mapping[str, Any]:
        """The entries that are numbers or arrays. The others are in `variables`."""
        return {name: value[()] for name, value in self._map.constants.items()}

    @property
    def correlation(self) -> Correlations:
        return MappingProxyType(self._correlation)

    @property
    def mean(self) -> Mapping[str, Any]:
        """Each variable's mean, after any truncation."""
        return self._moment(0)

    @property
    def sd(self) -> Mapping[str, Any]:
        """Each variable's standard deviation, after any truncation."""
        return self._moment(1)

    def sample(self, count: int, *, seed: int = 0) -> Mapping[str, np.ndarray]:
        """Draw `count` independent sets of the variables."""
        key = next(key_stream(whole(seed, "seed", 0), "prior"))
        with Runtime().active():
            u = standard_normals(key, self._map.dimension, whole(count, "count", 1))
            return by_name(self._map.layout, to_values(self._map, u))

    def replace(self, /, **changes: Any) -> "Prior":
        """Return a copy with some entries changed. A variable made constant loses its correlations."""
        for name in changes:
            if name not in self._entries:
                raise JaxrelError(f"The prior has no {name!r} to replace. {suggest(name, self._entries)}")
        entries = self._entries | {name: _checked_entry(name, entry) for name, entry in changes.items()}
        kept = {
            pair: value
            for pair, value in self._correlation.items()
            if all(isinstance(entries[name], Marginal) for name in pair)
        }
        return Prior(correlation=kept, **entries)

    def to_dataframe(self) -> "pd.DataFrame":
        """Return each variable and constant, with its mean and sd."""
        mean, sd = self.mean, self.sd
        rows = {k: (repr(v), np.mean(mean[k]), np.mean(sd[k])) for k, v in self._variables.items()}
        for name, value in self.constants.items():
            rows[name] = (f"{value.size} constants", np.nan, np.nan) if value.ndim else ("constant", value, np.nan)
        return pd.DataFrame(rows.values(), pd.Index(rows, name="name"), ["distribution", "mean", "sd"])

    def _repr_html_(self) -> str:
        return as_html("Prior", prior_tables(self))

    def __str__(self) -> str:
        return as_text("Prior", prior_tables(self))

    def __repr__(self) -> str:
        entries = {**self._variables, **{name: value.tolist() for name, value in self._map.constants.items()}}
        if self._correlation:
            entries["correlation"] = self._correlation
        return f"Prior({', '.join(f'{name}={entry!r}' for name, entry in entries.items())})"

    def _moment(self, order: int) -> Mapping[str, Any]:
        flat: list[float] = []
        for variable in self._variables.values():
            marginal, count = (variable.marginal, len(variable)) if isinstance(variable, Field) else (variable, 1)
            flat += [moments(marginal)[order]] * count
        return by_name(self._map.layout, flat)


def map_of(prior: Prior) -> PriorMap:
    return prior._map


def with_map(prior: Prior, mapped: PriorMap) -> Prior:
    """Return the same variables, with a map that gives more than those."""
    other = copy.copy(prior)
    other._map = mapped
    return other


def require_variable(prior: Prior) -> None:
    """Only a process can do without."""
    if not prior.variables:
        raise JaxrelError("Prior: there is no random variable. Add one, such as x=Normal(mean=0, sd=1).")


def prior_tables(prior: Prior) -> list["pd.DataFrame"]:
    pairs = pd.Index([" and ".join(pair) for pair in prior.correlation], name="pair")
    return [prior.to_dataframe(), pd.DataFrame({"correlation": list(prior.correlation.values())}, pairs)]


def _checked_entry(name: str, entry: Any) -> Any:
    if not name.isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
        raise JaxrelError(f"Prior: a model could not read {name!r} as p.{name}. Choose a plain name.")
    if isinstance(entry, Marginal | Field):
        return entry
    if isinstance(entry, jax.core.Tracer):
        raise JaxrelError(
            f"Prior: {name} is traced by jit, vmap or grad, and a model holds plain numbers. "
            "Use rel.as_function(model), and give it that value in constants=."
        )
    if is_numpyro(entry):
        return NumPyroMarginal(entry, f"Prior: {name}")
    try:
        constant = np.array(np.nan if isinstance(entry, str) else entry, dtype=float)
    except (TypeError, ValueError):
        constant = np.array(np.nan)
    if np.isnan(constant).any():
        raise JaxrelError(f"Prior: {name} is {entry!r}. Give a number, or a distribution such as Normal(mean=0, sd=1).")
    constant.flags.writeable = False
    return constant
