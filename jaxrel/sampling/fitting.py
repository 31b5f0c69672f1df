"""Fitting a mixture to particles: by weighted EM in few dimensions, from gradients in many."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.sampling.mixture import Mixture, component_log_densities, from_moments


@functools.partial(jax.jit, static_argnames=("components", "steps", "points"))
def fit_by_em(u: Array, log_weights: Array | None, components: int, steps: int, points: int) -> Mixture:
    """Fit a Gaussian mixture to at most `points` of the particles, spread evenly over their order."""
    stride = -(-u.shape[1] // points)
    u = u[:, ::stride]
    weights = jnp.full(u.shape[1], 1 / u.shape[1]) if log_weights is None else jax.nn.softmax(log_weights[::stride])

    def improve(_: Array, mixture: Mixture) -> Mixture:
        return _maximise(u, weights, jax.nn.softmax(component_log_densities(mixture, u), axis=0))

    return jax.lax.fori_loop(0, steps, improve, _maximise(u, weights, _first_guess(u, weights, components)))


def _first_guess(u: Array, weights: Array, components: int) -> Array:
    """Give each particle to the nearest of some that are spread evenly over the weight."""
    levels = (jnp.arange(components) + 0.5) / components
    seeds = u[:, jnp.sum(jnp.cumsum(weights) < levels[:, None], axis=1)]
    distances = jnp.sum((u[:, None] - seeds[..., None]) ** 2, axis=0)
    return jax.nn.one_hot(jnp.argmin(distances, axis=0), components, axis=0)


def _maximise(u: Array, weights: Array, membership: Array) -> Mixture:
    dimension, ess = u.shape[0], 1 / jnp.sum(weights**2)
    shared = membership * weights
    # Each component starts with a trace of the whole, so that an empty one stays well defined.
    trace = 1e-3 / ess
    mass = shared.sum(axis=1) + trace
    means = (shared @ u.T + trace * (u @ weights)) / mass[:, None]
    centred = u - means[..., None]
    scatter = jnp.einsum("kin,kjn->kij", centred * shared[:, None], centred)
    # A component with few particles borrows the shape of the others, or it would collapse onto them.
    pooled, borrowed = scatter.sum(axis=0), (dimension + 2) / ess
    covariances = (scatter + borrowed * pooled) / (mass + borrowed)[:, None, None]
    eps = jnp.finfo(u.dtype).eps
    floor = 30 * eps * jnp.diagonal(covariances, axis1=1, axis2=2) + (10 * eps) ** 2 * (1 + means**2)
    return from_moments(jnp.log(mass / mass.sum()), means, covariances + floor[..., None] * jnp.eye(dimension))


@jax.jit
def fit_by_gradients(u: Array, gradients: Array) -> Mixture:
    """Fit one Gaussian by regressing the gradients of the log factor on the particles.

    By Stein's identity the slope estimates the mean curvature. Unlike a sample covariance, the
    result has no sampling noise if the target is Gaussian, however many dimensions there are.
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
    covariance = (directions / jnp.maximum(precisions, 0.25)) @ directions.T
    covariance += 30 * jnp.finfo(u.dtype).eps * jnp.diag(jnp.diagonal(covariance))
    # A Newton step removes the noise of the sample mean. A long one is due to a jump that gradients miss.
    step = covariance @ (pull - centre)
    trusted = step @ (pull - centre) < 20 * u.shape[0] * jnp.sum(weights**2)
    return from_moments(jnp.zeros(1), (centre + jnp.where(trusted, step, 0))[None], covariance[None])
