"""Running a NumPyro program with given values, and what such runs show of it."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.primitives import Messenger

from jaxrel.errors import JaxrelError
from jaxrel.model.linearity import sources

Site = dict[str, Any]
Values = Mapping[str, Any]


class _ReachedError(Exception):
    """Holds the site at which a run was to end."""


class _Until(Messenger):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and msg["name"] == self.name:
            raise _ReachedError(msg)


def _any_value(site: Site) -> Array | None:
    """Return a value within the support. An improper prior has no draws, and is to be refused by its name."""
    if site["type"] != "sample" or site["is_observed"]:
        return None
    law, key = site["fn"], jax.random.key(len(site["name"]))
    if law.is_discrete:
        return law.sample(key)
    to_support = dist.biject_to(law.support)
    return to_support(jax.random.uniform(key, to_support.inverse_shape(law.shape()), minval=-1, maxval=1))


@dataclass(frozen=True, eq=False)
class Program:
    """A function with its arguments. Values that a run is not given are those of `usual`."""

    function: Callable[..., object]
    arguments: Values
    usual: Values  # one for each latent site

    @classmethod
    def tried(cls, function: Callable[..., object], arguments: Values) -> tuple["Program", dict[str, Site]]:
        """Run it once with plain numbers, and return its sites too."""
        sites = handlers.trace(handlers.substitute(handlers.seed(function, 0), substitute_fn=_any_value)).get_trace(
            **arguments
        )
        for name, site in sites.items():
            _check_site(name, site)
        usual = {name: np.asarray(site["value"]) for name, site in sites.items() if is_latent(site)}
        return cls(function, arguments, usual), {k: v for k, v in sites.items() if v["type"] != "plate"}

    def sites(self, latents: Values, arguments: Values) -> dict[str, Site]:
        return handlers.trace(self._given(latents)).get_trace(**{**self.arguments, **arguments})

    def law_of(self, name: str, latents: Values) -> dist.Distribution:
        """Return a latent site's distribution. What comes after it, such as the solve of an ODE, is not run."""
        try:
            with _Until(name):
                self._given(latents)(**self.arguments)
        except _ReachedError as reached:
            return reached.args[0]["fn"]
        raise JaxrelError(f"the program did not reach the site {name!r} this time. Give it the same sites in each run.")

    def sources(self, columns: Values) -> dict[str, set[str]]:
        """Return the latent sites and columns that go into each site's law, and under "NAME value" into its value.

        A column's name is in brackets, as a site may share it.
        """

        def totals(given: Values) -> dict[str, Array]:
            sites = self.sites({k: given[k] for k in self.usual}, {k: given[f"({k})"] for k in columns})
            laws = {k: (site["fn"], site["scale"]) for k, site in sites.items() if site["type"] == "sample"}
            values = {f"{k} value": site["value"] for k, site in sites.items() if site["type"] != "plate"}
            return {name: _total(part) for name, part in (laws | values).items()}

        return sources(totals, {**self.usual, **{f"({name})": column for name, column in columns.items()}})

    def _given(self, latents: Values) -> Callable[..., object]:
        return handlers.substitute(self.function, data=jax.tree.map(jnp.asarray, {**self.usual, **latents}))


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_observed(site: Site) -> bool:
    return site["type"] == "sample" and site["is_observed"]


def log_density(site: Site, value: Array | None = None) -> Array:
    """Return an observed site's terms as NumPyro counts them, and -inf outside the support."""
    law, value = site["fn"], site["value"] if value is None else value
    terms = law.log_prob(value)
    if not isinstance(law, dist.Unit | dist.MaskedDistribution):
        terms = jnp.where(law.support(value) | jnp.isnan(terms), terms, -jnp.inf)
    return terms if site["scale"] is None else site["scale"] * terms


def _total(tree: object) -> Array:
    return functools.reduce(
        jnp.add, (jnp.sum(jnp.asarray(part, float)) for part in jax.tree.leaves(tree)), jnp.zeros(())
    )


def _check_site(name: str, site: Site) -> None:
    if site["type"] in ("param", "mutable"):
        raise JaxrelError(f"the site {name!r} is a {site['type']}, and has no prior. Sample it, or make it a number.")
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise JaxrelError(f"the plate {name!r} takes a subsample. Leave out subsample_size, as all rows are used.")
    if is_latent(site) and site["scale"] is not None and np.any(site["scale"] != 1):
        raise JaxrelError(f"the prior of the site {name!r} is scaled, and so improper. Take it out of the scale.")
