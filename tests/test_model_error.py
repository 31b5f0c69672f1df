"""Growth by numerical integration, and errors that readings share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxrel as rel

PANEL = {"a0": 9.0, "stress_range": 48.28, "ln_c": -27.0}


@jax.jit
def both_ways(t, m):
    return rel.laws.paris(t, m=m, a_max=1e3, steps=5, **PANEL), rel.laws.paris(t, m=m, **PANEL)


@given(st.floats(0, 2e6), st.sampled_from([1.5, 2.0, 2.5, 3.0, 3.5]))
def test_a_power_law_is_integrated_exactly(t, m):
    with jax.enable_x64(True):
        integrated, closed = map(float, both_ways(t, m))
    assert integrated == pytest.approx(closed if closed < 1e3 else np.inf, rel=1e-9)


def test_a_geometry_factor_and_a_rate_error_converge_to_quadrature(x64):
    error = np.array([0.2, -0.3, 0.1, 0.4])

    def geometry(a):
        return jnp.cos(np.pi * a / 152.4) ** -0.5

    def pace(a):
        wander = np.interp(np.log(a), np.linspace(np.log(9), np.log(55), 4), error)
        return np.exp(27 - wander) * (48.28 * np.sqrt(np.pi * a / np.cos(np.pi * a / 152.4))) ** -3

    def crack(t, steps, error=error):
        return rel.laws.paris(t, m=3, geometry=geometry, a_max=55, rate_error=error, steps=steps, **PANEL)

    cycles = integrate.quad(pace, 9, 40, points=9 * (55 / 9) ** np.array([1 / 3, 2 / 3]))[0]
    coarse, fine = (abs(jax.jit(crack, static_argnums=1)(cycles, steps) / 40 - 1) for steps in (9, 36))
    assert fine < 1e-3
    assert coarse / fine == pytest.approx(16, rel=0.3)
    times = np.array([0, 1e9, cycles, cycles - 1, cycles + 1])
    sizes, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda t: crack(t, 9))))(times)
    assert sizes[:2].tolist() == pytest.approx([9, np.inf])
    assert slopes[:3].tolist() == pytest.approx([1 / pace(9), 0, float(sizes[4] - sizes[3]) / 2], rel=1e-6)


def test_a_rate_that_is_nan_or_a_missing_end_shows():
    assert np.isnan(rel.laws.growth(1.0, start=1.0, end=2.0, rate=lambda a: -a, steps=2))
    with pytest.raises(rel.JaxrelError, match="need a_max"):
        rel.laws.paris(1.0, m=3, geometry=jnp.sqrt, **PANEL)


def test_correlated_residuals_match_generalised_least_squares():
    times, values = np.array([0.5, 1, 1.2, 4, 4.1, 9]), np.array([0.9, 1.3, 1.2, 2.0, 2.2, 5.1])
    model = rel.Model(
        rel.Prior(b=rel.Normal(mean=0.5, sd=0.2), error=rel.Normal(mean=0, sd=0.4)),
        process=rel.processes.correlated_error("error", sd=0.4, length=2.0),
        observe={"y": rel.observe.Normal(lambda p, t: p.b * t + p.error, sd=0.1)},
    )
    cov = 0.04 * np.outer(times, times) + 0.16 * np.exp(-np.abs(times - times[:, None]) / 2) + 0.01 * np.eye(6)
    evidence = rel.fit(model, {"time": times, "y": values}).log_evidence
    assert evidence == pytest.approx(stats.multivariate_normal(0.5 * times, cov).logpdf(values), abs=1e-6)
