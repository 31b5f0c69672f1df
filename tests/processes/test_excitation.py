import numpy as np
import pytest

import jaxrel as rel
from tests.support import refused

TIMES = np.linspace(0, 4, 81)
SERIES = rel.processes.FourierSeries(lambda omega: 2 * np.exp(-omega / 3), high=12, terms=24)


@pytest.mark.parametrize(
    ("force", "variables"),
    [
        (rel.processes.FilteredNoise(20, frequency=5, damping=0.3), {}),
        (rel.processes.FilteredNoise(20, frequency=5, damping=1), {}),
        (SERIES, SERIES.variables),
    ],
    ids=["filtered", "critically damped", "series"],
)
def test_draws_given_readings_agree_with_the_kalman_filter(force, variables):
    read_at, readings, count = [0.3, 1.12, 3.9, 4.0], [1.0, -2.0, 0.5, 1.5], 20_000
    process = rel.processes.structure(mass=1, damping=1, stiffness=1, excitation=force)
    model = rel.Model(rel.Prior(**variables), process=process, observe={"y": rel.observe.Normal(force.force, sd=0.4)})
    posterior = rel.fit(model, {"time": read_at, "y": readings}, backend="kalman")
    filtered = rel.extremes.simulate_paths(posterior, force.force, at=[4], count=count).values[:, 0]
    drawn = force.draw(TIMES, count, given=(read_at, readings), sd=0.4)[:, -1]
    assert drawn.mean() == pytest.approx(filtered.mean(), abs=4 * drawn.std() * (2 / count) ** 0.5)
    assert drawn.std() == pytest.approx(filtered.std(), rel=4 / count**0.5)


def test_a_series_has_the_variance_of_its_spectrum():
    assert SERIES.draw(TIMES, 20_000)[:, 7].var() == pytest.approx(6 * (1 - np.exp(-4)), rel=0.04)


def test_drawn_white_noise_integrates_to_a_wiener_process():
    draws = rel.processes.WhiteNoise("level").draw(TIMES, 20_000, prior=rel.Prior(level=3))
    assert np.trapezoid(draws, TIMES).var() == pytest.approx(9 * 4, rel=0.05)


def test_what_cannot_be_drawn_is_refused():
    with refused("give prior="):
        rel.processes.WhiteNoise("level").draw(TIMES)
    with refused("WhiteNoise cannot be conditioned"):
        rel.processes.WhiteNoise(1).draw(TIMES, given=([1], [1]), sd=1)
    with refused("the times do not rise"):
        rel.processes.Recorded([0, 0], [1, 2])
