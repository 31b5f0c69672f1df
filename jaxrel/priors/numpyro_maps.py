"""NumPyro's distributions as maps from standard normals, for parameters that may be traced.

Their own `icdf` goes through a uniform number, which has no digits left in the upper tail.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfinv, ndtr, ndtri
from numpyro import distributions as dist

from jaxrel.errors import JaxrelError
from jaxrel.priors import families
from jaxrel.priors.families import Map, if_positive
from jaxrel.priors.inversion import log_gamma_quantile, logit_beta_quantile, student_quantile
from jaxrel.priors.numpyro_marginal import NumPyroMarginal
from jaxrel.priors.transform import log_cdf

_TRUNCATED = (dist.LeftTruncatedDistribution, dist.RightTruncatedDistribution, dist.TwoSidedTruncatedDistribution)
_MOST_COUNTED = 10**6


def map_of_distribution(law: Any) -> tuple[Map, tuple[int, ...]]:
    """Return the map, and the shape of the standard normals that it takes."""
    quantile, own = _elementary(law)
    return lambda z: jnp.broadcast_to(quantile(z), law.shape()), law.shape()[: len(law.shape()) - own[0]] + own[1]


def _elementary(law: Any) -> tuple[Map, tuple[int, tuple[int, ...]]]:
    """The second part says how many of the value's last axes come from normals of another shape, and from which."""
    alike = (0, ())
    if type(law) in _EXACT:
        return functools.partial(_EXACT[type(law)], law), alike
    if isinstance(law, dist.ExpandedDistribution | dist.Independent):
        return _elementary(law.base_dist)
    if isinstance(law, dist.LKJCholesky):
        return functools.partial(_lkj_cholesky, law), (2, (law.dimension * (law.dimension - 1) // 2,))
    if isinstance(law, dist.ImproperUniform) or (isinstance(law, dist.MaskedDistribution) and law._mask is False):
        raise JaxrelError("it is improper, so there are no draws from it. Give it a proper prior, however wide.")
    if law.is_discrete and law.event_shape == () and hasattr(law.support, "lower_bound"):
        return functools.partial(_counted, law), alike
    if law.shape() == () and not any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(law)):
        return NumPyroMarginal(law, "its distribution")._transform, alike
    if type(law) in _SOLVED:
        return functools.partial(_SOLVED[type(law)], law), alike
    if isinstance(law, _TRUNCATED):
        bounds = getattr(law, "low", None), getattr(law, "high", None)
        return functools.partial(families.between, _elementary(law.base_dist)[0], *bounds), alike
    if isinstance(law, dist.TransformedDistribution):
        (base, (axes, own)), before = _elementary(law.base_dist), law.base_dist.shape()
        if before != law.shape():
            axes, own = len(law.event_shape), before[len(law.batch_shape) : len(before) - axes] + own
        return lambda z: dist.transforms.ComposeTransform(law.transforms)(base(z)), (axes, own)
    raise JaxrelError(
        f"jaxrel has no map from standard normals for this {type(law).__name__}. Write it with simpler distributions, "
        "or give it fixed parameters and one entry."
    )


def _cauchy(z: Array) -> Array:
    near = jnp.abs(z) < 1
    tail = jnp.maximum(ndtr(-jnp.abs(z)), jnp.finfo(float).tiny ** 0.45)
    central = jnp.tan(math.pi / 2 * jax.lax.erf(jnp.where(near, z, 0.0) / math.sqrt(2)))
    return jnp.where(near, central, jnp.sign(z) / jnp.tan(math.pi * tail))


def _folded(z: Array) -> Array:
    """Return the absolute value of a standard normal that has the same rank."""
    lower, upper = (jnp.maximum(ndtr(side), jnp.finfo(float).tiny) for side in (jnp.minimum(z, 1), -jnp.maximum(z, -1)))
    return jnp.where(z < 0, math.sqrt(2) * erfinv(lower), -ndtri(upper / 2))


def _laplace(z: Array) -> Array:
    return jnp.where(z < 0, log_cdf(z) + math.log(2), -log_cdf(-z) - math.log(2))


def _shifted(standard: Map) -> Callable[[Any, Array], Array]:
    return lambda law, z: law.loc + if_positive(law.scale) * standard(z)


def _multivariate_normal(law: Any, z: Array) -> Array:
    return law.loc + (law.scale_tril @ z[..., None])[..., 0]


def _bernoulli(law: Any, z: Array) -> Array:
    return families.choice(jnp.stack([jnp.exp(law.log_prob(jnp.asarray(k))) for k in (0, 1)], axis=-1), z)


def _counted(law: Any, z: Array) -> Array:
    """Add up a count's probabilities until they reach the score's. The upper tail ends where rounding hides it."""
    law, level = jax.lax.stop_gradient((law, jnp.minimum(ndtr(z), 1 - 100 * jnp.finfo(float).eps)))
    first = jnp.broadcast_to(law.support.lower_bound, z.shape).astype(int)
    last = jnp.minimum(getattr(law.support, "upper_bound", np.inf), first + _MOST_COUNTED)

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, total, going = state
        later = total + jnp.where(going, jnp.exp(law.log_prob(count)), 0)
        going &= (later < level) & (count < last) & ((later > total) | (later < 0.5))
        return count + going, later, going

    start = first, jnp.zeros(z.shape), jnp.ones(z.shape, bool)
    count, total, _ = jax.lax.while_loop(lambda state: state[2].any(), add, start)
    return jnp.where(jnp.isnan(total) | (count == first + _MOST_COUNTED), jnp.nan, count)


def _lkj_cholesky(law: Any, z: Array) -> Array:
    """The partial correlations of a C-vine are independent beta variables (Lewandowski, Kurowicka and Joe 2009)."""
    columns = np.tril_indices(law.dimension, -1)[1]
    shape = jnp.asarray(law.concentration)[..., None] + (law.dimension - 2 - columns) / 2
    # NumPyro's bijection takes the inverse tanh of each, which is half its logit.
    return dist.transforms.CorrCholeskyTransform()(logit_beta_quantile(shape, shape, z) / 2)


_EXACT: dict[type, Callable[[Any, Array], Array]] = {
    dist.Normal: _shifted(lambda z: z),
    dist.Cauchy: _shifted(_cauchy),
    dist.Laplace: _shifted(_laplace),
    dist.Logistic: _shifted(lambda z: log_cdf(z) - log_cdf(-z)),
    dist.Gumbel: lambda law, z: families.gumbel((law.loc, if_positive(law.scale)), z),
    dist.LogNormal: lambda law, z: families.lognormal((law.loc, if_positive(law.scale)), z),
    dist.HalfNormal: lambda law, z: if_positive(law.scale) * _folded(z),
    dist.HalfCauchy: lambda law, z: if_positive(law.scale) * _cauchy(_folded(z)),
    dist.Exponential: lambda law, z: families.exponential((1 / if_positive(law.rate),), z),
    dist.Weibull: lambda law, z: families.weibull((if_positive(law.scale), 1 / if_positive(law.concentration)), z),
    dist.Uniform: lambda law, z: families.uniform((law.low, law.low + if_positive(law.high - law.low)), z),
    dist.MultivariateNormal: _multivariate_normal,
    dist.LowRankMultivariateNormal: _multivariate_normal,
    dist.GaussianRandomWalk: lambda law, z: if_positive(law.scale)[..., None] * jnp.cumsum(z, axis=-1),
    dist.Dirichlet: lambda law, z: jax.nn.softmax(log_gamma_quantile(if_positive(law.concentration), z)),
    dist.BernoulliProbs: _bernoulli,
    dist.BernoulliLogits: _bernoulli,
    dist.CategoricalProbs: lambda law, z: families.choice(law.probs, z),
    dist.CategoricalLogits: lambda law, z: families.choice(law.probs, z),
}
# These take a search for each value, so one with fixed parameters is tabulated in their place.
_SOLVED: dict[type, Callable[[Any, Array], Array]] = {
    dist.Gamma: lambda law, z: families.gamma((if_positive(law.concentration), 1 / if_positive(law.rate)), z),
    dist.Chi2: lambda law, z: families.gamma((if_positive(law.concentration), 1 / law.rate), z),
    dist.Beta: lambda law, z: jax.nn.sigmoid(logit_beta_quantile(law.concentration1, law.concentration0, z)),
    dist.BetaProportion: lambda law, z: _SOLVED[dist.Beta](law, z),
    dist.StudentT: lambda law, z: law.loc + if_positive(law.scale) * student_quantile(law.df, z),
}
