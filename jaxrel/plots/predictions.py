"""What a posterior says of one channel, and at which value of it a limit state lies."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel.compiling.kernel import kernel
from jaxrel.errors import JaxrelError
from jaxrel.extremes.ensemble import simulate_paths
from jaxrel.model.declared import lowered
from jaxrel.model.likelihood import Likelihood
from jaxrel.model.limit_state import margins
from jaxrel.model.passage import FirstPassage
from jaxrel.observe import Detection
from jaxrel.observe.channel import one_number
from jaxrel.observe.detection import true_value
from jaxrel.posterior.posterior import Posterior, parts_of
from jaxrel.reliability.posing import pose
from jaxrel.runtime import Key, key_stream

_DRAWS = 1000
_PATHS = 400


class Prediction(NamedTuple):
    """Each has a row for each place and a column for each draw, if the channel can give it."""

    true: np.ndarray | None
    readings: np.ndarray | None


def predict(posterior: Posterior, name: str, rows: np.ndarray) -> Prediction:
    channel = posterior.model.observe[name]
    if posterior.model.process is not None:
        f, plain = true_value(channel), not lowered(posterior.model).used[name].intersection(posterior.model.covariates)
        return Prediction(_paths(posterior, f, rows[:, 0]) if f and plain else None, None)
    likelihood, index = parts_of(posterior).problem.likelihood, list(posterior.model.observe).index(name)
    with parts_of(posterior).runtime.active():
        found = _at_rows(likelihood, index, _draws(posterior), rows, next(key_stream(0, "plot")))
    return Prediction(*(None if part is None else np.asarray(part, np.float64) for part in found))


def limits(posterior: Posterior, name: str, rows: np.ndarray, true: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield draws of each limit L for which a limit state is L − value, value − L or L − |value|."""
    for title, g in posterior.model.limit_states.items():
        try:
            margin = _margins(posterior, g.g if isinstance(g, FirstPassage) else g, rows[:, 0])
        except JaxrelError:
            continue
        usable = np.isfinite(margin) & np.isfinite(true)
        kept = usable.sum(axis=0) > 2
        value, margin = (np.where(usable, part, np.nan)[:, kept] for part in (true, margin))
        for level, signs in ((value + margin, [1]), (value - margin, [1]), (np.abs(value) + margin, [1, -1])):
            if kept.any() and np.all(_range(level) <= 1e-4 * _range(value)) and _range(value).any():
                yield from ((title, sign * np.nanmedian(level, axis=0)) for sign in signs)
                break


def _range(values: np.ndarray) -> np.ndarray:
    return np.nanmax(values, axis=0) - np.nanmin(values, axis=0)


def _draws(posterior: Posterior) -> np.ndarray:
    return np.asarray(parts_of(posterior).estimate.u)[:, parts_of(posterior).equally_weighted(_DRAWS)]


def _paths(posterior: Posterior, f: Any, times: np.ndarray) -> np.ndarray:
    """The seed is the same each time, so that a limit state is seen along the same paths as the channel."""
    return simulate_paths(posterior, f, at=times, count=_PATHS).values.T


def _margins(posterior: Posterior, g: Any, times: np.ndarray) -> np.ndarray:
    if posterior.model.process is not None:
        return _paths(posterior, g, times)
    with parts_of(posterior).runtime.active():
        return margins(pose(posterior, g, timed=True, seed=0).limit_state, _draws(posterior), times)


@kernel("index")
def _at_rows(likelihood: Likelihood, index: int, u: Array, rows: Array, key: Key) -> tuple[Any, Any]:
    channel = likelihood.channels[index]
    f, variables = true_value(channel), likelihood.prior.of_particles(u)

    def one(variables: Any, key: Array, row: Array) -> tuple[Any, Any]:
        p, t = likelihood.parameters(variables, row), likelihood.clock(row)
        try:
            reading = None if isinstance(channel, Detection) else channel.simulate(key, p, t)
        except JaxrelError:  # a user's own likelihood need not draw readings
            reading = None
        return None if f is None else one_number(f(p, t)), reading

    # A draw has the same error at every place, which keeps the band's edges smooth.
    keys = jax.random.split(key, u.shape[1])
    return jax.lax.map(lambda row: jax.vmap(one, in_axes=(-1, 0, None))(variables, keys, row), rows)
