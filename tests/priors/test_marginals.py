import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrel as rel
from tests.support import refused

SCORES = np.linspace(-8, 8, 161)
GUMBEL_SCALE = 2 * np.sqrt(6) / np.pi
WEIBULL = stats.weibull_min(2.5, scale=3)


def exact(law, z):
    return np.where(z < 0, law.ppf(stats.norm.cdf(z)), law.isf(stats.norm.sf(z)))


def mapped(entry, z=SCORES):
    return rel.Prior(x=entry).variables["x"]._transform.on_host(z)


CASES = {
    "normal": (lambda: rel.Normal(mean=-30, cov=0.1), stats.norm(-30, 3)),
    "lognormal": (lambda: rel.LogNormal(median=5, log_sd=0.7), stats.lognorm(0.7, scale=5)),
    "gumbel": (lambda: rel.Gumbel(mean=10, sd=2), stats.gumbel_r(10 - np.euler_gamma * GUMBEL_SCALE, GUMBEL_SCALE)),
    "weibull": (lambda: rel.Weibull(mean=WEIBULL.mean(), sd=WEIBULL.std()), WEIBULL),
    "gamma": (lambda: rel.Gamma(mean=6, cov=0.5), stats.gamma(4, scale=1.5)),
    "wide gamma": (lambda: rel.Gamma(mean=1, cov=2), stats.gamma(0.25, scale=4)),
    "narrow gamma": (lambda: rel.Gamma(mean=1, cov=0.01), stats.gamma(1e4, scale=1e-4)),
    "exponential": (lambda: rel.Exponential(mean=2), stats.expon(scale=2)),
    "uniform": (lambda: rel.Uniform(low=0, high=3), stats.uniform(0, 3)),
    "beta": (lambda: rel.Beta(mean=4, sd=2, low=0, high=10), stats.beta(2, 3, scale=10)),
    "U-shaped beta": (lambda: rel.Beta(mean=0.5, sd=np.sqrt(1 / 8)), stats.beta(0.5, 0.5)),
    "truncated normal": (lambda: rel.Normal(mean=2, sd=1, low=1), stats.truncnorm(-1, np.inf, 2, 1)),
    "far window": (lambda: rel.Normal(mean=0, sd=1, low=9, high=10), stats.truncnorm(9, 10)),
    "truncated exponential": (lambda: rel.Exponential(mean=2, low=3), stats.expon(3, 2)),
    "numpyro weibull": (lambda: dist.Weibull(3.0, 2.5), WEIBULL),
    "numpyro gamma": (lambda: dist.Gamma(4.0, 2.0), stats.gamma(4, scale=0.5)),
    "numpyro beta": (lambda: dist.Beta(2.0, 0.7), stats.beta(2, 0.7)),
    "numpyro student": (lambda: dist.StudentT(3.0, 1000.0, 0.25), stats.t(3, 1000, 0.25)),
    "numpyro cauchy": (lambda: dist.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
    "numpyro half-normal": (lambda: dist.HalfNormal(2.0), stats.chi(1, scale=2)),
    "numpyro pareto": (lambda: dist.Pareto(2.0, 3.0), stats.pareto(3, scale=2)),
    "numpyro uniform": (lambda: dist.Uniform(2.0, 5.0), stats.uniform(2, 3)),
    "numpyro capped": (lambda: dist.TruncatedNormal(5.0, 1.0, high=6.0), stats.truncnorm(-np.inf, 1, 5, 1)),
}


@pytest.mark.parametrize("case", CASES)
def test_map_is_accurate_to_eight_sd_in_both_tails(case):
    build, law = CASES[case]
    # SciPy's own truncated normal loses digits in the upper tail, so that one comes from its mirror image.
    expected = exact(law, SCORES)
    if case == "truncated normal":
        expected = 2 + stats.norm.isf(stats.norm.sf(SCORES) * stats.norm.sf(-1))
    np.testing.assert_allclose(mapped(build()), expected, rtol=1e-6)


@pytest.mark.parametrize("case", ["gumbel", "weibull", "gamma", "beta", "exponential", "truncated normal", "uniform"])
def test_derivative_is_the_ratio_of_densities(case, x64):
    build, law = CASES[case]
    z = np.array([-4.0, -1.0, 0.0, 0.5, 4.0])
    slopes = jax.jit(jax.vmap(jax.grad(build()._transform.__call__)))(z)
    np.testing.assert_allclose(slopes, stats.norm.pdf(z) / law.pdf(exact(law, z)), rtol=1e-5)


@given(
    family=st.sampled_from([rel.Normal, rel.LogNormal, rel.Gumbel, rel.Weibull, rel.Gamma]),
    mean=st.floats(1e-6, 1e9),
    cov=st.floats(0.002, 3),
)
def test_moments_are_those_of_the_variable_itself(family, mean, cov):
    prior = rel.Prior(x=family(mean=mean, cov=cov))
    assert prior.mean["x"] == pytest.approx(mean, rel=1e-6)
    assert prior.sd["x"] == pytest.approx(mean * cov, rel=1e-5)


@given(family=st.sampled_from([rel.Normal, rel.Gumbel, rel.Gamma]), low=st.floats(0.1, 3), width=st.floats(0.01, 5))
def test_truncation_rescales_the_distribution_function(family, low, width):
    whole, cut = family(mean=2, sd=1), family(mean=2, sd=1, low=low, high=low + width)
    start, end = stats.norm.cdf([whole._transform.score(low), whole._transform.score(low + width)])
    assert cut.quantile(0.3) == pytest.approx(whole.quantile(start + 0.3 * (end - start)), rel=1e-7)
    values = cut._transform.on_host(SCORES * 6)
    assert np.all((values >= low) & (values <= low + width))


def test_lognormal_mean_is_not_that_of_the_logarithm():
    assert rel.LogNormal(mean=100, cov=0.1).quantile(0.5) == pytest.approx(99.504, abs=5e-4)


def test_mixture_with_a_deep_gap_keeps_its_weights():
    mixture = dist.MixtureSameFamily(dist.Categorical(np.array([0.3, 0.7])), dist.Normal(np.array([-9.0, 9.0]), 1.0))
    values = mapped(mixture, stats.norm.ppf([0.15, 0.299, 0.301, 0.65]))
    np.testing.assert_allclose(
        values, [-9, -9 + stats.norm.ppf(0.299 / 0.3), 9 + stats.norm.ppf(1 / 700), 9], atol=1e-4
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rel.Normal(mean=1, sd=-2), "Normal: sd is -2, but must be positive"),
        (lambda: rel.Normal(mean=1), "exactly one of sd= and cov="),
        (lambda: rel.Normal(mean=1, sd=1, cov=1), "exactly one of sd= and cov="),
        (lambda: rel.Normal(mean=0, cov=0.1), "Give sd="),
        (lambda: rel.Normal(mean=np.nan, sd=1), "finite number"),
        (lambda: rel.Normal(mean=0, sd=1, low=2, high=1), "low must be below high"),
        (lambda: rel.LogNormal(mean=-1, sd=1), "mean is -1"),
        (lambda: rel.LogNormal(median=1, cov=1), "median= with log_sd="),
        (lambda: rel.LogNormal(mean=1, sd=1, high=-1), "no probability lies between"),
        (lambda: rel.Uniform(low=0, high=np.inf), "high is inf"),
        (lambda: rel.Beta(mean=0.5, sd=0.6), "sd below 0.5"),
        (lambda: rel.Beta(mean=2, sd=0.1), "between low and high"),
        (lambda: rel.Normal(mean=0, sd=1, size=0), "size is 0"),
        (lambda: rel.Normal(mean=[0, 1], sd=1, size=3), r"size is \(3,\)"),
        (lambda: rel.Gamma(mean=[1, 2, 3], sd=[1, -1, 1]), r"entry \[1\] has impossible"),
        (lambda: rel.Choice([0.5, 0.6]), "sum to 1"),
        (lambda: rel.Choice([1.5, -0.5]), "not negative"),
        (lambda: rel.Field(rel.Choice([0.5, 0.5]), positions=[0, 1], length=1), "the marginal is"),
        (lambda: rel.Prior(x=dist.ImproperUniform(dist.constraints.real, (), ())), "proper"),
    ],
)
def test_bad_arguments_are_explained(build, message):
    with refused(message):
        build()
