import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.reliability.sample_error import Sample
from tests.support import STANDARD, Line, refused, said, warns

PRIOR = rel.Prior(x=STANDARD)


def from_samples(*arguments, **keywords):
    return rel.failure_probability(*arguments, method="samples", **keywords)


def test_intervals_hold_the_truth_over_many_fits():
    line, times = Line(), np.array([15.5, 16.5, 18.0])
    risks = [from_samples(rel.fit(line.model, line.data, seed=seed), "wear", at=times) for seed in range(60)]
    held = np.array([(risk.lower <= line.pf(times)) & (line.pf(times) <= risk.upper) for risk in risks])
    assert held.sum(axis=0).min() >= stats.binom(60, 0.95).ppf(1e-3)
    assert np.all(risks[0].upper - risks[0].lower < 6 * np.sqrt(line.pf(times) / 3000))


@pytest.mark.parametrize("kind", ["copies", "chain"])
def test_intervals_allow_for_dependent_samples(kind):
    generator, held = np.random.default_rng(0), 0
    for _ in range(200):
        if kind == "copies":
            x = np.repeat(generator.normal(size=400), 10)
        else:
            x = np.convolve(generator.normal(size=4014), np.full(15, 15**-0.5), "valid")
        share = Sample(x[None], np.full(4000, 1 / 4000)).share(x > 1)
        held += share.lower <= stats.norm.sf(1) <= share.upper
    assert held >= stats.binom(200, 0.95).ppf(1e-3)


def test_no_failure_gives_a_bound_and_says_so():
    with warns("no-failure-found"):
        risk = from_samples(PRIOR, lambda p: 5 - p.x)
    assert (risk.pf, risk.lower, risk.converged) == (0, 0, False)
    assert 3e-4 < risk.upper < 4e-4
    assert "pf < 0.00037" in repr(risk)


def test_nan_counts_as_failed():
    risk = from_samples(PRIOR, lambda p: jnp.sqrt(1 - p.x) + 1)
    assert risk.pf == pytest.approx(stats.norm.sf(1), abs=4 * 0.37 / 100)
    assert " 1" in said(risk, "nan-margin")


def test_results_are_shaped_like_at(paris_posterior):
    grid = from_samples(paris_posterior, "fracture", at=[[1.2e7, 1.3e7], [1.4e7, 1.25e7]])
    assert grid.pf.shape == grid.lower.shape == grid.upper.shape == grid.beta.shape == (2, 2)
    single = from_samples(paris_posterior, "fracture", at=1.3e7)
    assert type(single.pf) is np.float64
    assert single.pf == grid.pf[0, 1] == pytest.approx(stats.norm.cdf(-single.beta))
    assert from_samples(paris_posterior, "fracture").time == 1e7


@pytest.mark.parametrize(
    ("source", "limit_state", "arguments", "message"),
    [
        (Line.model, "ware", {"at": 1}, "Did you mean 'wear'"),
        (Line.model, "wear", {}, "Give at="),
        (Line.model, "wear", {"at": [1, np.nan]}, "finite time"),
        (Line.model, "wear", {"at": -1}, "before the start time"),
        (Line.model, "wear", {"at": 1, "method": "sample"}, "Did you mean 'samples'"),
        (Line.model, "wear", {"at": 1, "cov": 0}, "cov is 0"),
        (PRIOR, "wear", {}, "Pass the function"),
        (PRIOR, lambda p: p.y, {}, "p.y is not in the prior"),
        ({}, "wear", {}, "Give a Posterior"),
    ],
)
def test_bad_arguments_are_explained(source, limit_state, arguments, message):
    with refused(message):
        rel.failure_probability(source, limit_state, **arguments)


@pytest.mark.parametrize("power", [0.0, 1.5], ids=["the future decides", "the state decides"])
def test_repeated_trials_of_copied_states_have_intervals_that_hold(power):
    generator, held, widths = np.random.default_rng(0), 0, []
    truth = stats.norm.cdf(-2.3)
    for _ in range(200):
        states = np.repeat(generator.standard_normal(200), 20)
        chances = stats.norm.cdf(power * states - 2.3 * np.hypot(1, power))
        share = Sample(states[None], np.full(4000, 1 / 4000)).mean_share(generator.binomial(10, chances) / 10, 10)
        held += share.lower < truth < share.upper
        widths.append(share.cov * share.pf / truth)
    assert stats.binomtest(held, 200, 0.95, alternative="less").pvalue > 1e-3
    assert power or np.median(widths) < 0.1  # 2,000 trials, as many as there are distinct ones, would give 0.21
