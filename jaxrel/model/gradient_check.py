"""Whether a model's gradient can be followed. JAX refuses some models, and gives others a zero in silence."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrel.priors.layout import split
from jaxrel.priors.prior import PriorMap

_PROBES = 4
_LINE = np.arange(-4.0, 5)  # sd from a probe

OfParticles = Callable[[np.ndarray], np.ndarray]


class Flaw(NamedTuple):
    reason: str
    stepped: bool = False  # whether even a small difference would see no slope


def gradient_flaw(prior: PriorMap, values: OfParticles, gradients: OfParticles) -> Flaw | None:
    """Say what is wrong with the gradients of some functions, from a few dozen evaluations for each variable.

    Both arguments take a column a point. They give a row a function, and `gradients` has the unknowns on its second
    axis. A kink or a single jump is no flaw: the gradient still leads the way on both sides of it.
    """
    generator, eps = np.random.default_rng(0), float(jnp.finfo(float).eps)
    probes = 0.7 * generator.normal(size=(prior.dimension, _PROBES))
    names, directions = _directions(prior, generator)
    if not names:
        return Flaw("all its variables are discrete", True)
    try:
        at_probes = _finite(gradients(probes))
    except (ValueError, NotImplementedError) as error:
        return Flaw(str(error).partition("\n")[0].rstrip("."))
    step = eps**0.25
    # The axes from here on: function, variable, probe, place on the line.
    lines = probes[:, None, :, None] + directions[:, :, None, None] * np.append([-step, 0, step], _LINE)
    heights = np.asarray(values(lines.reshape(len(lines), -1)), np.float64).reshape(-1, *lines.shape[1:])
    heights = np.where(np.isfinite(heights), heights, np.nan)
    slopes, steepest = np.einsum("fup,uv->fvp", at_probes, directions), np.abs(at_probes).max(axis=1)[:, None]
    rounding, nought = eps * (steepest + np.abs(heights[..., 1])), 1000 * eps * steepest
    before, after = np.moveaxis(np.diff(heights[..., :3]), -1, 0)
    clear = (np.abs(after - before) < 0.1 * np.abs(after)) & (np.abs(after) > 1000 * rounding)

    jumps = np.abs(np.diff(heights[..., 3:])) > rounding[..., None] / eps**0.5
    stairs = ((jumps.sum(axis=-1) > 1) & (np.abs(slopes) <= nought) & ~clear).any(axis=-1)
    for variable in np.flatnonzero(stairs.any(axis=0)):
        along = _finite(gradients(lines[:, variable, :, 3:].reshape(len(lines), -1)))
        flat = np.abs(directions[:, variable] @ along) <= 1000 * eps * np.abs(along).max(axis=1)
        if (stairs[:, variable] & flat.all(axis=-1)).any():
            return Flaw(f"it changes with {names[variable]}, but its gradient is 0, as with floor or a table", True)

    wrong = clear & (np.abs((after + before) / 2 - slopes * step) > 0.25 * np.abs(after))
    for variable in np.flatnonzero((2 * wrong.sum(axis=-1) > clear.sum(axis=-1)).any(axis=0)):
        return Flaw(f"its gradient in {names[variable]} is not its slope, as with stop_gradient")
    return None


def differences(values: OfParticles, u: np.ndarray, flaw: Flaw) -> np.ndarray:
    """Return one function's central differences, which span the particles' own spread if it is stepped."""
    widths = (1.0 if flaw.stepped else jnp.finfo(float).eps ** 0.25) * np.maximum(u.std(axis=1), 0.01)
    nudges = np.diag(widths)[:, :, None]
    up, down = (values((u[:, None] + sign * nudges).reshape(len(u), -1)).reshape(u.shape) for sign in (1, -1))
    with np.errstate(invalid="ignore"):
        return (up - down) / (2 * widths[:, None])


def _directions(prior: PriorMap, generator: np.random.Generator) -> tuple[list[str], np.ndarray]:
    """Return a column for each variable that moves no other, even where they are correlated."""
    places = split(prior.layout, np.arange(prior.dimension))
    if noise := list(range(sum(map(np.size, places.values())), prior.dimension)):
        places["the noise of its process"] = noise
    places = {name: place for name, place in places.items() if name not in prior.discrete}
    directions = np.zeros((prior.dimension, len(places)))
    for column, place in enumerate(places.values()):
        directions[place, column] = generator.normal(size=np.shape(place))
    if rows := [places[name] for name in prior.correlated]:
        directions[rows] = np.linalg.solve(prior.factor, directions[rows])
    return list(places), directions / np.linalg.norm(directions, axis=0)


def _finite(gradients: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(gradients), gradients, 0).astype(np.float64)
