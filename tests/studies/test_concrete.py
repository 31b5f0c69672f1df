"""`chloride` and `carbonation` against their references. Run the slow tests with -s to see their figures."""

import itertools

import jax
import numpy as np
import pytest

import jaxrel as rel
from benchmarks import degeneracy as experiment
from jaxrel.priors.parameters import Parameters
from tests import pier
from tests.support import reference, refused, said

CHLORIDE, CARBONATION = experiment.STUDY, rel.load_study("carbonation")
FILES = {"no data": None, "1.02 mm": "shallow.csv", "5.91 mm": "median.csv", "16.1 mm": "deep.csv"}
SITE = {"wind_speed": 6, "sea_wind_share": 0.5, "coast_distance": 0.03, "water_cement": 0.4, "cover": 40}
SITE |= {"bar_diameter": 19.1, "threshold": 1.2}


def chloride_case(name):
    if name.startswith("profile"):
        return CHLORIDE.model.replace(chloride_sd=float(name.split()[-1])), experiment.PROFILE_C
    return CHLORIDE.model, None if name == "no data" else experiment.case(name)


def questions():
    """Yield each reference case as a model, its readings and the entries of its limit states."""
    for name, entries in reference("chloride").items():
        yield *chloride_case(name), {key: entries[key] for key in CHLORIDE.model.limit_states}
    for name, entries in reference("carbonation").items():
        yield CARBONATION.model, FILES[name] and CARBONATION.folder / FILES[name], {"initiation": entries}


def columns(entries):
    return (np.array([entry.get(key, 0) for entry in entries]) for key in ("year", "pf", "se"))


@pytest.mark.parametrize("site", [{}, SITE], ids=["as published", "another site"])
def test_the_pier_follows_the_published_equations(site, x64):
    factors, model = pier.draw(5000), CHLORIDE.model.replace(**site)
    piers = pier.Piers(factors, *site.values())

    def evaluate(variables):
        p = Parameters(variables, model.prior.constants, {"depth": 30.0})
        return [g(p, 40.0) for g in model.limit_states.values()], model.observe["chloride"].predict(p, 40.0)

    (initiation, cracking, strength_loss), chloride = jax.jit(jax.vmap(evaluate))(factors)
    np.testing.assert_array_equal(initiation <= 0, piers.onset <= 40)
    np.testing.assert_allclose(cracking, piers.at_crack - piers.loss(40), atol=1e-8)
    np.testing.assert_allclose(strength_loss, 20 - piers.loss(40), atol=1e-8)
    np.testing.assert_allclose(chloride, piers.chloride(30, 40), rtol=1e-9, atol=1e-200)


@pytest.mark.parametrize("name", reference("chloride"))
def test_weighted_draws_meet_the_chloride_reference(name):
    posterior = rel.fit(*chloride_case(name), backend="importance", particles=100_000)
    found, truth = rel.degeneracy(posterior), reference("chloride")[name]
    assert found.effective_ratio == pytest.approx(
        truth["effective_sample_ratio"], rel=4 / np.sqrt(found.effective_size)
    )
    for limit_state in CHLORIDE.model.limit_states:
        years, pf, se = columns(truth[limit_state])
        errors = np.abs(experiment.counted(posterior, limit_state, years) - pf)
        assert np.all((errors <= 4 * (pf * found.scatter(pf) + se) + 1e-4 * pf)[pf * found.effective_size > 10])


@pytest.mark.parametrize("name", FILES)
def test_carbonation_meets_its_reference(name):
    years, pf, _ = columns(reference("carbonation")[name])
    posterior = rel.fit(CARBONATION.model, FILES[name] and CARBONATION.folder / FILES[name])
    risk = rel.failure_probability(posterior, "initiation", at=years)
    assert np.all(np.abs(risk.pf / pf - 1) < np.minimum(4 * risk.cov, 0.15))
    assert posterior.warnings == risk.warnings == []


@pytest.mark.parametrize("number", range(1, 7))
def test_nuts_declines_a_rating(number):
    with refused(r"'rating' \(Ordinal\) is flat between jumps"):
        rel.fit(CHLORIDE.model, experiment.case(number), backend="nuts")


def test_a_simulated_visit_has_one_rating_and_a_copied_one_is_noticed():
    visit = CHLORIDE.model.simulate(CHLORIDE.data)
    assert visit[["chloride", "rating"]].count().tolist() == [5, 1]
    assert rel.fit(CHLORIDE.model, visit, backend="importance", particles=100_000).warnings == []
    copied = rel.fit(CHLORIDE.model, CHLORIDE.data.assign(rating="I"), backend="importance", particles=100_000)
    assert "Year 30 has 6 ratings" in said(copied, "model-check")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_the_references_are_met_at_default_settings(seed):
    scores = []
    for model, data, limit_states in questions():
        posterior = rel.fit(model, data, seed=seed)
        for name, entries in limit_states.items():
            years, pf, se = columns(entries)
            risk = rel.failure_probability(posterior, name, at=years, seed=seed)
            assert posterior.warnings == risk.warnings == []
            slack = 2 * se + 5e-4 * pf  # the reference's own error, and its four digits
            held = (risk.lower - slack <= pf) & (pf <= risk.upper + slack)
            scores.append([np.abs(risk.pf / pf - 1), (np.abs(risk.pf - pf) - slack) / pf, held, pf < 1e-5])
    plain, beyond, held, deep = np.hstack(scores)
    print(
        f"seed {seed}: {np.sum(beyond < 0.15)} of {beyond.size} within 15 %; worst {plain.max():.1%}, beyond the "
        f"reference's error {beyond.max():.1%}, below 1e-5 {plain[deep > 0].max():.1%}; {held.sum():.0f} intervals hold"
    )
    assert np.mean(beyond < 0.15) >= 0.97
    assert beyond.max() < 0.3
    assert held.mean() >= 0.9


def assert_agree(fits):
    """Allow four standard errors between any two back ends' means, and return the widest gap in sd."""
    worst = 0.0
    for one, other in itertools.combinations(fits, 2):
        error = np.sqrt(sum(1 / rel.degeneracy(fit).effective_size for fit in (one, other)))
        gap = max(abs(one.mean[name] - other.mean[name]) / max(sd, other.sd[name]) for name, sd in one.sd.items())
        assert gap < 4 * error
        worst = max(worst, gap)
    return worst


@pytest.mark.slow
@pytest.mark.parametrize("name", "123456")
def test_the_back_ends_agree_on_their_own_samples(name):
    backends = ("ibis", "smc", "gmpf")  # each has its own seed, or ibis and smc would share their draws
    fits = [rel.fit(*chloride_case(name), backend=backend, seed=seed) for seed, backend in enumerate(backends)]
    counted, auto = [], []
    for fit, limit_state in itertools.product(fits, CHLORIDE.model.limit_states):
        years, pf, se = columns(reference("chloride")[name][limit_state])
        found = rel.degeneracy(fit)
        errors = np.abs(experiment.counted(fit, limit_state, years) - pf) / (pf * found.scatter(pf) + se + 5e-5 * pf)
        counted += errors[pf * found.effective_size > 10].tolist()
        risk = rel.failure_probability(fit, limit_state, at=years)
        auto += ((np.abs(risk.pf - pf) - 2 * se) / pf).tolist()
    spread = np.ptp([fit.log_evidence for fit in fits])
    print(
        f"case {name}: means {assert_agree(fits):.3f} sd, log evidence {spread:.3f}, "
        f"counted pf {max(counted):.1f} standard errors, pf by default {max(auto):.1%}"
    )
    assert max(counted) < 4
    assert max(auto) < 0.15
    assert spread < 4 * np.sqrt(2 / (10_000 * reference("chloride")[name]["effective_sample_ratio"]))


@pytest.mark.slow
@pytest.mark.parametrize("case", [chloride_case("profile C, sd 1"), (CARBONATION.model, CARBONATION.data)])
def test_nuts_agrees_where_there_is_no_rating(case):
    print(f"means {assert_agree([rel.fit(*case, backend=backend) for backend in ('nuts', 'ibis')]):.3f} sd")


@pytest.mark.slow
def test_profile_d_is_worse_than_c_now_and_better_later():
    risks = experiment.profiles()
    assert risks["D"].lower[0] > risks["C"].upper[0]
    assert risks["D"].upper[1] < risks["C"].lower[1]


@pytest.mark.slow
@pytest.mark.parametrize(("sd", "size"), [(1, 1000), (1, 10_000), (2, 1000), (2, 10_000)])
def test_weights_alone_scatter_as_the_effective_size_predicts(sd, size):
    piers, tolerance = pier.Piers(pier.draw(1_000_000)), 4 / np.sqrt(2 * experiment.RUNS)
    limit = [pier.scatter_over_binomial(piers.weights(sd), piers.onset <= year) for year in experiment.YEARS]
    measured, binomial, predicted = experiment.scatter(sd, size)
    assert measured / binomial == pytest.approx(limit, rel=tolerance)
    assert measured == pytest.approx(predicted, rel=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", experiment.CURES)
def test_merging_biases_the_tail_and_ibis_does_not(name):
    value, error = experiment.bias(experiment.CURES[name], experiment.YEARS)
    if name.startswith("merging"):
        assert np.all(value < -10 * error)
    else:
        assert np.all(np.abs(value) < 4 * error + 5e-5)  # the reference has four digits
