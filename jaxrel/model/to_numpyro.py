"""A model as NumPyro sees it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro
from jax import Array
from numpyro import distributions

from jaxrel.model.likelihood import Likelihood, Variables, impossible_if_nan
from jaxrel.runtime import Key
from jaxrel.tables.readings import Readings, kernel_rows


def numpyro_model(
    likelihood_of: Callable[[Readings], Likelihood], read: Callable[[Any], Readings], data: object
) -> Callable[..., None]:
    default = read(data)
    usual = likelihood_of(default)

    def model(data: object = None, observed: bool = True) -> None:
        readings = default if data is None else read(data)
        likelihood = usual if data is None else likelihood_of(readings)
        u = numpyro.sample("_u", distributions.Normal().expand([likelihood.prior.dimension]).to_event(1))
        variables = {name: numpyro.deterministic(name, x) for name, x in likelihood.prior.variables(u).items()}
        rows = kernel_rows(readings) if observed else readings.table  # a drawn reading is a number, never a bound
        for column, name in enumerate(readings.columns[1 : 1 + len(likelihood.channels)], start=1):
            present = ~np.isnan(readings[name])
            if present.any():
                law = _Column(likelihood, column, variables, rows[present])
                site = f"{name}_reading" if name in variables else name
                with numpyro.plate(f"_{site}_rows", int(present.sum())):
                    numpyro.sample(site, law, obs=readings[name][present] if observed else None)

    return model


class _Column(distributions.Distribution):
    """One channel's readings, given the variables. A bound counts with the probability beyond it."""

    support = distributions.constraints.real
    pytree_data_fields = ("likelihood", "variables", "rows")
    pytree_aux_fields = ("column",)

    def __init__(self, likelihood: Likelihood, column: int, variables: Variables, rows: np.ndarray) -> None:
        self.likelihood, self.column, self.variables, self.rows = likelihood, column, variables, rows
        super().__init__(batch_shape=(len(rows),))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        def of_row(row: Array, reading: Array) -> Array:
            row = jax.numpy.asarray(row).at[self.column].set(reading)
            return self.likelihood.of_cell(self.likelihood.parameters(self.variables, row), row, self.column)

        return impossible_if_nan(jax.numpy.vectorize(of_row, signature="(c),()->()")(self.rows, value))

    def sample(self, key: Key, sample_shape: tuple[int, ...] = ()) -> Array:
        def of_row(row: Array, index: Array) -> Array:
            p = self.likelihood.parameters(self.variables, row)
            channel = self.likelihood.channels[self.column - 1]
            return channel.simulate(jax.random.fold_in(key, index), p, self.likelihood.clock(row))

        shape = (*sample_shape, len(self.rows))
        return jax.numpy.vectorize(of_row, signature="(c),()->()")(self.rows, np.arange(np.prod(shape)).reshape(shape))
