import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.priors.parameters import Parameters
from tests.support import STANDARD, assert_moments, quadrature, refused, rows

LOG_SD = np.sqrt(np.log1p(0.3**2))


def level(p, t):
    return p.x


CASES = {
    "normal": (rel.observe.Normal(level, sd=0.5), stats.norm(2, 0.5)),
    "lognormal": (rel.observe.LogNormal(level, cov="noise"), stats.lognorm(LOG_SD, scale=2 * np.exp(-(LOG_SD**2) / 2))),
    "student by scale": (rel.observe.StudentT(level, scale=0.5, df=1.5), stats.t(1.5, 2, 0.5)),
    "student by sd": (rel.observe.StudentT(level, sd=0.5), stats.t(4, 2, 0.5 / np.sqrt(2))),
}


@pytest.mark.parametrize("case", CASES)
def test_density_and_draws_follow_the_law(case, x64):
    channel, law = CASES[case]
    p = Parameters({"x": 2.0, "noise": 0.3})
    assert channel.log_likelihood(p, 0.0, 2.7) == pytest.approx(law.logpdf(2.7), rel=1e-12)
    draws = jax.vmap(lambda key: channel.simulate(key, p, 0.0))(jax.random.split(jax.random.key(0), 5000))
    assert stats.kstest(np.asarray(draws), law.cdf).pvalue > 1e-4


@pytest.mark.parametrize("case", CASES)
def test_an_infinite_prediction_is_impossible_and_no_nan(case, x64):
    assert CASES[case][0].log_likelihood(Parameters({"x": np.inf, "noise": 0.3}), 0.0, 2.7) == -np.inf


def test_a_noise_level_is_learned():
    values = np.random.default_rng(0).normal(0, 0.4, 15)
    prior = rel.Prior(noise=rel.LogNormal(median=1, log_sd=1))
    posterior = rel.fit(rel.Model(prior, observe={"y": rel.observe.Normal(lambda p, t: 0, sd="noise")}), rows(*values))
    grid = np.linspace(0.01, 4, 4000)
    mean, sd, log_mass = quadrature(
        grid, stats.lognorm(1).logpdf(grid) + stats.norm(0, grid).logpdf(values[:, None]).sum(0)
    )
    assert_moments(posterior, "noise", mean, sd)
    assert posterior.log_evidence == pytest.approx(log_mass, abs=0.07)


def test_a_users_own_likelihood_is_used():
    counts = rel.observe.LogLikelihood(lambda p, t, n: n * jnp.log(p.rate) - p.rate - jax.scipy.special.gammaln(n + 1))
    posterior = rel.fit(rel.Model(rel.Prior(rate=rel.Gamma(mean=2, sd=1)), observe={"y": counts}), rows(5, 7, 4))
    assert_moments(posterior, "rate", 20 / 5, np.sqrt(20) / 5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rel.observe.Normal(level, sd=-1), "sd is -1, but must be positive"),
        (lambda: rel.observe.Normal(3.0, sd=1), "not a function"),
        (lambda: rel.observe.Normal(level, sd="nois"), "Did you mean 'noise'"),
        (lambda: rel.observe.LogNormal(level, cov="noise"), "the constant noise, is -0.1"),
        (lambda: rel.observe.StudentT(level), "exactly one of sd= and scale="),
        (lambda: rel.observe.StudentT(level, sd=1, df=2), "has no sd"),
    ],
)
def test_bad_channels_are_explained(build, message):
    with refused(message):
        rel.Model(rel.Prior(x=STANDARD, noise=-0.1), observe={"y": build()})
