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
from jaxrel.priors.layout import Form, Layout, mask_of, split, within
from jaxrel.priors.marginals import Marginal
from jaxrel.priors.nataf import Correlations, moments
from jaxrel.priors.prior import Prior, PriorMap
from jaxrel.priors.transform import Transform


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LearnedMap(PriorMap):
    tied: Layout = field(metadata={"static": True})  # the learned variables, and those correlated with them
    mixing: np.ndarray

    def scores(self, u: Any) -> dict[str, Any]:
        parts = u if isinstance(u, dict) else split(self.layout, u)
        blocks = [parts[name] if form.shape else parts[name][None] for name, form in self.tied]
        join = np.concatenate if all(isinstance(block, np.ndarray) for block in blocks) else jnp.concatenate
        return super().scores(u) | split(self.tied, self.mixing @ join(blocks))


class Rescaled(Marginal):
    """Another variable's family, with its normal score shifted and scaled. For a field, each entry has its own."""

    def __init__(self, inner: Transform, centre: Any, spread: Any) -> None:
        super().__init__(score_mean=np.round(centre, 3).tolist(), score_sd=np.round(spread, 3).tolist())
        self._name, self._transform = "Learned", Transform(_rescaled, (inner, np.asarray(centre), np.asarray(spread)))
        self._form, self._is_plain = Form(np.shape(centre)), not np.ndim(centre)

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
        mask = mask_of(old.layout, dict(tied))
        rows = np.vstack([loadings[name] for name, _ in tied])
        mixing = (rows @ (np.eye(old.dimension) + basis.T @ (root - np.eye(len(root))) @ basis))[:, mask]
        spread = np.linalg.norm(mixing, axis=1)
        centres, spreads = split(tied, rows @ basis.T @ centre), split(tied, spread)
        shapes = dict(old.layout) | dict(within(old.shown, dict(tied).keys() - {link.name for link in old.links}))
        centres, spreads = ({k: v.reshape(shapes[k].shape) for k, v in part.items()} for part in (centres, spreads))
        changed = {name: Rescaled(base.variables[name]._transform, centres[name], spreads[name]) for name in centres}
        for name in changed.keys() & {*old.discrete, *(link.name for link in old.links)}:
            changed[name]._is_plain = False  # it is no map to the values themselves
        self._entries, self._variables = base._entries | changed, base._variables | changed
        self._correlation = base._correlation
        kept = {item.name: getattr(old, item.name) for item in fields(PriorMap)}
        kept["transforms"] = tuple(variable._transform for variable in self._variables.values())
        self._map = LearnedMap(**kept, tied=tied, mixing=mixing / spread[:, None])

    @property
    def correlation(self) -> Correlations:
        """The correlations of the single variables; for the learned ones, those of their normal scores."""
        loadings = _loadings(self)
        names = [name for name, form in self._map.tied if not form.shape]  # type: ignore[attr-defined]
        found = {(a, b): float(loadings[a][0] @ loadings[b][0]) for i, a in enumerate(names) for b in names[i + 1 :]}
        return {pair: value for pair, value in self._correlation.items() if pair[0] not in names} | found

    def replace(self, /, **changes: Any) -> Prior:
        for name in changes:
            if isinstance(self._variables.get(name), Rescaled):
                raise JaxrelError(f"{name} was learned from other assets. Change it first, and then learn again.")
        base = self._base.replace(**changes)
        return LearnedPrior(base, *self._law)

    def _own_moments(self, name: str) -> np.ndarray | None:
        variable = self._variables.get(name)
        if variable is self._base._variables.get(name):
            return super()._own_moments(name)
        plain = name not in (*self._map.discrete, *(link.name for link in self._map.links))
        return np.array(moments(variable)) if plain and isinstance(variable, Rescaled) else None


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
