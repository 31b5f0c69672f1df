import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxrel as rel

pytestmark = pytest.mark.usefixtures("x64")


def paris(values, t):
    return rel.laws.paris(t, a0=values[0], stress_range=values[1], ln_c=values[2], m=values[3])


@pytest.mark.parametrize("m", [1.5, 2 - 1e-9, 2.0, 2.0003, 2.001, 3.5])
def test_paris_solves_its_differential_equation(m):
    ln_c = np.log(4e-7) - m * np.log(60 * np.sqrt(np.pi))
    solved = solve_ivp(lambda n, a: np.exp(ln_c) * (60 * np.sqrt(np.pi * a)) ** m, (0, 1e6), [2.0], rtol=1e-12, atol=0)
    assert paris([2.0, 60.0, ln_c, m], 1e6) == pytest.approx(solved.y[0, -1], rel=1e-9)


def test_gradient_is_right_at_the_singular_exponent():
    values = np.array([2.0, 60.0, -24.0, 2.0])
    differences = [(paris(values + step, 1e6) - paris(values - step, 1e6)) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(jax.grad(paris)(values, 1e6), differences, rtol=1e-6)


def test_run_away_is_infinite_and_leaves_gradients_finite():
    values = np.array([2.0, 60.0, -33.0, 3.5])
    assert paris(values, 1e12) == np.inf
    assert np.isfinite(jax.grad(lambda v: jax.numpy.minimum(paris(v, 1e12), 20.0))(values)).all()


def test_no_load_gives_no_growth():
    assert paris([2.0, -1.0, -33.0, 3.5], 1e7) == pytest.approx(2.0)


def test_power_growth_is_the_published_alloy_law():
    expected = 0.9 * (1 - 0.9**1.2 * 5.0 * 1.2 * 0.06) ** (-1 / 1.2)
    assert rel.laws.power_growth(0.06, start=0.9, rate=5.0, power=1.2) == pytest.approx(expected, rel=1e-12)
