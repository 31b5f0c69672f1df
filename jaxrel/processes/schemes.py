"""One step of dx = drift(x, t)·dt + diffusion(x, t)·dW, in Itô's sense, for a flat state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.model.algebra import product, root

Coefficient = Callable[[Array, Array], Array]  # the diffusion has a column for each white noise

_BY_ROWS_UP_TO = 6
_HALVINGS = 30  # of an exact step, after which a short series is exact to rounding


def euler(drift: Coefficient, diffusion: Coefficient, x: Array, t: Array, dt: Array, noise: Array) -> Array:
    return x + drift(x, t) * dt + product(diffusion(x, t), noise) * jnp.sqrt(dt)


def taylor(
    drift: Coefficient, diffusion: Coefficient, x: Array, t: Array, dt: Array, noise: Array, additive: bool
) -> Array:
    """The Itô–Taylor scheme of strong order 1.5, for `additive` noise or a single noise.

    The first half of `noise` makes the Wiener increments, and the second their integrals over the step.
    """
    first, second = jnp.split(noise, 2)
    increment, area = first * jnp.sqrt(dt), (first + second / 3**0.5) * dt**1.5 / 2
    pull, push = drift(x, t), diffusion(x, t)

    def along(f: Coefficient, direction: Array) -> Coefficient:
        return lambda x, t: jax.jvp(lambda y: f(y, t), (x,), (direction,))[1]

    def generator(f: Coefficient) -> Array:
        bending = sum(along(along(f, column), column)(x, t) for column in push.T)
        return jax.jvp(f, (x, t), (pull, jnp.ones_like(t)))[1] + bending / 2

    moved = x + pull * dt + product(push, increment) + generator(drift) * dt**2 / 2
    moved += along(drift, product(push, area))(x, t) + product(generator(diffusion), increment * dt - area)
    if additive:
        return moved

    def once(x: Array, t: Array) -> Array:
        return along(diffusion, diffusion(x, t)[:, 0])(x, t)[:, 0]

    (w,) = increment
    return moved + once(x, t) * (w**2 - dt) / 2 + along(once, push[:, 0])(x, t) * (w**2 / 3 - dt) * w / 2


class ExactStep(NamedTuple):
    """The step of dx = (A·x + forcing)·dt + G·dW, with a forcing that is straight within it."""

    change: Any  # exp(A·dt) − I, which keeps its digits where the step is short
    held: Any  # the response to a constant forcing
    ramp: Any  # and to one that rises from 0 to 1
    shaking: Any  # a root of the covariance that the noise adds

    def take(self, x: Array, forcing: Array, later_forcing: Array, noise: Array) -> Array:
        forced = product(self.held, forcing) + product(self.ramp, later_forcing - forcing)
        shaking = self.shaking[:, : len(noise)]
        if len(x) > _BY_ROWS_UP_TO:
            return x + product(self.change, x) + forced + product(shaking, noise)
        # Row by row, XLA never has to interleave the particles' states and pull them apart again.
        rows = (x[i] + product(self.change[i], x) + forced[i] + product(shaking[i], noise) for i in range(len(x)))
        return jnp.stack(list(rows))


def exact_step(slope: Array, push: Array, dt: Array) -> ExactStep:
    """Double a tiny step up to `dt`. Van Loan's block exponential would overflow for a stiff structure."""
    tiny, eye = dt / 2**_HALVINGS, jnp.eye(len(slope))
    a, source = slope * tiny, product(push, push.T) * tiny
    series = eye + a / 2 + product(a, a) / 6
    start = (
        product(a, series),
        series * tiny,
        (eye / 2 + a / 6) * tiny,
        source + (product(a, source) + product(source, a.T)) / 2 + product(product(a, source), a.T) / 3,
    )

    def double(_: Array, step: tuple[Array, ...]) -> tuple[Array, ...]:
        change, held, ramp, covariance = step
        whole = eye + change
        return (
            2 * change + product(change, change),
            held + product(whole, held),
            (product(whole, ramp) + ramp + held) / 2,
            covariance + product(product(whole, covariance), whole.T),
        )

    change, held, ramp, covariance = jax.lax.fori_loop(0, _HALVINGS, double, start)
    return ExactStep(change, held, ramp, root(covariance))
