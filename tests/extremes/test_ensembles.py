import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from tests.support import WALK, refused


def displacement(p, t):
    return p.x


@pytest.fixture(scope="module")
def oscillator():
    return rel.load_study("oscillator")


def test_poisson_crossings_follow_the_formula_of_rice():
    force = rel.processes.FourierSeries(lambda omega: 0.1, high=10, terms=200)
    times = np.linspace(0, 20, 801)
    paths = rel.extremes.Ensemble(times, force.draw(times, 4000))
    crossings = 20 * (100 / 3) ** 0.5 / (2 * np.pi) * np.exp(-(3.5**2) / 2)
    # The sd of the ensemble is off by about 0.2 %, and the exponent is twelve times as sensitive.
    truth = 1 - stats.norm.cdf(3.5) * np.exp(-crossings)
    assert paths.poisson_exceedance(3.5, absolute=False) == pytest.approx(truth, rel=0.1)
    assert paths.poisson_exceedance([3.5])[0] == pytest.approx(np.mean(paths.peaks() > 3.5), rel=0.25)


def test_poisson_crossings_follow_a_mean_that_changes():
    times = np.linspace(0, 1, 201)
    values = 10 * np.sin(np.pi * times) + np.random.default_rng(0).standard_normal((20_000, 1))
    assert rel.extremes.Ensemble(times, values).poisson_exceedance(13) == pytest.approx(stats.norm.sf(3), rel=0.25)


@pytest.mark.parametrize("backend", ["bootstrap", "optimal"])
def test_conditional_means_agree_with_kalman_filters_of_a_known_force(backend):
    times = np.arange(1, 41) * 0.05
    force = rel.processes.Recorded([0, 1, 2], [0, 6, -3])
    process = rel.processes.structure(mass=1, damping=0.5, stiffness=9, excitation=force, model_error=1, max_step=0.025)
    model = rel.Model(rel.Prior(), process=process, observe={"y": rel.observe.Normal(displacement, sd=0.1)})
    readings = model.simulate(times)
    exact = rel.fit(model, readings, backend="kalman").history
    paths = rel.extremes.conditional_means(model, readings, displacement, excitations=50, backend=backend)
    assert paths.time == pytest.approx(np.arange(81) * 0.025)
    # Each filter has some 50 effective particles, and a bias that falls with their number.
    assert np.all(np.abs(paths.values[:, 2::2].mean(axis=0) - exact.mean["x"]) < 0.15 * exact.sd["x"])
    assert paths.filter_sd[2::2] == pytest.approx(exact.sd["x"], rel=0.1)


def test_lost_filters_are_reported_however_many_steps_lie_between_the_readings():
    force = rel.processes.Recorded([0, 1, 2], [0, 6, -3])
    process = rel.processes.structure(mass=1, damping=0.5, stiffness=9, excitation=force, model_error=1, max_step=0.005)
    model = rel.Model(rel.Prior(), process=process, observe={"y": rel.observe.Normal(displacement, sd=1e-4)})
    paths = rel.extremes.conditional_means(model, {"time": [1, 2], "y": [2, -2]}, displacement, excitations=2)
    assert "At 100 % of the readings a filter had under 3 effective particles" in repr(paths)


def test_readings_of_the_force_narrow_the_ensemble(oscillator):
    model = oscillator.model.replace(model_error=2.0)
    readings = oscillator.readings(oscillator.folder / "force.csv", until=2).to_dataframe()
    spreads = [
        rel.extremes.conditional_means(model, data, displacement, excitations=50).values.std(axis=0).mean()
        for data in (readings, readings.drop(columns="force"))
    ]
    assert spreads[0] < 0.6 * spreads[1]


def test_a_hard_driven_tangent_stiffness_system_has_peaks_of_weibull_type():
    model = rel.load_study("tangent-stiffness").model.replace(intensity=1.5)
    paths = rel.extremes.simulate_paths(model, displacement, at=np.arange(0, 25.001, 0.005), count=5000)
    assert np.isnan(paths.peaks()).sum() < 10
    peaks = np.nan_to_num(paths.peaks(), nan=1)  # a path that a step took through the wall has all but touched it
    verdict = rel.extremes.hasofer_wang(peaks)
    print(verdict)
    assert verdict.family == "weibull"
    law = rel.extremes.fit_maxima(peaks[:1000], "weibull").parameters
    assert law["shape"].upper < -0.1


def test_an_ensemble_that_would_mean_nothing_is_refused(oscillator):
    with refused("model_error is 0"):
        rel.extremes.conditional_means(oscillator.model, oscillator.data, displacement)
    with refused("needs a processes.structure"):
        rel.extremes.conditional_means(WALK, {"time": [1], "y": [1]}, displacement)
    with refused("pass the limit"):
        rel.extremes.simulate_paths(WALK, displacement, at=range(1000), count=10**6)
