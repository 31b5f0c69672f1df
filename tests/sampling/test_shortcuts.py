"""The quick ways to sum, resample and draw, against the plain ones."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxrel.filtering.renewals import Resample
from jaxrel.model.noise import draw_noise, quick_key
from jaxrel.sampling.mixing import draw_proposals, tail_df
from jaxrel.sampling.mixture import from_moments, log_ratio
from jaxrel.sampling.resampling import representatives
from jaxrel.sampling.sums import finite_moments
from jaxrel.sampling.uniforms import even_uniforms

KEY = np.array([3, 4], np.uint32)


def test_moments_leave_out_what_is_not_finite(x64):
    generator = np.random.default_rng(0)
    rows, weights = 1e6 + generator.normal(size=(9, 1001)), generator.random(1001)
    rows[0, :5], rows[8, 7] = np.inf, np.nan
    means, variances = finite_moments(list(rows), weights)
    for row, mean, variance in zip(rows, means, variances, strict=True):
        kept = np.isfinite(row)
        assert mean == pytest.approx(np.average(row[kept], weights=weights[kept]), abs=1e-7)
        assert variance == pytest.approx(np.cov(row[kept], aweights=weights[kept], bias=True), rel=1e-7)


@given(
    st.lists(st.sampled_from([0.0, 1e-300, 0.3, 1.0, 7.0]), min_size=1, max_size=20).filter(any),
    st.integers(1, 50),
    st.floats(0, 0.999),
)
def test_each_particle_is_copied_as_often_as_its_weight_says(weights, count, offset):
    weights = np.array(weights)
    copies = np.bincount(representatives(weights, count, offset), minlength=len(weights))
    assert copies.sum() == count
    assert np.all(np.abs(copies - count * weights / weights.sum()) <= 1 + 1e-9)
    assert not copies[weights == 0].any()


def test_the_two_normals_of_a_pair_are_independent():
    count = 500_000
    first, second = np.asarray(draw_noise(quick_key(KEY), (2, count), 0), float)
    assert stats.kstest(first**2 + second**2, stats.chi2(2).cdf).pvalue > 1e-3
    assert stats.kstest(np.arctan2(first, second), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(np.hypot(first, second), np.arctan2(first, second))[0, 1]) < 4 / np.sqrt(count)


def test_even_uniforms_in_many_dimensions_are_even_and_uncorrelated(x64):
    uniforms = np.asarray(even_uniforms(KEY, 60, 4000))
    assert np.abs(uniforms.mean(axis=1) - 0.5).max() < 1e-3
    assert np.abs(np.corrcoef(uniforms) - np.eye(60)).max() < 5 / np.sqrt(4000)


@pytest.mark.parametrize("dimension", [1, 2, 5, 12, 30])
def test_draws_from_a_mixture_have_its_density(dimension, x64):
    generator, count = np.random.default_rng(dimension), 40_000
    roots = np.eye(dimension) + 0.3 * generator.normal(size=(3, dimension, dimension)) / dimension
    means = generator.normal(size=(3, dimension)) / np.sqrt(dimension)
    mixture = from_moments(np.log([0.6, 0.3, 0.1]), means, 1.1 * roots @ roots.swapaxes(1, 2))
    u = np.asarray(draw_proposals(KEY, mixture, count))
    weights = np.exp(np.asarray(log_ratio(mixture, u, tail_df(dimension))))
    for values, truth in ((weights, 1), (weights * u[-1], 0), (weights * u[-1] ** 2, 1)):
        assert values.mean() == pytest.approx(truth, abs=4 * values.std() / np.sqrt(count))


@pytest.mark.parametrize("count", [7, 200, 1003])
def test_filters_side_by_side_resample_as_each_does_alone(count, x64):
    weights, keys = np.random.default_rng(count).dirichlet(np.full(count, 0.1), 3), jax.random.split(KEY, 3)
    together = jax.vmap(Resample(), (0, 0, None))(keys, weights, np.arange(count))
    for key, own, ancestors in zip(keys, weights, together, strict=True):
        np.testing.assert_array_equal(ancestors, Resample()(key, own, np.arange(count)))
        assert np.abs(np.bincount(ancestors, minlength=count) - count * own).max() < 1
