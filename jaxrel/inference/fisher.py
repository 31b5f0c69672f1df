"""The gradient of the log evidence with respect to constants, without differentiating a sampler.

By Fisher's identity it is the posterior mean of the log-likelihood's gradient. Where a Kalman filter gives that
likelihood, its gradient is exact. A particle filter's comes from a second pass, in which resampling hands on each
weight's derivative (Ścibior and Wood 2021).
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.drivers import Value
from jaxrel.errors import JaxrelError
from jaxrel.filtering.bank import Bank
from jaxrel.filtering.particle import ParticleFilter
from jaxrel.filtering.renewals import Resample
from jaxrel.model.declared import lowered
from jaxrel.model.likelihood import log_likelihoods
from jaxrel.model.model import Model
from jaxrel.model.process import hooks_of
from jaxrel.model.process_tracing import try_process
from jaxrel.posterior.backend import Estimate, Sampled, extras_of
from jaxrel.posterior.problem import BoundProblem
from jaxrel.priors.prior import map_of
from jaxrel.sampling.weights import weights_of

Constants = dict[str, Value]
Tree = TypeVar("Tree")


def with_constants(tree: Tree, constants: Constants) -> Tree:
    """Give these values to every prior within a pytree."""

    def swap(path: tuple[object, ...], leaf: Array) -> Array:
        named = len(path) > 1 and getattr(path[-2], "name", "") == "constants"
        return constants.get(getattr(path[-1], "key", ""), leaf) if named else leaf

    return jax.tree.map_with_path(swap, tree)


def slopes(problem: BoundProblem, estimate: Estimate, constants: Constants) -> Constants:
    if extras_of(estimate).sampled is None and estimate.process_state is not None:
        raise JaxrelError("as_function: a filter of your own gives no gradient. Use the back end 'auto' for that.")
    source, u, log_weights = extras_of(estimate).sampled or Sampled(
        problem.likelihood, estimate.u, estimate.log_weights
    )
    weights, rows, key = weights_of(log_weights, u.shape[1]), problem.count, next(problem.keys("filter"))
    if isinstance(source, Bank) and isinstance(source.method, ParticleFilter):
        source = replace(source, method=replace(source.method, renewal=Resample(), scored=True))

    def mean_log_likelihood(constants: Constants) -> Array:
        given = with_constants(source, constants)
        if isinstance(given, Bank):
            segments = replace(
                problem, likelihood=cast(Bank, source).method.dynamics
            ).segments  # kalman filters a static model too
            values = given.follow(key, u, given.begin(key, u), segments, rows)[1].log_gain.sum(axis=1)
        else:
            values = log_likelihoods(given, u, problem.rows, rows, rows, 1.0)
        return jnp.where(weights > 0, values, 0) @ weights

    return jax.jacfwd(mean_log_likelihood)(constants)  # forward mode, which passes through loops of any length


def check_continuous(model: Model, names: Iterable[str]) -> None:
    """Refuse a constant that moves a jump, as the gradient would miss that part of its effect."""
    moving, process, prior = set[str](), model.process, map_of(model.prior)
    if process is not None:
        traced = try_process(process, prior, model.covariates)
        moving = {*traced.start.used, *traced.step.used}
    for name in names:
        moved = {name, *(link.name for link in prior.links if name in prior.ancestors(link.name))}
        places = [f"the prior of {variable!r}" for variable in prior.discrete if variable in moved]
        places += ["the steps of its process"] if process and hooks_of(process).jumps and moved & moving else []
        for title, channel in model.observe.items():
            if not channel.smooth and (moved & (lowered(model).used[title] | moving) or model.repairs):
                places.append(f"the likelihood of {title!r}")
        for place in places:
            raise JaxrelError(
                f"as_function: the log evidence has no usable gradient in {name!r}, which moves a jump in {place}. "
                "Give it a prior in place of a value, or compare the evidence at several values with jax.vmap."
            )


@jax.custom_jvp
def undifferentiated(tree: Tree) -> Tree:
    """A second derivative would go through the sampler, and be wrong."""
    return tree


@undifferentiated.defjvp
def _refuse(*_: object) -> tuple[object, object]:
    raise JaxrelError("as_function: the log evidence has no second derivative. Take differences of its gradient.")
