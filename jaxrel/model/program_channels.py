"""The observed sites of a NumPyro program as channels.

A program that can take a row alone is run on just that. Any other is run on all the rows that the model was built with,
once for each particle, and a row picks its own term.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from jaxrel.model.jointly import ask_for_all_rows, of_all_rows
from jaxrel.model.program import Program, Site, log_density
from jaxrel.model.program_table import ProgramChannel, ProgramTable, cells_of
from jaxrel.priors.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Runs:
    """Runs a program for one row of readings. `entries` has each latent site's name in the prior."""

    program: Program
    table: ProgramTable
    entries: Mapping[str, str]
    time: str

    def sites(self, p: Parameters, t: Array, reads: frozenset[str]) -> tuple[dict[str, Site], Array]:
        """Return the sites, and the row's place in them. `reads` are the latents and columns that matter."""
        latents = {site: p[entry] for site, entry in self.entries.items() if site in reads}
        if self.table.tied is None:
            cells = {cell: t if cell == self.time else p[cell] for cell in self._cells(reads)}
            return self.program.sites(latents, one_row(self.table.columns, self.table.indices, cells)), jnp.zeros(
                (), int
            )
        ask_for_all_rows(p)
        return self.program.sites(latents, {}), jnp.asarray(self.table.order)[self.position(p)]

    def position(self, p: Parameters) -> Array:
        return jnp.nan_to_num(p[self.table.position or ""]).astype(int)

    def unless_changed(self, p: Parameters, t: Array, place: Array, value: Array) -> Array:
        """A traced record cannot be refused, so a row that the program is not tied to gives NaN."""
        if self.table.tied is None:
            return value
        cells = [(t if name == self.time else p[name], built) for name, built in self.table.tied.items()]
        same = [self.position(p) < len(self.table.order), *(x == jnp.asarray(built)[place] for x, built in cells)]
        return jnp.where(jnp.stack(same).all(), value, jnp.nan)

    def _cells(self, reads: frozenset[str]) -> list[str]:
        return [
            cell for name, given in self.table.columns.items() if f"({name})" in reads for cell in cells_of(name, given)
        ]


def one_row(columns: Mapping[str, np.ndarray], indices: tuple[str, ...], cells: Mapping[str, Any]) -> dict[str, Array]:
    """Return a program's arguments for one row. Cells that are not given are those of the first row."""
    arguments = {}
    for name, given in columns.items():
        own = cells_of(name, given)
        row = [cells.get(cell, usual) for cell, usual in zip(own, given[0].ravel().astype(float), strict=True)]
        kind = float if own[0] not in indices else bool if given.dtype == bool else int
        arguments[name] = jnp.asarray(row).reshape(1, *given.shape[1:]).astype(kind)
    return arguments


class ObservedColumn(ProgramChannel):
    """One column that is the value of a site, and that the program makes no other use of."""

    def __init__(self, runs: Runs, site: str, reads: frozenset[str], argument: str, entry: tuple[int, ...]) -> None:
        self.table, self._runs, self._site, self._reads = runs.table, runs, site, reads
        self._built, self._entry = runs.table.columns[argument], entry

    def log_likelihood(self, p: Parameters, t: Array, reading: Array) -> Array:
        sites, place = self._runs.sites(p, t, self._reads)
        site, values = (
            sites[self._site],
            jnp.asarray(self._built[:1] if self.table.tied is None else self._built, float),
        )
        (readings, _), (places, _) = (
            of_all_rows(x) if self.table.tied is not None else (x, 0) for x in (reading, place)
        )
        values = values.at[jnp.where(jnp.isnan(readings), len(values), places), *self._entry].set(readings, mode="drop")
        terms = log_density(site, values.astype(int) if site["fn"].is_discrete else values)
        term = jnp.where(site["fn"].is_discrete & (reading % 1 > 0), -jnp.inf, terms[place, *self._entry])
        return self._runs.unless_changed(p, t, place, term)

    def residual(self, p: Parameters, t: Array, reading: Array) -> Array:
        sites, place = self._runs.sites(p, t, self._reads)
        law = sites[self._site]["fn"]
        while isinstance(law, dist.ExpandedDistribution):
            law = law.base_dist
        if type(law) not in (dist.Normal, dist.LogNormal):
            return jnp.zeros(())
        centre, sd = (self._own(part, sites, place) for part in (law.loc, law.scale))
        return ((reading if type(law) is dist.Normal else jnp.log(reading)) - centre) / sd

    def simulate(self, key: Array, p: Parameters, t: Array) -> Array:
        sites, place = self._runs.sites(p, t, self._reads)
        law = sites[self._site]["fn"].expand(jnp.shape(sites[self._site]["value"]))
        return self._runs.unless_changed(p, t, place, self._own(law.sample(key), sites, place).astype(float))

    def _own(self, values: Array, sites: dict[str, Site], place: Array) -> Array:
        return jnp.broadcast_to(values, jnp.shape(sites[self._site]["value"]))[place, *self._entry]

    def __repr__(self) -> str:
        return f"the site {self._site}"


class OtherSites(ProgramChannel):
    """Factors, and the observed sites that no column stands for.

    `axes` has the axis of each one's rows. One without counts once, in the row that `once` gives.
    """

    def __init__(self, runs: Runs, axes: Mapping[str, int], once: Mapping[str, int], reads: frozenset[str]) -> None:
        self.table, self._runs, self._axes, self._once, self._reads = runs.table, runs, axes, once, reads

    def log_likelihood(self, p: Parameters, t: Array, reading: Array) -> Array:
        if not self._axes and not self._once:
            return jnp.zeros(())
        sites, place = self._runs.sites(p, t, self._reads)
        terms = [by_row(sites[name], axis)[place] for name, axis in self._axes.items()]
        for name, row in self._once.items():
            terms.append(jnp.where(self._runs.position(p) == row, log_density(sites[name]).sum(), 0))
        return self._runs.unless_changed(p, t, place, jnp.stack(terms).sum())

    def __repr__(self) -> str:
        return f"the sites {', '.join([*self._axes, *self._once]) or 'of each row'}"


def by_row(site: Site, axis: int) -> Array:
    terms = jnp.moveaxis(log_density(site), axis, 0)
    return terms.reshape(len(terms), -1).sum(axis=1)
