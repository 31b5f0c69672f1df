"""NumPyro programs as models."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import deterministic, factor, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import special, stats

import jaxrel as rel
from jaxrel.model.model import bind_likelihood
from jaxrel.posterior.problem import BoundProblem
from tests import hierarchy
from tests.support import Line, assert_moments, quadrature, refused

guard = pytest.mark.guard
LINE = Line()
DATA = {"t": LINE.times, "y": LINE.values}


def line(t, y=None):
    ab = sample("ab", dist.MultivariateNormal(Line.prior_mean, Line.prior_cov))
    slope = deterministic("slope", ab[1])
    with plate("rows", len(t)):
        sample("y", dist.Normal(ab[0] + slope * t, Line.noise), obs=y)


def test_a_program_is_fitted_row_by_row_and_takes_new_rows():
    model = rel.Model.from_numpyro(line, DATA, time="t", limit_states={"wear": lambda p, t: 12 - p.ab[0] - p.slope * t})
    assert (list(model.observe), model.covariates) == (["y"], ())
    posterior = rel.fit(model, {"t": LINE.times[:5], "y": LINE.values[:5]})
    posterior = posterior.update({"t": [*LINE.times[5:], 20], "y": [*LINE.values[5:], None]})
    assert_moments(posterior, "ab", LINE.mean, LINE.sd)
    assert posterior.log_evidence == pytest.approx(LINE.log_evidence, abs=0.08)
    assert len(posterior.history) == 12
    risk = rel.failure_probability(posterior, "wear", at=17, method="samples")
    assert risk.pf == pytest.approx(LINE.pf(17.0), rel=4 * risk.cov)
    assert "outlier" in [warning.code for warning in posterior.update({"t": [13], "y": [14]}).warnings]


def regression(x, group, scale, y):
    spread = sample("spread", dist.HalfNormal(1))
    with plate("groups", 3):
        shift = sample("shift", dist.Normal(0, spread))
    weights = sample("lambda", dist.Laplace(0, 1).expand([2]).to_event(1))
    sample("y", dist.StudentT(4, x @ weights + shift[group], scale), obs=y)
    factor("sum to zero", -(shift.sum() ** 2))


def centred(x, group, scale, y):
    regression(x - x.mean(axis=0), group, scale, y)


def counted_groups(x, group, scale, y):
    with plate("groups", len(np.unique(group))):
        shift = sample("shift", dist.Normal(y.mean(), 1))
    sample("y", dist.Normal(shift[group], scale), obs=y)


def one_each(x, group, scale, y):
    with plate("rows", len(y)):
        sample("y", dist.Normal(sample("own", dist.Normal(x[:, 0], 1)), scale), obs=y)


def transformed(x, group, scale, y):
    level = sample("level", dist.Normal())
    with numpyro.handlers.scale(scale=0.5):
        sample("log y", dist.Normal(level, scale), obs=jnp.log(y**2))
    sample("x", dist.Normal(level * jnp.array([1, 2]), 1), obs=x)
    sample("group", dist.Categorical(logits=level * jnp.arange(3)), obs=group)
    factor("each", -((level * y) ** 2))


def lagged(x, group, scale, y):
    sample("y", dist.Normal(sample("memory", dist.Uniform(-1, 1)) * y[:-1], scale), obs=y[1:])


def all_at_once(x, group, scale, y):
    covariance = sample("size", dist.Exponential()) * jnp.exp(-jnp.abs(x[:, :1] - x[:, 0])) + scale * jnp.eye(len(y))
    sample("y", dist.MultivariateNormal(jnp.zeros(len(y)), covariance), obs=y)


def arguments(count=7, seed=0):
    generator = np.random.default_rng(seed)
    x, y = generator.normal(size=(count, 2)), generator.normal(size=count)
    return {"x": x, "group": np.arange(count) % 3, "scale": 0.7, "y": y}


def assert_numpyros_likelihood(model, program, data):
    """At draws from the prior, NumPyro's joint density less that of the latent sites."""
    with jax.enable_x64(True):
        problem = BoundProblem(model, model.read(data), 3, 0, bind_likelihood(model)[0])
        u = problem.draw_prior()
        for point, found in zip(u.T, problem.log_likelihood(u), strict=True):
            values = {name.rstrip("_"): x for name, x in problem.likelihood.prior.variables(point).items()}
            joint, sites = log_density(program, (), data, values)
            latent = [site for site in sites.values() if site["type"] == "sample" and not site["is_observed"]]
            assert found == pytest.approx(joint - sum(site["fn"].log_prob(site["value"]).sum() for site in latent))
        value, slope = jax.jit(jax.value_and_grad(problem.log_likelihood))(point)
        assert value == pytest.approx(found)
        assert np.isfinite(slope).all()


@guard
@pytest.mark.parametrize("program", [regression, transformed])
def test_separable_programs_have_numpyros_likelihood_on_other_data(program):
    assert_numpyros_likelihood(rel.Model.from_numpyro(program, arguments()), program, arguments(20, seed=1))


@guard
@pytest.mark.parametrize("program", [centred, counted_groups, one_each, lagged, all_at_once])
def test_programs_that_take_all_rows_together_have_it_on_their_own_and_refuse_others(program):
    model = rel.Model.from_numpyro(program, data := arguments())
    assert_numpyros_likelihood(model, program, data)
    with refused("but the model has .* in that place. This program takes all its rows together"):
        rel.fit(model, arguments(seed=1))
    with refused("There are 9 rows, but the model has 7"):
        rel.fit(model, arguments(9))


@guard
def test_a_template_does_not_hide_that_rows_are_taken_together():
    model = rel.Model.from_numpyro(centred, arguments() | {"x": np.zeros((7, 2))})
    with refused("takes all its rows together"):
        rel.fit(model, arguments())


@guard
def test_a_variable_for_each_row_is_learned_online_in_order_of_time():
    def program(t, y):
        with plate("rows", len(y)):
            sample("y", dist.Normal(sample("own", dist.Normal(t, 1)), 1), obs=y)

    model = rel.Model.from_numpyro(program, {"t": [3.0, 1.0, 2.0], "y": np.zeros(3)}, time="t")
    first = rel.fit(model, {"t": [2, 1], "y": [None, 3]})
    assert_moments(first, "own", [3, 2, 2], [1, 0.5**0.5, 1])
    assert_moments(first.update({"t": [3], "y": [0]}), "own", [1.5, 2, 2], [0.5**0.5, 0.5**0.5, 1])
    run = jax.jit(rel.as_function(model, backend="smc", particles=4096))
    result = run(jax.random.key(0), {"t": [1, 2, 3], "y": [3, np.nan, 0]})
    assert result.mean["own"] == pytest.approx([1.5, 2, 2], abs=4 / np.sqrt(1000))
    assert run(jax.random.key(0), {"t": [1, 2, 4], "y": [3, 1, 0]}).status & rel.Status.UNEXPLAINED


@guard
def test_a_factor_counts_once_in_an_update_a_saved_run_and_a_fleet(tmp_path):
    def program(y):
        x = sample("x", dist.Normal())
        factor("expert", dist.Normal(2, 1).log_prob(x))
        sample("y", dist.Normal(x, 1), obs=y)

    model = rel.Model.from_numpyro(program, {"y": [1.0, 3.0]})
    rel.fit(model, {"y": [1]}).save(tmp_path / "first.npz")
    assert_moments(rel.load(tmp_path / "first.npz", model).update({"y": [3]}), "x", 1.5, 0.5)
    fleet = rel.fit_fleet(model, pd.DataFrame({"asset": ["A", "B", "A"], "y": [1, -2, 3]})).assets
    assert [fleet[name]["parameters"]["x"]["mean"] for name in "AB"] == pytest.approx([1.5, 0], abs=0.04)


@guard
@pytest.mark.parametrize("backend", ["ibis", "nuts"])
def test_plates_and_a_discrete_latent_meet_quadrature(backend):
    def program(time, spot, y):
        typical, spread = sample("typical", dist.Normal(-1.5, 0.5)), sample("spread", dist.LogNormal(np.log(0.3), 0.45))
        with plate("spots", 3):
            log_rate = sample("log_rate", dist.Normal(typical, spread))
        deterministic("rate", jnp.exp(log_rate))
        power = jnp.asarray(hierarchy.POWERS)[sample("law", dist.Bernoulli(0.3))]
        with plate("rows", len(y)):
            sample("y", dist.Normal(log_rate[spot] + power * jnp.log(time), hierarchy.NOISE), obs=y)

    data = hierarchy.readings()
    model = rel.Model.from_numpyro(program, data, time="time")
    posterior = rel.fit(model, pd.DataFrame(data), backend=backend)
    for name, moments in hierarchy.Exact(data).moments.items():
        assert_moments(posterior, name, *moments, 1000)
    for spot, message in ((3, "spot is 3, which lies outside the array"), (0.5, "needs an integer"), (-1, "outside")):
        with refused(message):
            posterior.update({"time": [9], "spot": [spot], "y": [1]})


@guard
def test_counts_from_a_file_are_fitted_simulated_and_reported(tmp_path):
    def program(year, length, cracks=None):
        sample("found", dist.Poisson(jnp.exp(sample("log_rate", dist.Normal())) * length * year), obs=cracks)

    (path := tmp_path / "cracks.csv").write_text("year;length;cracks\n1;2,5;3\n2;1;\n4;1,5;9\n")
    model = rel.Model.from_numpyro(program, path, time="year", limit_states={"many": lambda p, t: 3 - p.log_rate})
    x = np.linspace(-4, 4, 2000)
    posterior = rel.fit(model, path)
    assert_moments(posterior, "log_rate", *quadrature(x, special.xlogy(12, np.exp(x)) - 8.5 * np.exp(x) - x**2 / 2)[:2])
    drawn = model.simulate({"year": [2.0] * 900, "length": [3.0] * 900}, truth={"log_rate": 0})["cracks"]
    assert stats.poisson(5400).cdf(drawn.sum()) == pytest.approx(0.5, abs=0.4999)
    rel.write_report(posterior, tmp_path / "report.html")
    assert "log_rate" in (tmp_path / "report.html").read_text()


def walk(y):
    scan(lambda x, _: (sample("x", dist.Normal(x, 1)), None), 0.0, y)


def subsampled(y):
    with plate("rows", len(y), subsample_size=2):
        pass


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (lambda y: sample("flat", dist.ImproperUniform(dist.constraints.positive, (), ())), "flat.*proper"),
        (lambda y: sample("free", dist.Normal().mask(False)), "free.*proper"),
        (lambda y: sample("turn", dist.VonMises(sample("x", dist.Normal()), 1)), "turn.*no map"),
        (lambda y: numpyro.param("gain", 1.0), "the site 'gain' is a param"),
        (subsampled, "the plate 'rows' takes a subsample"),
        (lambda y, z: None, "the data have no 'z'"),
        (lambda y: y + np.ones(5), r"test_from_numpyro.py, line \d+\): ValueError"),
        pytest.param(walk, "site 'x' depend on each other", marks=guard),
    ],
)
def test_what_cannot_be_mapped_is_named(program, message):
    with refused(message):
        rel.Model.from_numpyro(program, {"y": np.ones(3)})
