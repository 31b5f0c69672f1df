"""A trial run of a repair, so that a mistake is explained before any sampling starts."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrel.errors import JaxrelError, suggest
from jaxrel.model.declared import Declared, lowered
from jaxrel.model.linearity import sources
from jaxrel.model.load_uses import refuse_in_repair
from jaxrel.model.process import hooks_of
from jaxrel.model.repairs import Repair, changes_by
from jaxrel.model.tracing import try_out
from jaxrel.priors.layout import blank
from jaxrel.priors.parameters import Parameters
from jaxrel.priors.prior import map_of


class TracedRepair(NamedTuple):
    digest: str
    sources: dict[str, set[str]]  # for each value that it sets, those that go into it
    complete: bool  # whether the digest tells all that it does


def try_repair(name: str, model: Declared) -> TracedRepair:
    place, repair, prior, scope = f"Repair {name!r}", model.repairs[name], model.prior, lowered(model).scope
    states = dict(lowered(model).state).keys()
    derived = {link.name for link in scope.derived}
    if not isinstance(repair, Repair):
        raise JaxrelError(f"{place} is {repair!r}. Give a Replacement(...) or a Repair(...).")
    for variable in repair.redraw:
        if variable not in prior.variables:
            cure = suggest(variable, prior.variables)
            if variable in derived:
                cure = "It is derived, and follows what it is made of. Redraw that."
            if variable in states:
                cure = "It is a state, which a restart puts back at its first value. Leave out its name."
            raise JaxrelError(f"{place} redraws {variable!r}, which is no variable. {cure}")
        if variable in states and not repair.restart:
            raise JaxrelError(
                f"{place} redraws {variable!r}, the first value of a state, but does not start the process again. "
                "Give restart=True, or let the effect set the state."
            )
    for pair in prior.correlation:
        if (pair[0] in repair.redraw) != (pair[1] in repair.redraw):
            raise JaxrelError(f"{place} redraws only one of {pair}, which are correlated. Redraw both, or neither.")
    trace = try_out(functools.partial(changes_by, repair), place, scope, 1)
    digest = f"{trace.digest} {repair.restart} {repair.redraw}"
    values = scope.constants | blank(scope.shown)
    origins = sources(lambda values, t: changes_by(repair, Parameters(values, layout=scope.shown), t), values, 0.0)
    refuse_in_repair(scope, name, {*trace.used, *repair.redraw, *origins})
    for changed in sorted(origins.keys() & derived):
        raise JaxrelError(f"{place} sets {changed!r}, which is derived and follows what it is made of. Set that.")
    for other, redrawn in model.repairs.items():
        for variable in getattr(redrawn, "redraw", ()):
            for changed in sorted(origins.keys() & scope.ancestors(variable) - states):
                raise JaxrelError(
                    f"{place} sets {changed!r}, on which the prior of {variable!r} depends, and {other!r} redraws "
                    "that. A fresh draw cannot follow such a change. Let the effect set a variable of its own."
                )
    for changed in sorted(origins.keys() - states):
        for state in sorted(origins[changed] & states):
            raise JaxrelError(
                f"{place} sets {changed!r} from the state {state!r}, so that it would depend on the random path. "
                f"Make {changed!r} a state too, which the process's step hands on unchanged."
            )
    return TracedRepair(digest, origins, trace.complete)


def check_outcomes(name: str, model: Declared) -> None:
    """Refuse a repair that takes a chain out of its states, as far as typical values of the variables show."""
    prior = map_of(model.prior)
    for state, possible in hooks_of(model.process).possible.items() if model.process else ():
        variables = prior.variables(np.zeros(prior.dimension))
        for old in possible:
            p = prior.parameters({state: jnp.asarray(old)}, variables)
            changes = {state: old} | changes_by(model.repairs[name], p, jnp.asarray(model.start_time + 1))
            if (new := float(changes[state])) not in possible:
                raise JaxrelError(
                    f"Repair {name!r} takes {state!r} from {old:g} to {new:g}, which is not among its states. "
                    "Keep it within them, as with jnp.clip."
                )
