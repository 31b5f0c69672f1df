import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import jaxrel as rel
from jaxrel.priors.parameters import Parameters
from jaxrel.processes.schemes import exact_step
from tests.support import refused

FINEST, PATHS = 1024, 200


def coarsened(fine, steps):
    """Return the normals that give fewer steps along the same Wiener path, by step and path."""
    h, dt = 1 / FINEST, 1 / steps
    first, second = fine.reshape(2, steps, -1, PATHS)
    increments, areas = first * h**0.5, (first + second / 3**0.5) * h**1.5 / 2
    area = np.sum(areas + h * (increments.cumsum(axis=1) - increments), axis=1)
    first = increments.sum(axis=1) / dt**0.5
    return np.stack([first, (2 * area / dt**1.5 - first) * 3**0.5], axis=-1)


def solve(process, noise):
    dt = 1 / len(noise)

    def step(state, given):
        return jax.vmap(lambda x, z: process.step(Parameters(x), given[0], dt, z))(state, given[1]), None

    start = {name: jnp.full(PATHS, value, float) for name, value in process.start(None).items()}
    return jax.lax.scan(step, start, (dt * jnp.arange(len(noise)), noise))[0]["x"]


def order(process, fine, truth, noises):
    steps = np.array([16, 32, 64, 128])
    errors = [np.mean(np.abs(solve(process, coarsened(fine, n)[..., :noises]) - truth)) for n in steps]
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


@pytest.mark.parametrize(("scheme", "noises", "expected"), [("taylor", 2, 1.5), ("euler", 1, 0.5)])
def test_the_strong_order_with_multiplicative_noise(scheme, noises, expected, x64):
    """The equation is that of sinh(W + t² / 10), so the truth is known along each path."""
    process = rel.processes.sde(
        start=lambda p: {"x": 0.0},
        drift=lambda p, t: {"x": p.x / 2 + 2 * t * jnp.sqrt(1 + p.x**2) / 10},
        diffusion=lambda p, t: {"x": jnp.sqrt(1 + p.x**2)},
        max_step=1,
        scheme=scheme,
    )
    fine = np.random.default_rng(0).standard_normal((2, FINEST, PATHS))
    measured = order(process, fine, np.sinh(fine[0].sum(axis=0) / FINEST**0.5 + 0.1), noises)
    print(f"{scheme}: order {measured:.2f}")
    assert measured == pytest.approx(expected, abs=0.15)


def test_the_strong_order_with_additive_noise_against_diffrax(x64):
    import diffrax

    def drift(x, t):
        return jnp.sin(3 * x) + t - x

    def strength(t):
        return 1 + t / 2

    fine, h = np.random.default_rng(1).standard_normal((2, FINEST, PATHS)), 1 / FINEST

    class Given(diffrax.AbstractBrownianPath):
        normals: jax.Array
        levy_area = diffrax.SpaceTimeLevyArea
        t0, t1 = 0.0, 1.0

        def evaluate(self, t0, t1=None, left=True, use_levy=False):
            first, second = self.normals[:, jnp.round(t0 / h).astype(int)]
            area = diffrax.SpaceTimeLevyArea(dt=t1 - t0, W=first * h**0.5, H=second * (h / 12) ** 0.5)
            return area if use_levy else area.W

    def by_diffrax(normals):
        push = diffrax.ControlTerm(lambda t, x, _: strength(t), Given(normals))
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, x, _: drift(x, t)), push)
        return diffrax.diffeqsolve(terms, diffrax.ShARK(), 0.0, 1.0, h, 0.0).ys[0]

    process = rel.processes.sde(
        start=lambda p: {"x": 0.0},
        drift=lambda p, t: {"x": drift(p.x, t)},
        diffusion=lambda p, t: {"x": strength(t)},
        max_step=1,
    )
    measured = order(process, fine, jax.vmap(by_diffrax, -1)(fine), 2)
    print(f"additive: order {measured:.2f}")
    assert measured == pytest.approx(1.5, abs=0.15)


@pytest.mark.parametrize(("omega", "dt"), [(3.0, 1e-4), (3.0, 0.7), (3000.0, 1.0)])
def test_an_exact_step_is_the_matrix_exponential_even_if_stiff(omega, dt, x64):
    slope, push = np.array([[0, 1], [-(omega**2), -0.02 * omega]]), np.array([[0], [2.0]])
    step, eye = jax.device_get(jax.jit(exact_step)(slope, push, dt)), np.eye(2)
    whole, inverse = linalg.expm(slope * dt), np.linalg.inv(slope)
    covariance = integrate.quad_vec(
        lambda s: (v := linalg.expm(slope * s) @ push) @ v.T, 0, min(dt, 1500 / omega), epsrel=1e-9, epsabs=0
    )[0]
    assert eye + step.change == pytest.approx(whole, abs=1e-9)
    assert step.held == pytest.approx(inverse @ (whole - eye), rel=1e-6, abs=1e-14)
    assert step.ramp == pytest.approx(inverse @ (step.held / dt - eye), rel=1e-4, abs=1e-12)
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert step.shaking @ step.shaking.T / scale == pytest.approx(covariance / scale, abs=1e-6)


def test_matrices_give_the_stationary_covariance_of_a_chain():
    mass, stiffness = np.array([[2.0, 0.3], [0.3, 1.0]]), np.array([[30.0, -10.0], [-10.0, 10.0]])
    process = rel.processes.structure(
        mass=mass,
        damping=0.05 * stiffness,
        stiffness=stiffness,
        excitation=rel.processes.WhiteNoise(2.0, pattern=[0, 1]),
        model_error=0.5,
    )
    model = rel.Model(rel.Prior(), process=process, observe={"y": rel.observe.Normal(lambda p, t: p.x[0], sd=1e9)})
    posterior, inverse = rel.fit(model, {"time": [500], "y": [0]}), np.linalg.inv(mass)
    slope = np.block([[np.zeros((2, 2)), np.eye(2)], [-inverse @ stiffness, -0.05 * inverse @ stiffness]])
    source = linalg.block_diag(np.zeros((2, 2)), inverse @ np.diag([0.25, 4.25]) @ inverse)
    truth = np.sqrt(np.diag(linalg.solve_continuous_lyapunov(slope, -source)))
    assert np.concatenate([posterior.sd["x"], posterior.sd["v"]]) == pytest.approx(truth, rel=1e-6)


def test_the_tangent_stiffness_system_has_its_stationary_density():
    model = rel.load_study("tangent-stiffness").model.replace(model_error=0, intensity=1.0)
    power = 16 * 0.1 * np.pi**3 / np.pi**2
    x = rel.extremes.simulate_paths(model, lambda p, t: p.x, at=[15], count=10_000).values[:, 0]
    grid = np.linspace(-1, 1, 2001)
    cumulative = integrate.cumulative_trapezoid(np.abs(np.cos(np.pi * grid / 2)) ** power, grid, initial=0)
    fit = stats.kstest(x, lambda at: np.interp(at, grid, cumulative / cumulative[-1]))
    print(f"distance {fit.statistic:.4f}, p-value {fit.pvalue:.2f}")
    assert fit.pvalue > 1e-3
    assert stats.kstest(x, stats.norm(0, (1 / (0.4 * np.pi**3)) ** 0.5).cdf).pvalue < 1e-3  # the linear spring's


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scheme": "exact"}, "exact steps need a drift that is linear"),
        ({"scheme": "exact", "drift": lambda p, t: {"x": -t * p.x, "y": p.x}}, "matrices that do not change"),
        ({"diffusion": lambda p, t: {"x": p.y, "y": 1.0}}, "several noises whose strength depends on the state"),
        ({"diffusion": lambda p, t: {"x": jnp.ones(2), "y": 1.0}}, "Shape each like its state"),
        ({"drift": lambda p, t: {"x": 1.0}}, "drift has no rate of shape .* for 'y'"),
        ({"diffusion": lambda p, t: {"z": 1.0}}, "diffusion names 'z', which is no state"),
        ({"max_step": None}, "Give max_step="),
        ({"scheme": "tailor"}, "Did you mean 'taylor'"),
    ],
)
def test_an_equation_that_the_scheme_cannot_take_is_refused(changes, message):
    given = {"start": lambda p: {"x": 0.0, "y": 0.0}, "drift": lambda p, t: {"x": p.y**3, "y": p.x}, "max_step": 1}
    with refused(message):
        rel.Model(rel.Prior(), process=rel.processes.sde(**given | changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stiffness": np.eye(3)}, r"stiffness has the shape \(3, 3\), but the mass asks for \(2, 2\)"),
        ({"mass": [1, 0]}, "mass is not positive definite"),
        ({"excitation": 1.0}, "the excitation is 1.0"),
        ({"excitation": [rel.processes.FilteredNoise(1, frequency=1, damping=1)] * 2}, "'f' is used twice"),
    ],
)
def test_a_structure_that_does_not_fit_together_is_refused(changes, message):
    with refused(message):
        given = {"mass": [1, 1], "damping": 0, "stiffness": 1}
        rel.Model(rel.Prior(), process=rel.processes.structure(**given | changes))
