"""Entries that depend on earlier ones, and the maps of distributions whose parameters are traced."""

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.priors.prior import map_of, to_values
from tests.support import STANDARD, compilations, refused

SCORES = np.array([-8.0, -5, -1.3, 0, 1e-3, 0.7, 5, 8])
guard = pytest.mark.guard


def mapped(entry, k=1.0, scores=SCORES):
    """Return the values at these scores of an entry whose parameters come from the traced constant k."""
    with jax.enable_x64(True):
        return np.asarray(to_values(map_of(rel.Prior(k=k, x=entry)), scores[None]))[0]


def quantiles(law, scores=SCORES):
    return np.where(scores < 0, law.ppf(stats.norm.cdf(scores)), law.isf(stats.norm.sf(scores)))


@pytest.mark.parametrize(
    ("family", "arguments"),
    [
        (rel.Normal, {"mean": -3, "cov": 0.2}),
        (rel.Gamma, {"mean": 2, "cov": 0.4}),
        (rel.LogNormal, {"median": 3, "log_sd": 0.5, "low": 2, "high": 40}),
        pytest.param(rel.Normal, {"mean": 1, "sd": 1, "low": 9}, marks=guard),
        pytest.param(rel.LogNormal, {"mean": 3, "sd": 2, "low": -1}, marks=guard),
        pytest.param(rel.Gumbel, {"mean": 3, "sd": 2, "high": 6}, marks=guard),
        pytest.param(rel.Weibull, {"mean": 3, "cov": 0.3}, marks=guard),
        pytest.param(rel.Weibull, {"mean": 3, "cov": 4}, marks=guard),
        pytest.param(rel.Weibull, {"mean": 3, "cov": 1e-3}, marks=guard),
        pytest.param(rel.Gamma, {"mean": 2, "cov": 2.5}, marks=guard),
        pytest.param(rel.Gamma, {"mean": 2, "cov": 0.02}, marks=guard),
        pytest.param(rel.Gamma, {"mean": 2, "cov": 0.5, "low": 1}, marks=guard),
        pytest.param(rel.Exponential, {"mean": 2, "low": 1}, marks=guard),
        pytest.param(rel.Uniform, {"low": 2, "high": 5}, marks=guard),
        pytest.param(rel.Beta, {"mean": 0.3, "sd": 0.1}, marks=guard),
        pytest.param(rel.Beta, {"mean": 2.4, "sd": 0.4, "low": 2, "high": 3}, marks=guard),
    ],
)
def test_traced_arguments_give_the_marginal_of_plain_ones(family, arguments):
    plain = mapped(family(**arguments))
    traced = mapped(lambda p: family(**{name: p.k * value for name, value in arguments.items()}))
    np.testing.assert_allclose(traced, plain, rtol=2e-6)


CONTINUOUS = {
    "Cauchy": (lambda k: dist.Cauchy(k, 2 * k), stats.cauchy(1, 2)),
    "HalfCauchy": (lambda k: dist.HalfCauchy(5 * k), stats.halfcauchy(0, 5)),
    "HalfNormal": (lambda k: dist.HalfNormal(2 * k), stats.chi(1, 0, 2)),
    "Laplace": (lambda k: dist.Laplace(k, 2), stats.laplace(1, 2)),
    "Logistic": (lambda k: dist.Logistic(k, 2), stats.logistic(1, 2)),
    "Gumbel": (lambda k: dist.Gumbel(k, 2), stats.gumbel_r(1, 2)),
    "Weibull": (lambda k: dist.Weibull(2 * k, 3 * k), stats.weibull_min(3, 0, 2)),
    "Exponential": (lambda k: dist.Exponential(4 * k), stats.expon(0, 0.25)),
    "Gamma": (lambda k: dist.Gamma(0.2 * k, 3), stats.gamma(0.2, 0, 1 / 3)),
    "InverseGamma": (lambda k: dist.InverseGamma(3 * k, 2), stats.invgamma(3, 0, 2)),
    "Beta": (lambda k: dist.Beta(0.4 * k, 30 * k), stats.beta(0.4, 30)),
    "StudentT": (lambda k: dist.StudentT(3 * k, 1, 2), stats.t(3, 1, 2)),
    "Pareto": (lambda k: dist.Pareto(2 * k, 3 * k), stats.pareto(3, 0, 2)),
    "TruncatedNormal": (lambda k: dist.TruncatedNormal(k, 2, low=0.5, high=4), stats.truncnorm(-0.25, 1.5, 1, 2)),
    "TruncatedCauchy": (lambda k: dist.TruncatedCauchy(k, 2, low=k), stats.halfcauchy(1, 2)),
}


@guard
@pytest.mark.parametrize("name", CONTINUOUS)
def test_numpyro_distributions_keep_both_tails_and_have_slopes(name):
    (build, law), scores = CONTINUOUS[name], SCORES[1:-1] if name.startswith(("Trunc", "Half")) else SCORES
    signed = -scores if name == "InverseGamma" else scores  # the reciprocal of a gamma variable falls
    np.testing.assert_allclose(mapped(lambda p: build(p.k), scores=signed), quantiles(law, scores), rtol=1e-6)
    prior = map_of(rel.Prior(k=rel.LogNormal(median=1, log_sd=0.1), x=lambda p: build(p.k)))
    with jax.enable_x64(True):
        value, point, step = jax.jit(lambda u: prior.variables(u)["x"]), np.array([0.3, -0.6]), 1e-4 * np.eye(2)
        differences = [(value(point + h) - value(point - h)) / 2e-4 for h in step]
        np.testing.assert_allclose(jax.grad(value)(point), differences, rtol=1e-4)


@pytest.mark.parametrize(
    ("build", "law"),
    [
        (lambda k: rel.Choice([0, 1e-12 * k, 0.6, 0, 0.4 - 2e-12, 1e-12]), None),
        pytest.param(lambda k: dist.Poisson(40 * k), stats.poisson(40), marks=guard),
        pytest.param(lambda k: dist.Binomial(12, 0.3 * k), stats.binom(12, 0.3), marks=guard),
        pytest.param(lambda k: dist.Geometric(0.2 * k), stats.geom(0.2, -1), marks=guard),
        pytest.param(lambda k: dist.Bernoulli(logits=-14.0 * k), stats.bernoulli(1 / (1 + np.exp(14))), marks=guard),
    ],
)
def test_discrete_variables_have_their_quantiles(build, law):
    scores = SCORES if law is None else SCORES[1:-1]
    expected = [1, 2, 2, 2, 2, 4, 4, 5] if law is None else quantiles(law, scores)
    np.testing.assert_array_equal(mapped(lambda p: build(p.k), scores=scores), expected)


@guard
def test_multivariate_distributions_have_their_moments():
    covariance, count = np.array([[1.0, -0.6], [-0.6, 4.0]]), 40_000
    prior = rel.Prior(
        pair=dist.MultivariateNormal(np.array([1.0, 2.0]), covariance),
        shares=dist.Dirichlet(np.array([0.3, 2.0, 5.0])),
        matrix=dist.LKJ(4, 2.0),
        walk=dist.GaussianRandomWalk(2.0, 3),
        table=dist.Gamma(2.0, 4.0).expand([2, 3]),
        kinds=lambda p: dist.Categorical(p.shares).expand([2]),
        field=lambda p: rel.Field(rel.Normal(mean=p.pair[0], sd=1), positions=[0, 2], length=1 + 0 * p.pair[1]),
    )
    drawn, error = prior.sample(count), 4.5 / np.sqrt(count)
    np.testing.assert_allclose(np.cov(drawn["pair"].T), covariance, atol=6 * error)
    np.testing.assert_allclose(np.cov(drawn["shares"].T), stats.dirichlet([0.3, 2, 5]).cov(), atol=0.05 * error)
    np.testing.assert_allclose(drawn["matrix"].var(axis=0), (1 - np.eye(4)) / 7, atol=0.2 * error)  # 1 / (2η + d − 1)
    np.testing.assert_allclose(drawn["walk"].std(axis=0), 2 * np.sqrt([1, 2, 3]), rtol=error)
    np.testing.assert_allclose(drawn["table"].mean(axis=0), np.full((2, 3), 0.5), rtol=error)
    assert drawn["kinds"].dtype.kind == "i"
    assert np.mean(drawn["kinds"][:, 0] == drawn["kinds"][:, 1]) == pytest.approx(
        (0.3 * 1.3 + 2 * 3 + 5 * 6) / (7.3 * 8.3), abs=error / 2
    )
    np.testing.assert_allclose(np.cov(drawn["field"].T), 1 + np.exp(-2 * (1 - np.eye(2))), atol=3 * error)


def hierarchy(**more):
    return rel.Prior(
        typical=rel.Normal(mean=-1.5, sd=0.5),
        log_rate=lambda p: rel.Normal(mean=p.typical, sd=p.spread, size=3),
        rate=lambda p: jnp.exp(p.log_rate),
        law=rel.Choice([0.7, 0.3]),
        power=lambda p: jnp.array([1.0, 0.5])[p.law],
        sizes=rel.Uniform(low=[0, 10], high=[2, 14]),
        spread=0.3,
        **more,
    )


def test_a_hierarchy_has_its_moments_and_follows_its_constants():
    prior = hierarchy()
    drawn = prior.sample(20_000)
    assert list(prior.variables) == ["typical", "log_rate", "law", "sizes"]
    np.testing.assert_allclose(np.cov(drawn["log_rate"].T), 0.25 + 0.09 * np.eye(3), atol=0.015)
    np.testing.assert_allclose(drawn["rate"], np.exp(drawn["log_rate"]))
    np.testing.assert_array_equal(drawn["power"], np.array([1.0, 0.5])[drawn["law"]])
    assert prior.mean["rate"] == pytest.approx([np.exp(-1.5 + 0.17)] * 3, rel=0.01)
    assert [prior.mean["law"], prior.sd["law"]] == pytest.approx([0.3, np.sqrt(0.21)])
    assert prior.sd["sizes"] == pytest.approx(np.array([2, 4]) / np.sqrt(12))
    with compilations() as compiled:
        wider = prior.replace(spread=1.2).sample(20_000)
    assert not compiled
    assert wider["log_rate"].std(axis=0) == pytest.approx([1.3] * 3, rel=0.03)
    assert "Normal(given spread, typical)" in str(prior)
    np.testing.assert_array_equal(cloudpickle.loads(cloudpickle.dumps(prior)).sample(20_000)["rate"], drawn["rate"])


def test_a_prior_keeps_the_globals_that_it_was_built_with():
    shift = 1.0
    first = rel.Prior(x=STANDARD, y=lambda p: p.x + shift)
    shift = 5.0
    second = rel.Prior(x=STANDARD, y=lambda p: p.x + shift)
    for prior, expected in ((first, 1.0), (second, 5.0)):
        assert prior.sample(3)["y"] - prior.sample(3)["x"] == pytest.approx([expected] * 3)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"y": lambda p: p.later, "later": STANDARD}, "Prior: y.*p.later, which is not an earlier entry"),
        ({"y": lambda p: p.xx}, "Prior: y .*Did you mean 'x'"),
        ({"y": lambda p: 1 if p.x > 0 else 2}, "Prior: y .*jnp.where"),
        ({"y": lambda p, t: p.x}, "of `p` alone"),
        ({"y": lambda p: None}, "returns a NoneType"),
        ({"y": lambda p: rel.Normal(mean=0, sd=p.x)}, r"y has impossible arguments in [45]\d %"),
        ({"y": lambda p: rel.Choice([p.x, 1 - p.x])}, "y has impossible arguments"),
        ({"y": lambda p: dist.VonMises(p.x, 1.0)}, "no map from standard normals for this VonMises"),
        ({"y": dist.ImproperUniform(dist.constraints.real, (), (2,))}, "Prior: y.*improper"),
        ({"y": lambda p: rel.Field(rel.Gumbel(mean=p.x, sd=1), positions=[0, 1], length=1)}, "must be Normal"),
        ({"y": rel.Choice([0.5, 0.5]), "correlation": {("x", "y"): 0.3}}, "y is not a single random variable"),
        ({"y": lambda p: rel.Normal(mean=p.x, sd=1), "correlation": {("x", "y"): 0.3}}, "depends on no other"),
    ],
)
def test_mistakes_name_the_entry(entries, message):
    with refused(message):
        rel.Prior(x=STANDARD, **entries)
