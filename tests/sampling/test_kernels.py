import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxrel.runtime import key_stream
from jaxrel.sampling import mixture as mixtures
from jaxrel.sampling.curvature import fit_by_gradients
from jaxrel.sampling.mixing import Effort, Target, mix
from jaxrel.sampling.moves import Particles, Proposed, decide, propose_step
from jaxrel.sampling.resampling import resample
from jaxrel.sampling.uniforms import even_uniforms, independent_uniforms
from jaxrel.sampling.weights import temper

pytestmark = pytest.mark.usefixtures("x64")
SCHEMES = ["systematic", "stratified", "residual", "multinomial"]
COUNT = 10_000


def two_components(dimension):
    generator = np.random.default_rng(0)
    roots = generator.normal(size=(2, dimension, dimension)) / dimension + np.eye(dimension)
    means, covariances = generator.normal(size=(2, dimension)), roots @ roots.transpose(0, 2, 1)
    return mixtures.from_moments(jnp.log(jnp.array([0.3, 0.7])), jnp.asarray(means), covariances), covariances


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling_is_unbiased_sorted_and_skips_the_dead(scheme):
    weights, keys = np.array([0, 0.5, 0.05, 0, 0.27, 0.18, 0]), key_stream(0, "test")
    with np.errstate(divide="ignore"):
        draws = np.array([resample(next(keys), np.log(weights), np.arange(7), scheme) for _ in range(2000)])
    assert np.all(np.diff(draws) >= 0)
    shares = np.bincount(draws.ravel(), minlength=7) / draws.size
    assert np.all(np.abs(shares - weights) <= 4 * np.sqrt(weights * (1 - weights) / draws.size))


@given(log_sharpness=st.floats(1, 20), share=st.floats(0.2, 0.8))
def test_tempering_stops_just_above_the_threshold(log_sharpness, share):
    log_likelihood = -(10**log_sharpness) * np.random.default_rng(0).normal(size=1000) ** 2
    tempered = temper(np.full(1000, -np.log(1000)), np.zeros(1000), log_likelihood * 10, 1.0, share)
    assert share <= tempered.reweighted.ess / 1000 < 1.02 * share


@pytest.mark.parametrize(("dimension", "df"), [(3, None), (3, 6), (12, None), (12, 6)])
def test_mixture_density_and_draws(dimension, df):
    mixture, covariances = two_components(dimension)
    laws = [
        stats.multivariate_t(mean, cov, df) if df else stats.multivariate_normal(mean, cov)
        for mean, cov in zip(np.asarray(mixture.means), covariances, strict=True)
    ]
    uniforms = even_uniforms(next(key_stream(0, "test")), mixtures.uniforms_needed(dimension, df), COUNT)
    u = np.asarray(mixtures.draw(mixture, uniforms, df))
    density = 0.3 * laws[0].pdf(u.T) + 0.7 * laws[1].pdf(u.T)
    np.testing.assert_allclose(mixtures.log_ratio(mixture, u, df), stats.norm.logpdf(u).sum(0) - np.log(density))
    line = stats.t(df) if df else stats.norm()
    centres, scales = mixture.means.sum(axis=1), np.sqrt(covariances.sum(axis=(1, 2)))
    test = stats.kstest(u.sum(axis=0), lambda x: line.cdf((x[:, None] - centres) / scales) @ [0.3, 0.7])
    assert test.pvalue > 1e-4


def test_even_uniforms_are_unbiased_and_beat_independent_ones():
    def errors(source):
        keys = key_stream(0, "test")
        return np.array([np.prod(0.5 + np.asarray(source(next(keys), 4, 1000)), axis=0).mean() - 1 for _ in range(100)])

    even = errors(even_uniforms)
    assert abs(even.mean()) < 4 * even.std() / 10
    assert even.std() < errors(independent_uniforms).std() / 5


def test_steps_keep_the_target_even_with_a_poor_mixture():
    mixture, keys, generator = two_components(3)[0], key_stream(0, "test"), np.random.default_rng(0)

    def log_factor(u):
        return -1.5 * jnp.sum((u - 1) ** 2, axis=0)  # the target is N(0.75, 0.5²)

    u = generator.normal(0.75, 0.5, (3, COUNT))
    particles = start = Particles(u, log_factor(u))
    for _ in range(60):
        uniforms = independent_uniforms(next(keys), 2, COUNT)
        proposal = propose_step(mixture, particles.u, 0.5, uniforms, generator.normal(size=(3, COUNT)))
        particles, (_, memory, _) = decide(start, particles, proposal, log_factor(proposal.u))
    assert memory < 0.1
    assert stats.kstest(np.ravel(particles.u), stats.norm(0.75, 0.5).cdf).pvalue > 1e-4


def test_gradients_give_a_gaussian_target_exactly():
    generator = np.random.default_rng(0)
    design, readings = generator.normal(size=(40, 30)), generator.normal(size=(40, 1))
    covariance = np.linalg.inv(np.eye(30) + design.T @ design)
    mean = covariance @ design.T @ readings
    u = generator.multivariate_normal(mean[:, 0], covariance, 150).T
    fitted = fit_by_gradients(u, u, design.T @ (readings - design @ u))
    np.testing.assert_allclose(fitted.means, mean.T, atol=1e-9)
    np.testing.assert_allclose(fitted.roots[0] @ fitted.roots[0].T, covariance, atol=1e-9)


def test_mixing_admits_when_it_has_not_finished():
    u = jnp.asarray(np.random.default_rng(0).normal(size=(1, COUNT)))
    nowhere = Target(lambda proposed: jnp.full(COUNT, -jnp.inf), jnp.zeros_like)
    assert not mix(key_stream(0, "test"), Particles(u, jnp.zeros(COUNT)), nowhere, Effort(8, 0.15, 6, 0.5)).settled


@pytest.mark.parametrize(("centre", "lagging"), [(0.75, False), (0.6, True)])
def test_the_drift_tells_particles_that_lag_behind_the_target(centre, lagging):
    generator = np.random.default_rng(5)
    u = generator.normal(centre, 0.5, (3, COUNT))
    moved = 0.8 * u + 0.6 * generator.normal(size=u.shape)  # keeps the prior, so only the factor decides

    def log_factor(u):
        return -1.5 * ((u - 1) ** 2).sum(axis=0)

    particles = Particles(u, log_factor(u))
    proposal = Proposed(moved, np.log(generator.uniform(size=COUNT)))
    _, (_, _, drift) = decide(particles, particles, proposal, log_factor(moved))
    assert (drift > 3) == lagging
    assert drift > -3
