"""The channels with which a plan may inspect."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel.errors import CodedWarning, JaxrelError, suggest
from jaxrel.model.declared import lowered
from jaxrel.model.tracing import try_out
from jaxrel.posterior.posterior import Posterior, parts_of
from jaxrel.priors.parameters import Parameters


class Methods(NamedTuple):
    costs: dict[str, float]
    covariates: dict[str, dict[str, float]]
    notes: tuple[CodedWarning, ...]  # why a channel that nobody asked for is left out


def choose_methods(
    posterior: Posterior, method: Any, cost: float | dict[str, float], given: dict[str, float]
) -> Methods:
    """Take the method named, or else those with a cost of their own, or else every channel that can be used."""
    model, priced = posterior.model, list(cost) if isinstance(cost, dict) else []
    for name in [*priced, *[method] * (method is not None)]:
        if not isinstance(name, str) or name not in model.observe:
            raise JaxrelError(
                f"plan: the model has no channel {name!r} to inspect with. {suggest(name, model.observe)}"
            )
    if isinstance(cost, dict) and method is not None and method not in cost:
        raise JaxrelError(f"plan: the inspection costs do not name {method!r}. Give its cost.")
    asked, covariates, notes = priced if method is None else [method], {}, []
    for name in asked or model.observe:
        try:
            covariates[name] = _covariates_of(posterior, name, given)
            _try_drawing(posterior, name)
        except JaxrelError as error:
            if asked:
                raise
            covariates.pop(name, None)
            notes.append(CodedWarning("method-left-out", f"The method {name!r} is left out. {error}"))
    costs = {name: cost.get(name, 0.0) if isinstance(cost, dict) else cost for name in covariates}
    return Methods(costs, covariates, tuple(notes))


def _covariates_of(posterior: Posterior, method: str, given: dict[str, float]) -> dict[str, float]:
    """A covariate that is not given is taken from the readings, if they all agree on it."""
    model, data, values = posterior.model, posterior.data, {}
    for name in sorted(lowered(model).used[method].intersection(model.covariates)):
        held = (
            data[name][~np.isnan(data[name])][-1:]
            if name in lowered(model).inputs
            else data[name][~np.isnan(data[method])]
        )
        if name not in given and np.unique(held).size != 1:
            raise JaxrelError(
                f"Channel {method!r} needs the {name} of the future reading. "
                f"Give covariates={{{name!r}: value}}, or --covariate {name}=VALUE."
            )
        values[name] = given[name] if name in given else float(held[0])
    return values


def _try_drawing(posterior: Posterior, method: str) -> None:
    model = posterior.model

    def draw(p: Parameters, t: Array) -> Any:
        return model.observe[method].simulate(jax.random.PRNGKey(0), p, t)

    with parts_of(posterior).runtime.active():
        try_out(draw, f"Channel {method!r}", lowered(model).scope, 1, model.covariates)
