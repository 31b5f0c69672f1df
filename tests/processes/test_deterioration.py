import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxrel as rel
from jaxrel.model.noise import draw_noise, quick_key
from jaxrel.model.process import hooks_of
from jaxrel.priors.parameters import Parameters
from jaxrel.processes.gamma_draws import log_quantile
from tests.support import refused

LAWS = {
    "wiener": (rel.processes.wiener("x", drift=0.3, sd=2, power=0.5), lambda s: stats.norm(0.3 * s, 2 * s**0.5)),
    "gamma": (rel.processes.gamma("x", shape=1.5, scale=2, power=0.5), lambda s: stats.gamma(1.5 * s, scale=2)),
    "inverse gaussian": (
        rel.processes.inverse_gaussian("x", mean=2, shape=3, power=0.5),
        lambda s: stats.invgauss(2 * s / (3 * s**2), scale=3 * s**2),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_an_increment_has_its_law_and_its_density(name, x64):
    (process, law), p = LAWS[name], Parameters({"x": 0.0})
    noise = np.random.default_rng(0).standard_normal((20_000, 2))
    draw = jax.jit(jax.vmap(lambda dt, z: process.step(p, 4.0, dt, z)["x"], (None, 0)))
    for dt in (0.5, 5.0, 5000.0):
        truth = law((4 + dt) ** 0.5 - 2)
        assert stats.kstest(draw(dt, noise), truth.cdf).pvalue > 1e-3
        points = truth.ppf([1e-3, 0.5, 0.999])
        assert np.asarray(hooks_of(process).log_density(p, 4.0, dt, points)) == pytest.approx(truth.logpdf(points))


def test_gamma_quantiles_hold_far_into_both_tails(x64):
    z, quantiles = np.linspace(-8, 8, 161), jax.jit(jax.vmap(log_quantile, (None, 0)))
    for shape in np.geomspace(1, 1e5, 12):
        tail = special.ndtr(-np.abs(z))
        truth = np.where(z > 0, special.gammainccinv(shape, tail), special.gammaincinv(shape, tail))
        assert np.abs(quantiles(shape, z) - np.log(truth)).max() < 1e-5 / shape**0.5


def test_the_noise_is_normal_and_independent_within_and_between_keys():
    # Keys that differ in one bit, or whose counters overlap, are the hardest case for a hash.
    keys = np.array([[0, 0], [0, 1], [2, 2], [1, 3]], np.uint32)
    draws = np.array([draw_noise(quick_key(key), (1_000_000,), 0) for key in keys], float)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    assert stats.binomtest(int(np.sum(np.abs(draws) > 4)), draws.size, 2 * stats.norm.sf(4)).pvalue > 1e-3
    shifted = np.vstack([draws, *(np.roll(draws, lag, axis=1) for lag in (1, 2, 512, 10_000))])
    for power in (1, 2):
        assert np.abs(np.corrcoef(shifted**power) - np.eye(len(shifted))).max() < 4.5e-3


def test_a_constant_of_the_same_name_is_the_start():
    model = rel.Model(rel.Prior(x=3.0), process=LAWS["gamma"][0])
    assert rel.fit(model).mean["x"] == pytest.approx(3)


def test_impossible_quantities_are_refused():
    with refused("gamma: scale is -1"):
        rel.processes.gamma("x", shape=1, scale=-1)
    with refused("p.rate is not in the prior"):
        rel.Model(rel.Prior(), process=rel.processes.wiener("x", sd="rate"))
