"""One solve for all the readings of a particle."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.model.likelihood import log_likelihoods
from jaxrel.model.model import bind_likelihood
from jaxrel.tables.readings import buffered
from tests.support import STANDARD, Line, assert_moments, compilations, quadrature, refused

guard = pytest.mark.guard


def stepped(p, times):
    """A line by its increments, so that it is right only if the times are in order."""
    return p.a + p.b * jnp.cumsum(jnp.abs(jnp.diff(times, prepend=0)))


def line_with(f, **more):
    observe, worn = {"y": rel.observe.Normal(f, sd=Line.noise)}, {"wear": lambda p, t: 12 - f(p, t)}
    return rel.Model(Line.model.prior, observe=observe, limit_states=worn, **more)


def test_it_is_solved_once_for_all_rows_and_called_as_a_function():
    solves, line = [], Line()

    def counted(p, times):
        jax.debug.callback(lambda _: solves.append(1), p.a + times[-1])
        return stepped(p, times)

    path, u = rel.Trajectory(counted), np.random.default_rng(0).normal(size=(2, 5))
    with jax.enable_x64(True):
        rows = buffered(Line.model.read(line.data))[[5, 2, 9, 0, 2, 100]]
        models = line_with(lambda p, t: path(p, 2 * t) / 2 + p.a / 2), Line.model
        found, expected = (np.asarray(log_likelihoods(bind_likelihood(m)[0], u, rows, 3, 4, 0.5)) for m in models)
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    assert len(solves) == 5
    truth = type("Truth", (), {"a": 1.0, "b": 2.0})
    assert rel.Trajectory(stepped)(truth, [3.0, 1.0]).tolist() == [7, 3]
    with refused("Channel 'y'.*with the times along the first axis"):
        line_with(rel.Trajectory(lambda p, times: p.a))


@guard
@pytest.mark.parametrize("backend", ["ibis", "smc", "nuts"])
def test_it_gives_the_exact_posterior_whatever_the_order_of_the_updates(backend):
    line, model = Line(), line_with(rel.Trajectory(stepped))
    posterior = rel.fit(model, line.part(slice(6, None)), backend=backend).update(line.part(slice(6)))
    for name, mean, sd in zip("ab", line.mean, line.sd, strict=True):
        assert_moments(posterior, name, mean, sd)
    assert not posterior.warnings
    found = rel.failure_probability(posterior, "wear", at=15)
    assert found.pf == pytest.approx(line.pf(15.0), rel=4 * found.cov)


@guard
def test_it_works_with_fleets_repairs_and_covariates():
    line, path = Line(), rel.Trajectory(stepped)
    asset = rel.fit_fleet(line_with(path), pd.DataFrame(line.data).assign(asset="A")).assets["A"]
    assert asset["parameters"]["b"]["mean"] == pytest.approx(line.mean[1], abs=4 * line.sd[1] / np.sqrt(3000))
    renewed = {"time": [20, *(20 + line.times)], "y": [None, *line.values], "new": [1] + [0] * 12}
    posterior = rel.fit(line_with(path, repairs={"new": rel.Replacement("a", "b")}), renewed)
    assert_moments(posterior, "b", line.mean[1], line.sd[1])
    scaled = rel.Trajectory(lambda p, times: stepped(p, times * p.speed))
    model = rel.Model(Line.model.prior, observe={"y": rel.observe.Normal(scaled, sd=Line.noise)}, covariates=["speed"])
    assert_moments(
        rel.fit(model, {"time": [1] * 12, "speed": line.times, "y": line.values}), "b", line.mean[1], line.sd[1]
    )


def runaway(p, times, **saved):
    """dy/dt = k·y² from 1, which no solver can follow past t = 1/k."""
    term, control = diffrax.ODETerm(lambda t, y, k: k * y**2), diffrax.PIDController(rtol=1e-8, atol=1e-8)
    settings = {"saveat": diffrax.SaveAt(**saved or {"ts": times}), "stepsize_controller": control, "max_steps": 200}
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, times[-1], None, 1.0, 0.2 * p.x, **settings).ys


@guard
@pytest.mark.parametrize(
    "f", [rel.Trajectory(runaway), lambda p, t: runaway(p, t[None], t1=True)[0]], ids=["trajectory", "plain"]
)
def test_a_solve_that_fails_for_some_draws_is_nan(f):
    model = rel.Model(rel.Prior(x=STANDARD), observe={"y": rel.observe.Normal(f, sd=0.3)})
    data, x = {"time": [1.0, 2.0, 3.0], "y": [1.1, 1.2, 1.5]}, np.linspace(-6, 1.66, 4000)
    posterior = rel.fit(model, data, backend="smc")
    density = stats.norm.logpdf(data["y"], 1 / (1 - 0.2 * np.outer(x, data["time"])), 0.3).sum(axis=1) - x**2 / 2
    assert_moments(posterior, "x", *quadrature(x, density)[:2])
    assert [warning.code for warning in posterior.warnings] == ["nan-likelihood"]
    assert posterior.diagnostics["nan_share"] == pytest.approx(stats.norm.sf(5 / 3), abs=0.01)
    with compilations() as compiled:
        rel.fit(model, data, backend="smc", seed=1)
    assert "jit(log_likelihoods)" not in compiled
    with pytest.raises(Exception, match="maximum number of solver steps"):  # the user's own calls are as they were
        runaway(type("Truth", (), {"x": jnp.array(5.0)}), jnp.array([3.0]))
