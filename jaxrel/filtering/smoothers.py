"""A filter's pass forward and one back, which gives the states at every stop given all the rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxrel.compiling.kernel import kernel
from jaxrel.filtering.filter import Belief
from jaxrel.filtering.kalman import KalmanFilter
from jaxrel.filtering.particle import ParticleFilter
from jaxrel.filtering.structure import has_step_density
from jaxrel.model.algebra import root
from jaxrel.model.dynamics import Dynamics
from jaxrel.model.likelihood import Variables
from jaxrel.model.noise import quick_key, step_key
from jaxrel.model.process import hooks_of
from jaxrel.model.segments import Segments
from jaxrel.priors.layout import join, split
from jaxrel.sampling.resampling import representatives

_BACKWARD_TRIALS = 4


class Smoothing(NamedTuple):
    """The axes are stop, entry and path. The entries are the carried standard normals, then the state."""

    mean: Any
    variance: Any
    paths: Any
    ess: Any  # the filter's lowest; 0 if no particle explained a row


@kernel("count")
def smooth_each(
    method: KalmanFilter | ParticleFilter, keys: Array, fixed: Variables, segments: Segments, wanted: Array, count: int
) -> Smoothing:
    """Draw `count` paths for each key and set of `fixed` standard normals. Those lie along the first axis."""

    def one(key: Array, fixed: Variables) -> Smoothing:
        if isinstance(method, KalmanFilter):
            *found, ess = _rauch_tung_striebel(method, quick_key(key), fixed, segments, count)
        else:
            *found, ess = _backward_sampling(method, quick_key(key), fixed, segments, count)
        return Smoothing._make([*(part[wanted] for part in found), ess])

    return jax.vmap(one)(keys, fixed)


def never_renewed(key: Array, weights: Array, particles: Any) -> Any:
    """The smoother resamples by itself, as it needs the ancestors."""
    return particles


def _rauch_tung_striebel(
    method: KalmanFilter, key: Array, fixed: Variables, segments: Segments, count: int
) -> Smoothing:
    def forward(belief: Belief, segment: Segments) -> tuple[Belief, Any]:
        ahead, transition = method.forecast(fixed, belief, segment)
        factor = root(ahead["covariance"])
        factor += jnp.diag(jnp.diagonal(factor) == 0)
        gain = cho_solve((factor, True), transition @ belief["covariance"]).T
        after, record = method.take(key, fixed, ahead, segment._replace(steps=0), None)
        return after, ((belief, ahead, gain, segment), record.log_gain)

    def scatter(key: Array, covariance: Array, beside: Array) -> Array:
        # What is left of a variance may be rounding alone, and then has no Cholesky factor.
        scale = jnp.sqrt(jnp.where(jnp.diagonal(beside) > 0, jnp.diagonal(beside), 1))[:, None]
        values, vectors = jnp.linalg.eigh(covariance / scale / scale.T)
        return scale * vectors * jnp.sqrt(jnp.maximum(values, 0)) @ jax.random.normal(key, (len(scale), count))

    def backward(later: tuple[Array, ...], step: Any) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        (mean, covariance, paths), (belief, ahead, gain, segment) = later, step
        left = belief["covariance"] - gain @ ahead["covariance"] @ gain.T
        noise = scatter(step_key(key, segment, 0), left, belief["covariance"])
        earlier = (
            belief["mean"] + gain @ (mean - ahead["mean"]),
            left + gain @ covariance @ gain.T,
            belief["mean"][:, None] + gain @ (paths - ahead["mean"][:, None]) + noise,
        )
        return earlier, (mean, jnp.maximum(jnp.diagonal(covariance), 0), paths)

    last, (steps, log_gains) = jax.lax.scan(forward, method.begin(key, fixed), segments)
    mean, covariance = last["mean"], last["covariance"]
    end: tuple[Array, ...] = mean, covariance, mean[:, None] + scatter(key, covariance, covariance)
    found = jax.lax.scan(backward, end, steps, reverse=True)[1]
    return Smoothing._make([*found, jnp.where(log_gains.sum() > -jnp.inf, jnp.inf, 0)])


def _backward_sampling(
    method: ParticleFilter, key: Array, fixed: Variables, segments: Segments, count: int
) -> Smoothing:
    """Each path goes to its ancestor, and then tries others by Metropolis steps if the step has a density."""
    dynamics, size = method.dynamics, method.count
    variables, dense = dynamics.variables(fixed), has_step_density(dynamics)

    def columns(belief: Belief) -> Array:
        return jax.vmap(lambda state: join(dynamics.state, state), -1, 1)(belief["state"])

    def forward(belief: Belief, segment: Segments) -> tuple[Belief, Any]:
        weights = jnp.exp(belief["log_weights"])
        renew, offset = size * jnp.sum(weights**2) > 2, jax.random.uniform(step_key(key, segment, segment.steps + 3))
        ancestors = jnp.where(renew, representatives(weights, size, offset), jnp.arange(size))
        log_weights = jnp.where(renew, -jnp.log(size), belief["log_weights"])
        state = jax.tree.map(lambda part: part[..., ancestors], belief["state"])
        after, record = method.take(key, fixed, belief | {"state": state, "log_weights": log_weights}, segment, None)
        return after, ((columns(belief), weights, ancestors, segment), record.ess)

    def backward(later: tuple[Array, Array], step: Any) -> tuple[tuple[Array, Array], Array]:
        (chosen, paths), (states, weights, ancestors, segment) = later, step
        chosen = ancestors[chosen]
        if dense:
            first, second = jax.random.split(step_key(key, segment, segment.steps + 4))
            tried = jnp.vstack([chosen, jax.random.choice(first, size, (_BACKWARD_TRIALS, count), p=weights)])
            density = jax.vmap(lambda old, new: _log_step(dynamics, variables, old, segment, new), 1)
            heights = jax.vmap(lambda some: density(states[:, some], paths))(tried)
            hurdles, height = -jax.random.exponential(second, (_BACKWARD_TRIALS, count)), heights[0]
            for other, new, hurdle in zip(tried[1:], heights[1:], hurdles, strict=True):
                moves = (segment.steps == 1) & (new - height > hurdle) & jnp.isfinite(new - height)
                chosen, height = jnp.where(moves, other, chosen), jnp.where(moves, new, height)
        return (chosen, states[:, chosen]), paths

    first, second, key = jax.random.split(key, 3)
    last, (steps, ess) = jax.lax.scan(forward, method.begin(first, fixed), segments)
    chosen = jax.random.choice(second, size, (count,), p=jnp.exp(last["log_weights"])).astype(int)
    paths = jax.lax.scan(backward, (chosen, columns(last)[:, chosen]), steps, reverse=True)[1]
    return Smoothing(paths.mean(axis=-1), paths.var(axis=-1), paths, ess.min())


def _log_step(dynamics: Dynamics, variables: Variables, old: Array, segment: Segments, new: Array) -> Array:
    """Return the log density of one step, up to a constant; NaN where it cannot move in every direction."""
    state = split(dynamics.state, old)
    if (log_density := hooks_of(dynamics.motion.process).log_density) is not None:
        return log_density(*dynamics.leaving(variables, state, segment, 0), segment.dt, new[0])

    def step(noise: Array) -> Array:
        return join(dynamics.state, dynamics.step(variables, state, segment, 0, noise, None))

    calm = jnp.zeros(dynamics.motion.noise_size)
    shaking = jax.jacfwd(step)(calm)
    if len(new) == 1:  # a call of LAPACK for each number would take longer than all else
        sd = jnp.linalg.norm(shaking)
        return -(((new - step(calm))[0] / sd) ** 2) / 2 - jnp.log(sd)
    factor = jnp.linalg.cholesky(shaking @ shaking.T)
    sds, misfit = jnp.diagonal(factor), solve_triangular(factor, new - step(calm), lower=True)
    full = jnp.all(sds > 1e-6 * jnp.linalg.norm(shaking, axis=1))
    return jnp.where(full, -misfit @ misfit / 2 - jnp.log(sds).sum(), jnp.nan)
