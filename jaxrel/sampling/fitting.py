"""Fitting a mixture to particles: by weighted EM in few dimensions, from gradients in many."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.sampling.mixture import (
    Mixture,
    component_log_densities,
    from_moments,
    log_standard_normal,
    memberships,
)


@functools.partial(jax.jit, static_argnames=("components", "steps", "points"))
def fit_proposal(u: Array, log_factor: Array, components: int, steps: int, points: int) -> Mixture:
    """Fit a mixture that covers the target, to at most `points` of its equally weighted particles.

    Plain EM neglects the thin ends of a ridge, and draws there get huge weights. So each particle
    counts as much as the target exceeds the mixture at it, which minimises the weights' variance.
    """
    stride = -(-u.shape[1] // points)
    u = u[:, ::stride]
    log_target = log_factor[::stride] + log_standard_normal(u)

    def emphasise(weights: Array, log_density: Array) -> Array:
        excess = log_target - log_density
        # Clipped and taken half at a time, or the fit swings after single particles.
        return jax.nn.softmax((jnp.log(weights) + jnp.clip(excess - excess.mean(), -3, 3)) / 2)

    return _em(u, jnp.full(u.shape[1], 1 / u.shape[1]), components, steps, emphasise)


@functools.partial(jax.jit, static_argnames=("components", "steps"))
def fit_weighted(u: Array, log_weights: Array, components: int, steps: int) -> Mixture:
    """Fit a mixture to particles with normalised weights, by plain EM."""
    return _em(u, jnp.exp(log_weights), components, steps, lambda weights, _: weights)


def _em(u: Array, weights: Array, components: int, steps: int, reweigh: Callable[[Array, Array], Array]) -> Mixture:
    def improve(step: Array, state: tuple[Mixture, Array, Array]) -> tuple[Mixture, Array, Array]:
        _, weights, membership = state
        mixture = _maximise(u, weights, membership)
        membership, log_density = memberships(component_log_densities(mixture, u))
        return mixture, reweigh(weights, log_density), membership

    square = jnp.zeros((components, len(u), len(u)))
    blank = Mixture(square[:, 0, 0], square[:, 0], square, square)
    return jax.lax.fori_loop(0, steps, improve, (blank, weights, _first_guess(u, weights, components)))[0]


def _first_guess(u: Array, weights: Array, components: int) -> Array:
    """Give each particle to the nearest of some seeds, each chosen far from those before it (k-means++)."""

    def plant(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        nearest, gap = state
        cumulative = jnp.cumsum(weights * jnp.where(index == 0, 1, gap))
        # The particles' order is arbitrary, so fixed levels choose as well as random ones.
        seed = u[:, jnp.sum(cumulative < (0.5 + 0.618034 * index) % 1 * cumulative[-1])]
        distance = jnp.ones(len(u)) @ (u - seed[:, None]) ** 2
        return jnp.where(distance < gap, index, nearest), jnp.minimum(distance, gap)

    start = jnp.zeros(u.shape[1], int), jnp.full(u.shape[1], jnp.inf)
    return jax.nn.one_hot(jax.lax.fori_loop(0, components, plant, start)[0], components, axis=0)


def _maximise(u: Array, weights: Array, membership: Array) -> Mixture:
    dimension, ess = u.shape[0], 1 / jnp.sum(weights**2)
    shared = membership * weights
    # Each component starts with a trace of the whole, so that an empty one stays well defined.
    trace = 1e-3 / ess
    mass = shared.sum(axis=1) + trace
    means = (shared @ u.T + trace * (u @ weights)) / mass[:, None]
    centred = u - means[..., None]
    scatter = jnp.einsum("kin,kjn->kij", centred * shared[:, None], centred)
    # A component with few particles borrows the others' shape, or it would collapse onto them.
    # The loan fades fast with its size, because even a little of it blurs a thin ridge.
    fewest = (dimension + 2) / ess
    borrowed = (fewest / (1 + (mass / (2 * fewest)) ** 2))[:, None, None]
    covariances = (scatter + borrowed * scatter.sum(axis=0)) / (mass[:, None, None] + borrowed)
    eps = jnp.finfo(u.dtype).eps
    floor = 30 * eps * jnp.diagonal(covariances, axis1=1, axis2=2) + (10 * eps) ** 2 * (1 + means**2)
    return from_moments(jnp.log(mass / mass.sum()), means, covariances + floor[..., None] * jnp.eye(dimension))


@jax.jit
def fit_by_gradients(population: Array, u: Array, gradients: Array) -> Mixture:
    """Fit one Gaussian by regressing the gradients of the log factor at some particles `u`.

    By Stein's identity the slope estimates the mean curvature. Unlike a sample covariance, the
    result has no sampling noise if the target is Gaussian, however many dimensions there are. Where it
    clearly differs from the whole population's moments, as with heavy tails or jumps, it yields to them.
    """
    usable = jnp.isfinite(gradients).all(axis=0)
    weights = usable / jnp.maximum(usable.sum(), 1)
    gradients = jnp.where(usable, gradients, 0)
    centre, pull = u @ weights, gradients @ weights
    centred = u - centre[:, None]
    identity = jnp.eye(u.shape[0])
    spread = (centred * weights) @ centred.T
    spread += jnp.finfo(u.dtype).eps * (1 + jnp.trace(spread)) * identity
    # The symmetric least-squares slope solves a Lyapunov equation, which is diagonal in these axes.
    variances, axes = jnp.linalg.eigh(spread)
    cross = axes.T @ ((centred * weights) @ gradients.T) @ axes
    slope = axes @ ((cross + cross.T) / (variances[:, None] + variances)) @ axes.T
    precisions, directions = jnp.linalg.eigh(identity - slope)
    precisions = jnp.maximum(precisions, 0.25)
    covariance = (directions / precisions) @ directions.T
    mean = centre + covariance @ (pull - centre)  # a Newton step, which removes the noise of the sample mean
    mean, covariance = _yield_to_moments(mean, covariance, (directions * jnp.sqrt(precisions)).T, population)
    covariance += 30 * jnp.finfo(u.dtype).eps * jnp.diag(jnp.diagonal(covariance))
    return from_moments(jnp.zeros(1), mean[None], covariance[None])


def _yield_to_moments(mean: Array, covariance: Array, whitener: Array, u: Array) -> tuple[Array, Array]:
    """Move toward the particles' moments by the share of the difference that is not sampling noise."""
    dimension, count = u.shape
    own_mean = u.mean(axis=1)
    own_covariance = (u - own_mean[:, None]) @ (u - own_mean[:, None]).T / count

    def share(white_difference: Array, entries: int) -> Array:
        noise = entries / (count / 8)  # resampled particles are far from independent
        return jnp.clip(1 - noise / jnp.sum(white_difference**2), 0, 0.99)

    # The overall width is one number, and so is known long before the shape is.
    width = jnp.trace(whitener @ own_covariance @ whitener.T) / dimension
    scaling = 1 + share((width - 1) * jnp.sqrt(dimension / 2), 4) * (width - 1)
    shift, change = own_mean - mean, own_covariance - scaling * covariance
    return (
        mean + share(whitener @ shift, dimension) * shift,
        scaling * covariance + share(whitener @ change @ whitener.T / scaling, dimension * (dimension + 1)) * change,
    )
