"""A posterior as ArviZ holds one. Before 1.0 that is an `InferenceData`, and since then an xarray `DataTree`."""

import itertools
from typing import Any

import numpy as np
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.errors import JaxrelError, whole
from jaxrel.model.declared import lowered
from jaxrel.model.likelihood import Likelihood
from jaxrel.posterior.fitted import Fitted
from jaxrel.priors.layout import samples_by_name
from jaxrel.tables.readings import kernel_rows

_CHAINS = 4
_DEFAULT_DRAWS = 4000
_MOST_VALUES = 2 * 10**8


def to_arviz(fitted: Fitted, draws: int | None) -> Any:
    try:
        import arviz
        import xarray
    except ImportError:
        raise JaxrelError("to_arviz needs ArviZ, which is not installed. Run: pip install arviz") from None
    model, data, picked = fitted.problem.model, fitted.problem.readings, _as_chains(fitted, draws)
    samples = samples_by_name(lowered(model).scope.shown, fitted.values)
    sampled = {"chain": np.arange(picked.shape[0]), "draw": np.arange(picked.shape[1])}
    for name in (name for name in samples if name in sampled):
        raise JaxrelError(f"to_arviz: ArviZ keeps the name {name!r} for itself. Rename that variable.")
    variables = {
        name: ((*sampled, *(f"{name}_dim_{axis}" for axis in range(values.ndim - 1))), values[picked])
        for name, values in samples.items()
    }
    about = {"inference_library": "jaxrel", "backend": fitted.backend.name}
    groups: dict[str, Any] = {"posterior": xarray.Dataset(variables, sampled, about)}
    row = next(name for name in ("row" + "_" * i for i in itertools.count()) if name not in data.columns)
    read, rows = [name for name in model.observe if not np.isnan(data[name]).all()], {row: np.arange(len(data))}
    if read:
        groups["observed_data"] = xarray.Dataset({name: (row, data[name].copy()) for name in read}, rows)
        others = (name for name in data.columns if name not in model.observe)
        groups["constant_data"] = xarray.Dataset({name: (row, data[name].copy()) for name in others}, rows)
    if read and model.process is None:
        pointwise = {read[0] if len(read) == 1 else "readings": ((*sampled, row), _pointwise(fitted, picked))}
        groups["log_likelihood"] = xarray.Dataset(pointwise, sampled | rows)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def _as_chains(fitted: Fitted, draws: int | None) -> np.ndarray:
    """Return the indices of equally weighted draws, with a row for each chain."""
    size = fitted.weights.size
    count = None if draws is None else whole(draws, "draws", 4 * _CHAINS)
    if (chains := getattr(fitted.backend, "chains", 0)) and fitted.estimate.log_weights is None:
        return np.arange(size).reshape(int(chains), -1)[:, :: max(1, size // (count or size))]
    count = (count or min(size, _DEFAULT_DRAWS)) // _CHAINS * _CHAINS
    return fitted.equally_weighted(count).reshape(_CHAINS, -1)


def _pointwise(fitted: Fitted, picked: np.ndarray) -> np.ndarray:
    rows = kernel_rows(fitted.problem.readings)
    if picked.size * len(rows) > _MOST_VALUES:
        raise JaxrelError(
            f"to_arviz: {picked.size:,} draws of {len(rows):,} rows pass the limit of {_MOST_VALUES:,} values. "
            "Give a smaller draws=."
        )
    with fitted.runtime.active():
        table = _by_row(fitted.problem.likelihood, np.asarray(fitted.estimate.u)[:, picked.ravel()], rows)
    return np.asarray(table, np.float64).T.reshape(*picked.shape, -1)


@kernel()
def _by_row(likelihood: Likelihood, u: Array, rows: Array) -> Array:
    return likelihood.by_row(likelihood.of_row, likelihood.prior.of_particles(u), rows)
