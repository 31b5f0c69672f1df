"""Draws that were made elsewhere."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import jaxrel as rel
from tests.support import refused

from_samples = rel.Posterior.from_samples
WEAR = {"wear": lambda p, t: 10 - p.rate * t}


def chain(seed, count=4000, rho=0.0):
    noise = np.random.default_rng(seed).normal(size=count + 500)
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[500:]


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.fixture(scope="module")
def worn():
    return from_samples({"fixed": np.ones(4000), "rate": np.exp(0.3 * chain(0))}, limit_states=WEAR, start_time=2)


def test_it_counts_the_draws_and_bounds_what_lies_beyond(worn):
    law = stats.lognorm(0.3, scale=10)
    risk = rel.failure_probability(worn, "wear", at=[2, 7])
    assert (risk.method, risk.pf[0], risk.pf[1]) == (
        "samples",
        0,
        pytest.approx(np.mean(worn.samples["rate"] >= 10 / 7)),
    )
    assert 3 / 4000 < risk.upper[0] < 6 / 4000
    assert risk.pf[1] == pytest.approx(law.cdf(7), rel=4 * risk.cov[1])
    assert rel.remaining_life(worn, "wear").quantile(0.5) == pytest.approx(8, abs=4 * 10 * 0.3 * 1.25 / 4000**0.5)


@pytest.mark.guard
def test_targets_hazards_and_passages_keep_to_the_draws(worn):
    law = stats.lognorm(0.3, scale=10)
    near, far = (rel.time_to_target(worn, "wear", pf=pf) for pf in (0.1, 1e-6))
    assert near.time == pytest.approx(law.ppf(0.1), abs=near.upper - near.lower)
    assert np.isnan(far.time) and far.lower <= law.ppf(1e-6) <= far.upper < 6 and "few-failures" in codes(far)
    rate = rel.hazard(worn, "wear", at=9)
    assert rate.pf == pytest.approx(1 - law.sf(10) / law.sf(9), rel=4 * rate.cov)
    passage = rel.failure_probability(worn, rel.FirstPassage(WEAR["wear"], every=1), at=7)
    assert passage.pf == rel.failure_probability(worn, "wear", at=7).pf


@pytest.mark.guard
def test_the_intervals_allow_for_autocorrelation():
    found = [
        rel.failure_probability(from_samples({"x": chain(seed, rho=0.9)}), lambda p: 1.5 - p.x) for seed in range(60)
    ]
    pf = stats.norm.sf(1.5)
    assert sum(risk.lower < pf < risk.upper for risk in found) >= 53  # binomial errors would cover 30
    assert np.mean([risk.cov for risk in found]) < 2 * np.std([risk.pf for risk in found]) / pf


def test_weights_and_shuffled_copies_lower_the_effective_size():
    x = chain(1)
    shifted = from_samples({"x": x}, np.exp(x))
    assert shifted.mean["x"] == pytest.approx(1, abs=0.2)
    assert shifted.diagnostics["ess"] < 4000 / 2
    copied = from_samples({"x": np.random.default_rng(0).permutation(np.repeat(x[:100], 40))})
    assert copied.diagnostics["ess"] == pytest.approx(100)
    assert rel.failure_probability(copied, lambda p: 9 - p.x).upper > 0.03


def test_chains_that_disagree_or_diverged_are_doubted():
    frame = pd.DataFrame({"chain__": np.tile([1, 2], 2000), "x": chain(2), "divergent__": 0})
    assert not from_samples(frame).warnings
    assert codes(from_samples(frame.assign(divergent__=frame.x > 2))) == ["draws-unconverged"]
    apart = from_samples(frame.assign(x=frame.x + frame.chain__))
    assert not rel.failure_probability(apart, lambda p: 2 - p.x).reliable


@pytest.mark.guard
def test_every_form_gives_the_same_variables(tmp_path):
    generator = np.random.default_rng(3)
    given = {"lambda": generator.normal(size=200), "m": generator.normal(size=(200, 2, 3)), "k": np.arange(200) % 2}
    stan = {f"m.{i + 1}.{j + 1}": given["m"][:, i, j] for j in range(3) for i in range(2)}
    python = {f"m[{i}, {j}]": given["m"][:, i, j] for i in range(2) for j in range(3)}
    frames = [
        pd.DataFrame({"lambda": given["lambda"], **m, "k": given["k"], "lp__": 0, "draw": 1}) for m in (stan, python)
    ]
    first = from_samples(given)
    first.save(tmp_path / "draws.npz")
    loaded = rel.load(tmp_path / "draws.npz", from_samples(given).model)
    for posterior in (first, loaded, *map(from_samples, [*frames, first.to_arviz()])):
        assert list(posterior.samples) == ["lambda_", "m", "k"]
        assert posterior.mean["m"] == pytest.approx(given["m"].mean(axis=0))
        risk = rel.failure_probability(posterior, lambda p: p.m[p.k, 2])
        assert risk.pf == pytest.approx(np.mean(given["m"][range(200), given["k"], 2] <= 0))


@pytest.mark.guard
def test_the_report_says_where_its_figures_come_from(worn, tmp_path):
    rel.write_report(worn, tmp_path / "report.html", target_beta=3.8)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "4,000 draws that were made elsewhere" in page and "The draws of “rate”" in page
    assert "the prior's" not in page and "this is the prior" not in page


@pytest.mark.parametrize(
    "action",
    [
        *(
            lambda post, method=method: rel.failure_probability(post, "wear", at=3, method=method)
            for method in ("monte-carlo", "subset", "importance", "form")
        ),
        lambda post: rel.sensitivity(post, "wear", at=7),
        lambda post: rel.plan(post, "wear"),
        lambda post: post.update({"time": [3]}),
        lambda post: rel.failure_probability(post.model, "wear", at=3),
        lambda post: rel.fit(post.model),
        lambda post: rel.as_function(post.model),
        lambda post: post.model.prior.sample(5),
        lambda post: post.model.simulate([3]),
        lambda post: rel.Model(post.model.prior, observe={"y": rel.observe.Normal(WEAR["wear"], sd=1)}),
    ],
)
def test_nothing_falls_back_on_a_prior(worn, action):
    with refused("needs the prior and the likelihood"):
        action(worn)


@pytest.mark.parametrize(
    ("samples", "weights", "message"),
    [
        (np.ones((50, 2)), None, "the samples are a ndarray"),
        ({}, None, "no variable"),
        ({"x": np.ones((4, 1000))}, None, "x has 4 draws.*chain after chain"),
        ({"x": np.ones(50), "y": np.ones(60)}, None, "x has 50 draws, and y has 60"),
        ({"x": [1.0] * 30 + [np.nan]}, None, "x is nan in draw 30"),
        ({"x": ["a"] * 30}, None, "more than numbers"),
        (pd.DataFrame({"x[1]": np.ones(30), "x[3]": 1}), None, "the columns of x do not fill an array"),
        ({"x": np.ones(30)}, -np.ones(30), "If they are logarithms"),
    ],
)
def test_bad_samples_are_refused(samples, weights, message):
    with refused(message):
        from_samples(samples, weights)
