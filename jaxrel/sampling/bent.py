"""A Student-t proposal that can bend: each principal axis is shifted by a quadratic in the widest ones before it.

The shifts have a Jacobian of 1, so the density stays exact, and they follow a thin, curved ridge that an
ellipse would mostly miss.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxrel.compiling.kernel import kernel
from jaxrel.drivers import xp
from jaxrel.runtime import Key, Keys
from jaxrel.sampling.mixture import to_normal
from jaxrel.sampling.uniforms import even_uniforms

_BENT_AXES = 3
_SCOUTING_SETS = 4
_HEAVIEST = 0.03  # the most weight that one draw has in a fit


class Points(NamedTuple):
    """Evenly spread draws from a round Student-t law, a column each, with their log density."""

    z: Any
    log_density: Any


class Proposal(NamedTuple):
    mean: Any
    axes: Any  # as columns, each as long as its sd
    terms: Any  # the Cholesky factor of the second moments of `_terms`
    log_volume: Any


@functools.lru_cache(maxsize=4)
def shared_points(dimension: int, count: int, seed: int) -> tuple[Points, Points]:
    """Return small sets of points to adapt with, stacked, and `count` others for the answer.

    Drawing anew for each asset and round would cost more than most models do. A rotation leaves their law as it is.
    """
    from scipy import special
    from scipy.stats import qmc

    df, generator = _df(dimension), np.random.default_rng([seed, dimension, count])

    def draw() -> Points:
        uniforms = qmc.Sobol(dimension + 1, bits=52, seed=generator).random(count).T + 2.0**-53
        z = special.ndtri(uniforms[1:]) * np.sqrt(df / special.chdtri(df, uniforms[0]))
        return Points(z, _log_student(z, np))

    return Points(*(np.stack(np.split(part, _SCOUTING_SETS, axis=-1)) for part in draw())), draw()


def own_points(key: Key, dimension: int, count: int) -> Points:
    """Return points for one run alone, from a randomly shifted lattice."""
    df = _df(dimension)
    return _as_student(even_uniforms(key, dimension + df % 2 + df // 2, count), dimension)


def scouting_points(keys: Keys, dimension: int, count: int) -> Points:
    """Return as many in small sets to adapt with, stacked."""
    sets = [own_points(next(keys), dimension, count // _SCOUTING_SETS) for _ in range(_SCOUTING_SETS)]
    return Points(*map(xp.stack, zip(*sets, strict=True)))


@kernel("dimension")
def _as_student(uniforms: Array, dimension: int) -> Points:
    df = _df(dimension)
    normals = to_normal(uniforms[: dimension + df % 2])
    chi_square = jnp.sum(normals[dimension:] ** 2, axis=0) - 2 * jnp.log(uniforms[len(normals) :]).sum(axis=0)
    z = normals[:dimension] * jnp.sqrt(df / chi_square)
    return Points(z, _log_student(z, jnp))


def around_prior(dimension: int) -> Proposal:
    size = len(_terms(jnp.zeros((dimension, 1))))
    return Proposal(jnp.zeros(dimension), jnp.eye(dimension), jnp.eye(size), jnp.zeros(()))


def fit(u: Array, weights: Array) -> Proposal:
    """Match weighted draws, and widen the result by as much as so few draws make it too narrow."""
    weights = jnp.minimum(weights, _HEAVIEST)
    weights /= weights.sum()
    mean = jnp.sum(u * weights, axis=1)
    centred = u - mean[:, None]
    variances, modes = jnp.linalg.eigh((centred * weights) @ centred.T)
    sd = jnp.sqrt(jnp.maximum(variances, jnp.finfo(u.dtype).eps * variances[-1]))[::-1]
    modes = (modes * jnp.where(modes.sum(axis=0) < 0, -1, 1))[:, ::-1]  # the sign must not hang on rounding
    terms = jnp.stack(_terms((modes / sd).T @ centred))
    scarcity, places = jnp.sum(weights**2), _places(len(u))
    damping = np.full(len(terms), 4.0)
    damping[places] = 0.01
    root = jnp.linalg.cholesky((terms * weights) @ terms.T + jnp.diag(scarcity * damping))
    root = root.at[places, places].multiply(1 + len(terms) * scarcity)
    return Proposal(mean, modes * sd, root, jnp.sum(jnp.log(sd * root[places, places])))


def draw(proposal: Proposal, points: Points, rotation: Array) -> tuple[Array, Array]:
    """Return draws, and the log of the prior's density over the proposal's at each."""
    z, places, root = rotation @ points.z, _places(len(rotation)), proposal.terms
    inverse = solve_triangular(root, jnp.eye(len(root)), lower=True)
    bent = min(_BENT_AXES, len(z) - 1)
    y: list[Array] = []
    for axis, place in enumerate(places[:bent]):
        before = _bent_terms(y, z[0])
        y.append((z[axis] - sum(inverse[place, i] * term for i, term in enumerate(before))) * root[place, place])
    head, first = jnp.stack(_bent_terms(y, z[0])), places[bent]
    rest = (root[first:, :first] @ inverse[:first, :first]) @ head + root[first:, first:] @ z[bent:]
    u = proposal.mean[:, None] + proposal.axes @ jnp.vstack([*y, rest])
    return u, _log_prior(u) - points.log_density + proposal.log_volume


def whitened(proposal: Proposal, u: Array) -> Array:
    """Return the points along the proposal's principal axes, in sd."""
    return (proposal.axes / jnp.sum(proposal.axes**2, axis=0)).T @ (u - proposal.mean[:, None])


def log_ratio(proposal: Proposal, u: Array) -> Array:
    """Return the log of the prior's density over the proposal's at any points."""
    y = whitened(proposal, u)
    inverse = solve_triangular(proposal.terms, jnp.eye(len(proposal.terms)), lower=True)
    z = inverse[_places(len(u))] @ jnp.stack(_terms(y))
    return _log_prior(u) - _log_student(z, jnp) + proposal.log_volume


def _log_prior(u: Array) -> Array:
    return jnp.asarray(-sum(row**2 for row in u) / 2 - len(u) * math.log(2 * math.pi) / 2)


def _df(dimension: int) -> int:
    return max(6, dimension)


def _log_student(z: Any, space: Any) -> Any:
    size, df = len(z), _df(len(z))
    constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df * math.pi)
    return constant - (df + size) / 2 * space.log1p(sum(row**2 for row in z) / df)


def _terms(y: Array) -> list[Array]:
    """Return 1, y₁, y₁², y₂, y₁y₂, y₂² and so on for the bent axes, and then the other axes."""
    bent = min(_BENT_AXES, len(y) - 1)
    return [*_bent_terms(list(y[:bent]), y[0]), *y[bent:]]


def _bent_terms(y: list[Array], like: Array) -> list[Array]:
    terms = [jnp.ones_like(like)]
    for axis, values in enumerate(y):
        terms += [values, *(earlier * values - (i == axis) for i, earlier in enumerate(y[: axis + 1]))]
    return terms


def _places(dimension: int) -> np.ndarray:
    """Return where the axes themselves are among the terms."""
    bent = min(_BENT_AXES, dimension - 1)
    starts = [(axis + 1) * (axis + 2) // 2 for axis in range(bent + 1)]
    return np.array([*starts[:bent], *range(starts[-1], starts[-1] + dimension - bent)])
