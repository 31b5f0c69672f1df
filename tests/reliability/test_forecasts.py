"""Failure probabilities and lives of processes."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from tests.support import STANDARD, WALK, codes, reference, refused, said

READING = {"time": [9], "y": [2]}  # after which x is N(1.8, 0.9)
WEAR = rel.Model(
    rel.Prior(limit=10.0),
    process=rel.processes.gamma("x", shape=1, scale=0.5),
    observe={"y": rel.observe.Normal(lambda p, t: p.x, sd=0.3)},
    limit_states={"worn": lambda p, t: p.limit - p.x},
)


def below_twelve(p, t):
    return 12 - p.x


def assert_close(risk, truth):
    assert np.all(risk.converged), risk
    assert np.all(np.abs(np.log(risk.pf / truth)) <= 4 * risk.cov + 1e-3), (risk, truth)


def wear_given_reading(later):
    """Return WEAR's pf after reading 2 at the time 4."""
    x = np.linspace(0, 6, 6001)
    weights = stats.gamma.pdf(x, 4, scale=0.5) * stats.norm.pdf(2, x, 0.3)
    return [np.average(stats.gamma.sf(10 - x, time - 4, scale=0.5), weights=weights) for time in later]


def test_the_prior_of_the_linear_gaussian_study():
    truth = reference("linear-gaussian")["no data"]
    risk = rel.failure_probability(rel.load_study("linear-gaussian").model, "margin", at=[0, 20])
    assert_close(risk, list(truth.values()))


@pytest.mark.parametrize("backend", ["kalman", "bootstrap"])
def test_a_linear_model_reaches_the_tail_of_its_present_state(backend):
    times = np.array([9, 11, 50])
    risk = rel.failure_probability(rel.fit(WALK, READING, backend=backend), lambda p, t: 8 - p.x, at=times)
    assert_close(risk, stats.norm.sf(8, 1.8, np.sqrt(times - 8.1)))


@pytest.mark.guard
def test_particles_reach_the_tail_of_the_future_noise():
    times = [5, 8, 20]
    risk = rel.failure_probability(rel.fit(WEAR, {"time": [4], "y": [2]}), "worn", at=times)
    assert_close(risk, wear_given_reading(times))


def test_a_short_path_reaches_a_state_that_no_particle_has():
    posterior, x = rel.fit(WEAR.replace(limit=3.6), {"time": [4], "y": [2]}), np.linspace(0, 6, 60_001)
    truth = np.average(x > 3.6, weights=stats.gamma.pdf(x, 4, scale=0.5) * stats.norm.pdf(2, x, 0.3))
    assert_close(rel.failure_probability(posterior, "worn"), truth)


def test_a_long_path_gives_only_a_bound_for_such_a_state():
    posterior = rel.fit(WEAR.replace(limit=8.0), {"time": range(1, 13), "y": np.arange(1, 13) / 2})
    risk = rel.failure_probability(posterior, "worn")
    assert not risk.converged
    assert risk.lower < 2.4e-13 < 3e-4 < risk.upper < 3e-3  # the first is from a filter on a grid
    assert codes(risk)[0] == ("few-failures" if risk.pf else "no-failure-found")


@pytest.mark.parametrize("backend", ["kalman", "smc"])
def test_a_past_time_is_judged_by_all_the_readings(backend):
    risk = rel.failure_probability(rel.fit(WALK, READING, backend=backend), lambda p, t: 3 - p.x, at=4)
    assert_close(risk, stats.norm.sf(3, 0.8, 2.4**0.5))


def test_first_passage_of_a_walk_counts_every_check_in_its_window():
    grid, step = np.linspace(-30, 12, 2101), 0.02
    weights, kernel = np.r_[np.ones(2100), 0.5] * step, stats.norm.pdf(grid[:, None] - grid)
    density, truth = stats.norm.pdf(grid, 0, 5**0.5), [stats.norm.sf(12, 0, 5**0.5)]
    for _ in range(15):
        truth.append(truth[-1] + (weights * density) @ stats.norm.sf(12 - grid))
        density = kernel @ (weights * density)
    risk = rel.failure_probability(WALK, rel.FirstPassage(below_twelve, every=1, since=5), at=[8, 20])
    assert_close(risk, [truth[3], truth[15]])
    assert "from 5 to 20" in repr(risk)
    with refused("before its window opens at 5"):
        rel.failure_probability(WALK, rel.FirstPassage(below_twelve, every=1, since=5), at=3)


def test_first_passage_needs_no_process():
    swing = rel.FirstPassage(lambda p, t: 2 - p.x * jnp.sin(jnp.pi * t / 2), every=0.25)
    prior = rel.Prior(x=STANDARD)
    assert_close(rel.failure_probability(prior, swing, at=[2, 4]), np.array([1, 2]) * stats.norm.sf(2))
    assert rel.remaining_life(prior, swing, horizon=8).never_fails == pytest.approx(1 - 2 * stats.norm.sf(2), abs=0.009)


def oscillator_risk(limit, backend="kalman", **settings):
    study = rel.load_study("oscillator")
    posterior = rel.fit(study.model.replace(limit=limit), study.data, backend=backend)
    return rel.failure_probability(posterior, "excursion", at=20, **settings)


def test_first_passage_of_the_oscillator():
    risk = oscillator_risk(2.0)
    assert risk.since == 10
    assert risk.pf == pytest.approx(reference("oscillator")["first_passage by 20 s"][0]["pf"], rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("entry", "seeds", "factor"), [(0, 10, 1.2), (1, 5, 1.5), (2, 1, 1.5)])
def test_rare_first_passages_of_the_oscillator(entry, seeds, factor):
    truth = reference("oscillator")["first_passage by 20 s"][entry]
    for seed in range(seeds):
        risk = oscillator_risk(truth["limit"], seed=seed)
        print(f"{risk.pf:.3g} [{risk.lower:.3g}, {risk.upper:.3g}] for {truth['pf']}", risk.evaluations, risk.warnings)
        assert 1 / factor < risk.pf / truth["pf"] < factor


@pytest.mark.guard
def test_intervals_hold_the_truth_with_the_error_of_the_filter_in_them():
    times, held = [6, 10, 20], 0
    for seed in range(60):
        risk = rel.failure_probability(rel.fit(WEAR, {"time": [4], "y": [2]}, seed=seed), "worn", at=times, seed=seed)
        held += (risk.lower < wear_given_reading(times)) & (wear_given_reading(times) < risk.upper)
    print(f"held, of 60: {held}")
    assert stats.binomtest(int(held.sum()), 180, 0.95, alternative="less").pvalue > 1e-3


def test_the_life_of_a_gamma_process_has_its_closed_form():
    life = rel.remaining_life(WEAR, "worn")
    levels = np.array([0.05, 0.5, 0.95])
    reached = stats.gamma.sf(10, life.quantile(levels), scale=0.5)
    assert np.all(np.abs(reached - levels) < 4 * np.sqrt(levels * (1 - levels) / 10_000))
    assert (life.already_failed, life.never_fails, life.warnings) == (0, 0, [])


def test_the_life_of_a_wiener_process_is_inverse_gaussian():
    model = rel.Model(rel.Prior(), process=rel.processes.wiener("x", drift=1e-4, sd=0.01))
    median = rel.remaining_life(model, below_twelve).quantile(0.5)
    # Four standard errors are 1.4 %, and checks at finite spacing add under 1 %.
    assert median == pytest.approx(stats.invgauss(12e4 / 144e4, scale=144e4).median(), rel=0.024)


def test_a_search_that_ends_says_so():
    life = rel.remaining_life(WEAR, "worn", horizon=20)
    assert life.horizon == 20
    assert life.never_fails == pytest.approx(stats.gamma.cdf(10, 20, scale=0.5), abs=0.02)
    assert "at 20" in said(life, "search-ended")


def test_hazard_and_target_time_of_a_process():
    survived = stats.gamma.cdf(10, [[8, 20], [9, 21]], scale=0.5)
    assert_close(rel.hazard(WEAR, "worn", at=[8, 20]), 1 - survived[1] / survived[0])
    crossing = rel.time_to_target(WEAR, "worn", pf=1e-3)
    assert stats.gamma.sf(10, crossing.time, scale=0.5) == pytest.approx(1e-3, rel=0.2)


def test_a_margin_that_never_falls_ends_with_a_bound_and_a_budget_is_kept():
    risk = rel.failure_probability(WALK, lambda p, t: jnp.maximum(1 - p.x, 0.5), at=1)
    assert (risk.pf, risk.upper < 1e-3) == (0, True)
    short = rel.failure_probability(WALK, below_twelve, at=1, budget=20_000)
    assert short.evaluations <= 20_000
    assert "budget-spent" in codes(short)


def test_methods_for_fixed_unknowns_are_refused():
    with refused("'form' cannot follow a process"):
        rel.failure_probability(WALK, below_twelve, at=1, method="form")
    with refused("sensitivity needs unknowns that are fixed"):
        rel.sensitivity(WALK, below_twelve, at=1)


def test_a_life_that_hangs_on_excursions_between_checks_says_so_or_is_refused():
    life = rel.remaining_life(rel.Model(rel.Prior(), process=rel.processes.wiener("x", sd=1)), below_twelve)
    low, high = life.interval(0.5)
    assert low < (12 / stats.norm.ppf(0.75)) ** 2 < high
    assert "coarse-checks" in codes(life)
    shaking = rel.processes.structure(mass=1, damping=0.5, stiffness=40, excitation=rel.processes.WhiteNoise(1))
    with refused("Make it a FirstPassage"):
        rel.remaining_life(rel.Model(rel.Prior(), process=shaking), lambda p, t: 0.4 - p.x)
