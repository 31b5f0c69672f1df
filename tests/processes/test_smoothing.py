"""Past states, against Gaussian conditioning on the whole path and against a smoother on a grid."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from tests.support import NILE, nile_flow, refused

guard = pytest.mark.guard
KNOWN = NILE.replace(reading_sd=15099**0.5, level_sd=1469.1**0.5)
READ = {"y": rel.observe.Normal(lambda p, t: p.x, sd=0.5)}


def conditioned(kernel, times, read_at, readings, variance):
    """Return the mean and covariance of a Gaussian process of mean 0, and the readings' log density."""
    times, read_at = np.asarray(times, float), np.asarray(read_at, float)
    seen = kernel(read_at[:, None], read_at) + variance * np.eye(len(read_at))
    gain = np.linalg.solve(seen, cross := kernel(read_at[:, None], times)).T
    log_density = -(readings @ np.linalg.solve(seen, readings) + np.linalg.slogdet(seen)[1]) / 2
    return gain @ readings, kernel(times[:, None], times) - gain @ cross, log_density


def nile(times, reading=15099, level=1469.1, rows=100):
    data = nile_flow()[:rows]

    def kernel(s, t):
        return 1e7 + level * (np.minimum(s, t) - 1871)

    return conditioned(kernel, times, data.year, data.flow.to_numpy(float), reading)


def assert_near(past, name, mean, sd):
    assert not past.warnings and past.ess > 200  # or the tolerances would be idle
    for found, spread in ((past.mean[name], past.sd[name]), (past.samples[name].mean(0), past.samples[name].std(0))):
        assert np.abs((found - mean) / sd).max() < 4.5 / past.ess**0.5
        assert np.abs(spread / sd - 1).max() < 4.5 / past.ess**0.5


def test_the_nile_is_smoothed_exactly():
    times = [1970, 1871, 1898.5, 1899]
    past, (mean, covariance, _) = rel.fit(KNOWN, nile_flow(), backend="kalman").smooth(times), nile(times)
    assert (past.method, past.ess) == ("rts", 4096)
    np.testing.assert_allclose([past.mean["level"], past.sd["level"] ** 2], [mean, np.diag(covariance)], rtol=1e-6)
    assert_near(past, "level", mean, np.diag(covariance) ** 0.5)
    change = covariance[2, 2] + covariance[3, 3] - 2 * covariance[2, 3]
    assert np.diff(past.samples["level"])[:, 2].var() == pytest.approx(change, rel=4 * (2 / 4096) ** 0.5)
    assert list(past.to_dataframe()) == ["time", "level_mean", "level_sd"]


@guard
@pytest.mark.parametrize("method", ["auto", "backward"])
def test_the_nile_after_a_bootstrap_filter(method):
    past = rel.fit(KNOWN, nile_flow(), backend="bootstrap").smooth(method=method)
    mean, covariance, _ = nile(past.times)
    assert_near(past, "level", mean, np.diag(covariance) ** 0.5)


@guard
def test_unknown_noise_is_averaged_over():
    times, sds = [1875, 1898], 50 * np.exp(z := np.linspace(-5, 3, 200))
    means, covariances, heights = map(np.array, zip(*(nile(times, level=sd**2, rows=40) for sd in sds), strict=True))
    weights = np.exp(heights - heights.max() - z**2 / 2)
    mean = np.average(means, 0, weights)
    sd = np.average(np.diagonal(covariances, 0, 1, 2) + (means - mean) ** 2, 0, weights) ** 0.5
    posterior = rel.fit(NILE.replace(reading_sd=15099**0.5), nile_flow()[:40], particles=2000)
    assert_near(posterior.smooth(times), "level", mean, sd)


@guard
@pytest.mark.parametrize("method", ["rts", "backward"])
def test_a_drift_small_steps_and_a_replacement(method):
    def step(p, t, dt, noise):
        return {"x": p.x + p.drift * dt + jnp.sqrt(dt) * noise[0]}

    process = rel.Process(start=lambda p: {"x": 0.0}, step=step, noise_size=1, max_step=0.5)
    prior, repairs = rel.Prior(drift=rel.Normal(mean=0, sd=0.7)), {"new": rel.Replacement("drift")}
    model = rel.Model(prior, process=process, observe=READ, repairs=repairs)
    data = {"time": [2, 2, 5, 6, 9], "y": [1, 1.4, 4, None, -2], "new": [0, 0, 0, 1, 0]}
    past = rel.fit(model, data).smooth([1, 3.2, 5.5, 8], method=method)

    def kernel(s, t):
        return np.minimum(s, t) + 0.49 * s * t

    lives = (
        conditioned(kernel, [1, 3.2, 5.5], [2, 2, 5], np.array([1, 1.4, 4]), 0.25),
        conditioned(kernel, [2], [3], np.array([-2.0]), 0.25),
    )
    assert_near(past, "x", np.hstack([x[0] for x in lives]), np.hstack([np.diag(x[1]) for x in lives]) ** 0.5)
    if method == "rts":
        assert not rel.fit(model, data).smooth(6).samples["x"].any()


@guard
def test_a_gamma_process_with_a_censored_reading_meets_a_grid():
    model = rel.Model(rel.Prior(scale=0.5), process=rel.processes.gamma("x", shape=2.0, scale="scale"), observe=READ)
    x = np.linspace(0, 12, 1201)
    step = stats.gamma.pdf(x - x[:, None], 2, scale=0.5)
    seen = [stats.norm.cdf(0.8, x, 0.5), stats.norm.pdf(2.5, x, 0.5), 1, stats.norm.pdf(3, x, 0.5)]
    ahead, behind = [step[0] * seen[0]], [np.ones_like(x)]
    for k in range(1, 4):
        ahead, behind = [*ahead, ahead[-1] @ step * seen[k]], [step @ (seen[-k] * behind[0]), *behind]
    weights = np.multiply(ahead, behind) / np.multiply(ahead, behind).sum(axis=1, keepdims=True)
    past = rel.fit(model, {"time": [1, 2, 4], "y": ["<0.8", 2.5, 3]}).smooth([1, 2, 3, 4])
    assert_near(past, "x", weights @ x, (weights @ x**2 - (weights @ x) ** 2) ** 0.5)


@guard
def test_a_step_without_a_density_keeps_to_its_ancestors():
    def step(p, t, dt, noise):
        return {"x": p.x + p.v * dt, "v": p.v + jnp.sqrt(dt) * noise[0]}

    process = rel.Process(start=lambda p: {"x": 0.0, "v": 1.0}, step=step, noise_size=1)
    model = rel.Model(rel.Prior(), process=process, observe=READ)
    posterior = rel.fit(model, model.simulate(np.arange(1, 16)))
    exact, sampled = (posterior.smooth(range(2, 16), method=method) for method in ("rts", "backward"))
    for name in "xv":
        assert_near(sampled, name, exact.mean[name], exact.sd[name])


@pytest.mark.slow
def test_a_smoother_that_cannot_reach_a_reading_is_doubted():
    model = rel.Model(rel.Prior(), process=rel.processes.wiener("x", sd=0.05), observe=READ)
    past = rel.fit(model, {"time": [1, 2, 3], "y": [0, 0, 40]}).smooth(method="backward")
    assert "smoother-unsettled" in [warning.code for warning in past.warnings]


@guard
def test_pf_at_past_and_later_times_of_a_long_record():
    times, posterior = [1880, 1900, 1913, 1975], rel.fit(KNOWN, nile_flow())
    mean, covariance, _ = nile(times)
    risk = rel.failure_probability(posterior, lambda p, t: p.level - 850, at=times)
    pf = stats.norm.cdf(850, mean, np.diag(covariance) ** 0.5)
    assert (risk.pf[0], risk.converged[0]) == (0, False) and pf[0] < risk.upper[0] < 2e-3
    assert np.all(np.abs(risk.pf[1:] / pf[1:] - 1) < 4 * risk.cov[1:])
    with refused("Ask for a span that starts at the last reading"):
        rel.failure_probability(posterior, rel.FirstPassage(lambda p, t: p.level, every=0.25, since=1880))
    line = rel.plots.smoothed(posterior).lines[0]
    np.testing.assert_allclose(line.get_ydata(), nile(line.get_xdata())[0], rtol=1e-6)


def test_what_cannot_be_smoothed_is_refused():
    with refused("smooth is for a model with a process"):
        rel.fit(rel.Model(rel.Prior(x=rel.Normal(mean=0, sd=1)))).smooth()
    with refused("from the start, 1871, to the last reading, 1970"):
        rel.fit(KNOWN, nile_flow(), backend="kalman").smooth(1971)
