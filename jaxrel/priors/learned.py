"""A prior whose normal scores follow a law that was learned from other assets.

Each variable keeps its family and its bounds. A variable that was not learned keeps its law given those that were.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import JaxrelError
from jaxrel.priors.marginals import Marginal
from jaxrel.priors.nataf import Correlations, moments
from jaxrel.priors.prior import Layout, Prior, PriorMap, by_name, split
from jaxrel.priors.transform import Transform


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LearnedMap(PriorMap):
    tied: Layout = field(metadata={"static": True})  # the learned variables, and those correlated with them
    mixing: np.ndarray

    def scores(self, u: Any) -> dict[str, Any]:
        parts = u if isinstance(u, dict) else split(self.layout, u)
        blocks = [parts[name] if length else parts[name][None] for name, length in self.tied]
        join = np.concatenate if all(isinstance(block, np.ndarray) for block in blocks) else jnp.concatenate
        return super().scores(u) | split(self.tied, self.mixing @ join(blocks))


class Rescaled(Marginal):
    """Another variable's family, with its normal score shifted and scaled. For a field, each entry has its own."""

    def __init__(self, inner: Transform, centre: Any, spread: Any) -> None:
        super().__init__(score_mean=np.round(centre, 3).tolist(), score_sd=np.round(spread, 3).tolist())
        self._name, self._transform = "Learned", Transform(_rescaled, (inner, np.asarray(centre), np.asarray(spread)))

    def _stated_moments(self) -> dict[str, float]:
        return {}  # none can be set, so `sensitivity` gives no derivative for them


def _rescaled(numbers: Any, z: Array) -> Array:
    inner, centre, spread = numbers
    return inner(centre + spread * z)


def coordinates(prior: Prior, names: Iterable[str]) -> np.ndarray:
    """Return orthonormal rows that turn `u` into coordinates on which these variables, and nothing else, depend."""
    loadings, wanted = _loadings(prior), set(names)
    left, _, right = np.linalg.svd(np.vstack([loadings[n] for n in loadings if n in wanted]), full_matrices=False)
    return left @ right  # of all such rows, the nearest to the variables' own scores


class LearnedPrior(Prior):
    """The prior `base`, with `coordinates(base, names)` normal with the mean `centre` and the Cholesky `root`."""

    def __init__(self, base: Prior, names: tuple[str, ...], centre: np.ndarray, root: np.ndarray) -> None:
        self._base, self._law = base, (names, centre, root)
        basis, loadings, old = coordinates(base, names), _loadings(base), base._map
        tied = _tied(old, loadings, names)
        mask = np.concatenate([np.full(length or 1, name in dict(tied)) for name, length in old.layout])
        rows = np.vstack([loadings[name] for name, _ in tied])
        mixing = (rows @ (np.eye(old.dimension) + basis.T @ (root - np.eye(len(root))) @ basis))[:, mask]
        spread = np.linalg.norm(mixing, axis=1)
        centres, spreads = split(tied, rows @ basis.T @ centre), split(tied, spread)
        changed = {name: Rescaled(base.variables[name]._transform, centres[name], spreads[name]) for name in centres}
        self._entries, self._variables = base._entries | changed, base._variables | changed
        self._correlation = base._correlation
        kept = {item.name: getattr(old, item.name) for item in fields(PriorMap)}
        kept["transforms"] = tuple(variable._transform for variable in self._variables.values())
        self._map = LearnedMap(**kept, tied=tied, mixing=mixing / spread[:, None])

    @property
    def correlation(self) -> Correlations:
        """The correlations of the single variables; for the learned ones, those of their normal scores."""
        loadings = _loadings(self)
        names = [name for name, length in self._map.tied if length is None]  # type: ignore[attr-defined]
        found = {(a, b): float(loadings[a][0] @ loadings[b][0]) for i, a in enumerate(names) for b in names[i + 1 :]}
        return {pair: value for pair, value in self._correlation.items() if pair[0] not in names} | found

    def replace(self, /, **changes: Any) -> Prior:
        for name in changes:
            if isinstance(self._variables.get(name), Rescaled):
                raise JaxrelError(f"{name} was learned from other assets. Change it first, and then learn again.")
        base = self._base.replace(**changes)
        return LearnedPrior(base, *self._law)

    def __repr__(self) -> str:
        entries = {**self._variables, **{name: value.tolist() for name, value in self._map.constants.items()}}
        return f"Prior({', '.join(f'{name}={entry!r}' for name, entry in entries.items())})"

    def _moment(self, order: int) -> Mapping[str, Any]:
        flat, old = list[float](), self._base._moment(order)
        for name, variable in self._variables.items():
            if variable is self._base._variables[name]:
                flat += np.atleast_1d(old[name]).tolist()
            else:
                inner, centres, spreads = variable._transform.numbers
                entries = zip(np.atleast_1d(centres), np.atleast_1d(spreads), strict=True)
                flat += [moments(Rescaled(_entry(inner, i), *entry))[order] for i, entry in enumerate(entries)]
        return by_name(self._map.layout, flat)


def _entry(transform: Transform, index: int) -> Transform:
    """Return the map of one entry of a field, which differs from the others' only if it was learned before."""
    if transform.family is not _rescaled:
        return transform
    inner, centres, spreads = transform.numbers
    return Transform(_rescaled, (_entry(inner, index), np.ravel(centres)[index], np.ravel(spreads)[index]))


def _loadings(prior: Prior) -> dict[str, np.ndarray]:
    """Return the rows that give each variable's scores from `u`."""
    return {name: np.atleast_2d(rows) for name, rows in prior._map.scores(np.eye(prior._map.dimension)).items()}


def _tied(prior: PriorMap, loadings: Mapping[str, np.ndarray], names: Iterable[str]) -> Layout:
    uses = {name: (np.abs(rows) > 1e-14).any(axis=0) for name, rows in loadings.items()}
    tied = {*names, *dict(getattr(prior, "tied", ()))}
    for _ in uses:
        reached = np.any([uses[name] for name in tied], axis=0)
        tied |= {name for name, used in uses.items() if (used & reached).any()}
    return tuple(entry for entry in prior.layout if entry[0] in tied)
