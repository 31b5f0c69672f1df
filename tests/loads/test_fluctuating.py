"""First passages in continuous time, against published simulations."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.reliability.loads.paths import Paths
from jaxrel.reliability.posing import pose
from tests.support import codes, refused

guard, slow = pytest.mark.guard, pytest.mark.slow
SIMPLE = rel.Prior(r=rel.Normal(mean=5, sd=0.3), s=rel.Fluctuating(rel.Normal(mean=3, sd=0.5), length=10))
BEAM = rel.Prior(
    b=rel.LogNormal(mean=0.2, cov=0.05),
    h=rel.LogNormal(mean=0.04, cov=0.1),
    fy=rel.LogNormal(mean=240e6, cov=0.1),
    force=rel.Fluctuating(rel.Normal(mean=3500, sd=700), length=1),
)


def simple(p, t):
    return p.r - 0.01 * t - p.s


def beam(p, t):
    rust = 2 * 5e-5 * t
    return (p.b - rust) * (p.h - rust) ** 2 * p.fy / 4 - p.force * 5 / 4 - 78500 * p.b * p.h * 25 / 8


PROBLEMS = {
    "simple": (SIMPLE, simple, [0, 50], [3.02e-4, 1.586e-2]),
    "beam": (BEAM, beam, [5, 10, 15, 20], [2.59e-5, 6.61e-5, 1.37e-4, 2.62e-4]),
}


@pytest.mark.parametrize("name", ["simple", pytest.param("beam", marks=guard)])
def test_first_passages_meet_their_references(name):
    prior, g, at, truth = PROBLEMS[name]
    found = rel.lifetime(prior, g, at=at).cumulative
    print(name, found.pf / truth)
    assert np.all(found.converged)
    assert np.all(np.abs(found.pf / truth - 1) < 4 * np.hypot(found.cov, 0.01))  # the references' own error


@slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_their_intervals_hold(name):
    prior, g, at, truth = PROBLEMS[name]
    runs = [rel.lifetime(prior, g, at=at, seed=seed).cumulative for seed in range(30)]
    pf, lower, upper = (np.array([getattr(run, key) for run in runs]) for key in ("pf", "lower", "upper"))
    held = np.mean((lower <= pf.mean(axis=0)) & (pf.mean(axis=0) <= upper))
    print(f"{name}: mean over truth {pf.mean(axis=0) / truth}, worst {np.abs(pf / truth - 1).max():.3f}, held {held}")
    assert np.abs(pf.mean(axis=0) / truth - 1).max() < 0.035
    assert np.abs(pf / truth - 1).max() < 0.1
    assert held > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 30)


@guard
def test_the_outcrossing_rate_is_labelled_and_meets_rices_formula():
    found = rel.lifetime(SIMPLE, simple, at=[0, 25, 50], method="rice")
    assert found.outcrossing_rate == pytest.approx([6.389e-5, 2.536e-4, 8.377e-4], rel=0.05)
    assert found.cumulative.pf[[0, 2]] == pytest.approx([3.02e-4, 1.586e-2], rel=0.07)
    assert (found.cumulative.method, codes(found)) == ("rice", ["outcrossing-rate"])


@guard
def test_a_load_too_quick_to_sample_goes_by_its_outcrossings():
    prior = rel.Prior(r=6.0, s=rel.Fluctuating(rel.Normal(mean=0, sd=1), length=1e-4))
    found = rel.lifetime(prior, lambda p: p.r - p.s, at=50)
    assert found.per_period.pf == pytest.approx(np.sqrt(2) / 1e-4 / (2 * np.pi) * np.exp(-18), rel=0.05)
    assert "outcrossing-rate" in codes(found)
    with refused("does not fall steadily"):
        rel.lifetime(prior, lambda p: p.r - jnp.abs(p.s), at=50)


@guard
def test_a_season_between_the_checks_of_a_slow_load_is_seen():
    prior = rel.Prior(s=rel.Fluctuating(rel.Normal(mean=0, sd=1), length=1e6))
    found = rel.lifetime(prior, lambda p, t: 5 - 2 * jnp.exp(-(((t - 3.337) / 0.01) ** 2)) - p.s, at=10, per=10)
    assert found.cumulative.pf == pytest.approx(stats.norm.sf(3), rel=4 * found.cumulative.cov + 0.02)


@guard
def test_other_results_heed_it():
    passage = rel.FirstPassage(simple, every=0.5)
    assert rel.failure_probability(SIMPLE, passage, at=50).pf == pytest.approx(1.586e-2, rel=0.12)
    assert "coarse-checks" in codes(rel.failure_probability(SIMPLE, rel.FirstPassage(simple, every=10), at=50))
    assert rel.time_to_target(SIMPLE, simple, pf=1.586e-2, per="life", horizon=80).time == pytest.approx(50, abs=1.5)
    assert rel.remaining_life(SIMPLE, simple, horizon=50).never_fails == pytest.approx(1 - 1.556e-2, abs=0.005)
    assert rel.sensitivity(SIMPLE, passage, at=50).pf == pytest.approx(1.586e-2, rel=0.1)


def test_paths_have_the_stated_correlation_wherever_they_are_cut():
    paths = Paths(pose(SIMPLE, simple, timed=True, seed=0).limit_state, 0.0, np.array([1, 2], np.uint32), 20_000)
    times = np.array([0, 1.3, 5, 12, 40])
    scores = paths.at(times)["s"][:, 0]
    assert np.cov(scores) == pytest.approx(np.exp(-(((times[:, None] - times) / 10) ** 2)), abs=4 * np.sqrt(2 / 20_000))
    assert paths.at(times[3:])["s"][:, 0] == pytest.approx(scores[3:], abs=2e-3)
