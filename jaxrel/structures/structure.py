"""The user's description of a whole structure."""

import copy
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

from jaxrel.errors import JaxrelError
from jaxrel.model.model import Model, bind_likelihood
from jaxrel.model.program_table import table_behind
from jaxrel.model.solvers import refuse_surrogates
from jaxrel.priors.prior import map_of
from jaxrel.priors.unknown import require_known
from jaxrel.structures.listing import Listing, read_listing
from jaxrel.structures.sharing import checked_sharing
from jaxrel.structures.systems import AtLeast, Collapse


class Structure:
    """Many components with common causes. `fit` takes it in place of a model.

    Args:
        model: That of one component.
        by: The column of the readings that names the component.
        components: A DataFrame or a dict of columns: `by`, any constants that differ, and any groups. By default the
            components are those of the readings, in which a column named like a constant sets it too.
        shared: The variables that have one value for all components.
        correlation: By variable, that between the normal scores of any two components.
        systems: Named `AtLeast` or `Collapse` systems, which a study reports.
    """

    def __init__(
        self,
        model: Model,
        *,
        by: str,
        components: object = None,
        shared: Sequence[str] = (),
        correlation: Mapping[str, float] | None = None,
        systems: Mapping[str, AtLeast | Collapse] | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise JaxrelError(f"Structure: the model is a {type(model).__name__}. Give the Model of one component.")
        require_known(model.prior, "A structure")
        if model.process is not None or table_behind(model.observe):
            raise JaxrelError(
                "Structure: a component cannot have a process, or come from a NumPyro program. Write its growth as a "
                "function of fixed unknowns, or use fit_fleet if the components share nothing."
            )
        refuse_surrogates("A Structure", bind_likelihood(model)[0], cure="Use fit_fleet")
        if not isinstance(by, str):
            raise JaxrelError(f"Structure: by is {by!r}. Give the name of the column that tells the components apart.")
        self.model, self.by, self.systems = model, by, _checked_systems(systems, model)
        self._correlation = checked_sharing(model.prior, shared, {} if correlation is None else correlation)
        self._listing = None if components is None else read_listing(model, components, by)
        for name, repair in model.repairs.items():
            for variable in set(repair.redraw) & set(self.shared):
                raise JaxrelError(
                    f"Structure: the repair {name!r} of one component redraws {variable}, which all share. "
                    "Leave it out of the repair."
                )

    @property
    def shared(self) -> tuple[str, ...]:
        return tuple(name for name, rho in self._correlation.items() if rho == 1)

    @property
    def correlation(self) -> Mapping[str, float]:
        return MappingProxyType({name: rho for name, rho in self._correlation.items() if rho < 1})

    def replace(self, /, **changes: Any) -> "Structure":
        """Return a copy with some of the prior's entries changed, as `Model.replace` does."""
        other = copy.copy(self)
        other.model = self.model.replace(**changes)
        kept = {name: rho for name, rho in self._correlation.items() if name in other.model.prior.variables}
        other._correlation = checked_sharing(other.model.prior, (), kept)
        for name in changes.keys() & (self._listing.constants if self._listing else {}):
            raise JaxrelError(f"Each component has its own {name}. Change it in the table of the components.")
        return other

    def __repr__(self) -> str:
        count = "" if self._listing is None else f"{len(self._listing.names):,} components "
        return f"Structure({count}by {self.by!r}, shared={list(self.shared)}, correlation={dict(self.correlation)})"


def with_model(structure: Structure, model: Model) -> Structure:
    """Return it with a model that reads tables differently, and is otherwise the same."""
    other = copy.copy(structure)
    other.model = model
    return other


def correlations_of(structure: Structure) -> Mapping[str, float]:
    """Return those between components, with 1 for a shared variable."""
    return structure._correlation


def listing_of(structure: Structure) -> Listing | None:
    return structure._listing


def common_entries(structure: Structure, differing: Sequence[str]) -> list[str]:
    """Return the variables and derived entries that are the same in all components, if these constants differ."""
    prior = map_of(structure.model.prior)
    own = {*differing, *dict(prior.layout).keys() - set(structure.shared)}
    return [name for name, _ in prior.shown if own.isdisjoint(prior.behind([name]))]


def _checked_systems(given: object, model: Model) -> Mapping[str, AtLeast | Collapse]:
    if not isinstance(given := given or {}, Mapping) or not all(
        isinstance(s, AtLeast | Collapse) for s in given.values()
    ):
        raise JaxrelError("Structure: systems must be a dict by name. Write systems={'any': AtLeast(1, 'leak')}.")
    for name in given.keys() & model.limit_states.keys():
        raise JaxrelError(f"Structure: {name!r} names both a system and a limit state. Rename one.")
    return MappingProxyType(dict(given))
