"""A surrogate with each back end and call, beside the same model in JAX."""

import json
import math
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.inference.choice import BACKENDS
from tests.external.support import codes

pytestmark = pytest.mark.guard

PRIOR = rel.Prior(
    rate=rel.LogNormal(mean=0.1, cov=0.4), strength=rel.LogNormal(mean=10, cov=0.08), load=rel.Normal(mean=5, sd=0.6)
)
READINGS = {"time": [5, 10, 15], "sag": [1.12, 1.3, 1.45]}


def bend(loss, xp=np):
    return xp.array([xp.exp(loss / 4), 1 / (1 + loss / 8)])


def model_of(solve, prior=PRIOR, loss=lambda p, t: p.rate * t, **more):
    return rel.Model(
        prior,
        observe={"sag": rel.observe.Normal(lambda p, t: solve(loss(p, t))[0], sd=0.05)},
        limit_states={"g": lambda p, t: p.strength * solve(loss(p, t))[1] - p.load},
        **more,
    )


def twins(max_calls=100, **settings):
    solver = rel.External(bend, max_calls=max_calls)
    return model_of(solver, **settings), model_of(lambda loss: bend(loss, jnp), **settings), solver


def assert_agree(found, exact):
    assert np.all(found.reliable) and np.all((found.lower <= exact.upper) & (exact.lower <= found.upper))
    assert np.all(found.upper < 1.6 * found.lower)


@pytest.fixture(scope="module")
def fitted():
    model, twin, solver = twins()
    return rel.fit(model, READINGS), rel.fit(twin, READINGS), solver


@pytest.mark.parametrize("backend", [name for name in BACKENDS if name not in ("kalman", "optimal")])
def test_each_back_end(fitted, backend):
    posterior, exact, solver = fitted
    found = rel.fit(posterior.model, READINGS, backend=backend, particles=2000)
    assert found.mean["rate"] == pytest.approx(exact.mean["rate"], abs=0.3 * exact.sd["rate"])
    assert found.diagnostics["surrogate_error"] < 0.03 and found.diagnostics["solver_calls"] == solver.calls


@pytest.mark.parametrize("ask", [rel.failure_probability, rel.hazard])
def test_probabilities_over_time(fitted, ask):
    assert_agree(*(ask(posterior, "g", at=[15, 30, 60]) for posterior in fitted[:2]))


def test_searches_through_time(fitted):
    found, exact = (rel.time_to_target(posterior, "g", beta=3, horizon=200) for posterior in fitted[:2])
    assert found.reliable and found.lower <= exact.upper and exact.lower <= found.upper
    found, exact = (rel.remaining_life(posterior, "g", horizon=400) for posterior in fitted[:2])
    assert found.reliable and found.quantile([0.05, 0.5]) == pytest.approx(exact.quantile([0.05, 0.5]), rel=0.01)
    with pytest.raises(rel.JaxrelError, match="Give horizon="):
        rel.remaining_life(fitted[0], "g")


def test_sensitivity_and_form(fitted):
    found, exact = (rel.sensitivity(posterior, "g", at=30) for posterior in fitted[:2])
    assert dict(found.importance_factors) == pytest.approx(dict(exact.importance_factors), abs=0.01)
    found, exact = (rel.failure_probability(posterior, "g", at=30, method="sorm") for posterior in fitted[:2])
    assert found.pf == pytest.approx(exact.pf, rel=0.02)


def test_a_saved_posterior_opens_with_a_solver_that_knows_nothing(fitted, tmp_path):
    fitted[0].save(tmp_path / "saved")
    model, _, solver = twins()
    loaded, more = rel.load(tmp_path / "saved", model), {"time": [25], "sag": [1.9]}
    assert solver.calls == 1
    assert_agree(*(rel.failure_probability(source, "g", at=30) for source in (loaded, fitted[1])))
    assert loaded.update(more).mean["rate"] == pytest.approx(fitted[1].update(more).mean["rate"], rel=0.005)
    with pytest.raises(rel.JaxrelError, match="the channel sag"):
        rel.load(tmp_path / "saved", model_of(solver, loss=lambda p, t: 2 * p.rate * t))


def test_a_posterior_from_too_few_calls_is_in_doubt_and_so_is_its_pf():
    solver = rel.External(lambda loss: [1 + loss / 4 + 0.2 * math.sin(9 * loss), 1.0], max_calls=8)
    posterior = rel.fit(model_of(solver), READINGS)
    assert "too-few-calls" in codes(posterior) and not rel.failure_probability(posterior, "g").reliable


def test_a_new_load_each_year():
    model, twin, _ = twins(prior=PRIOR.replace(load=rel.Recurring(rel.Gumbel(mean=4, cov=0.12))))
    found, exact = (rel.lifetime(source, "g", at=[20, 40], survived=10) for source in (model, twin))
    assert_agree(found.cumulative, exact.cumulative)
    assert_agree(found.per_period, exact.per_period)


def test_a_repair():
    model, twin, _ = twins(repairs={"renewed": rel.Replacement("rate")})
    readings = {"time": [10, 15, 25], "sag": [1.3, 1.45, 1.2], "renewed": [None, 1, None]}
    assert_agree(*(rel.failure_probability(rel.fit(source, readings), "g", at=50) for source in (model, twin)))


def test_a_process():
    def step(p, t, dt, noise):
        return {"lost": p.lost + dt * p.rate * jnp.exp(0.3 * noise[0])}

    process = rel.Process(start=lambda p: {"lost": 0.0}, step=step, noise_size=1, max_step=5)
    model, twin, _ = twins(process=process, loss=lambda p, t: p.lost)
    assert_agree(*(rel.failure_probability(rel.fit(source, READINGS), "g", at=40) for source in (model, twin)))


def test_a_derived_entry_is_learned_for_the_posterior():
    solver = rel.External(lambda rate: math.sin(20 * rate), max_calls=60)
    prior = rel.Prior(rate=PRIOR.variables["rate"], wave=lambda p: solver(p.rate))
    posterior = rel.fit(
        rel.Model(prior, observe={"sag": rel.observe.Normal(lambda p, t: 1 + p.rate * t / 4, sd=1)}), READINGS
    )
    assert np.std(posterior.samples["wave"] - np.sin(20 * posterior.samples["rate"])) < 0.02


def test_simulated_readings_come_from_real_calls():
    model, twin, solver = twins()
    truth = {"rate": 0.2, "strength": 10, "load": 5}
    assert np.allclose(*(source.simulate([5, 10], truth=truth)["sag"] for source in (model, twin)), rtol=1e-12)
    assert solver.calls == 3


@pytest.mark.parametrize("max_calls", [100, None])
def test_a_fleet(max_calls):
    solver = rel.External(lambda loss: bend(loss).T, max_calls=max_calls, vectorized=True)
    table = {"asset": ["a", "a", "b", "b"], "time": [5, 15, 5, 15], "sag": [1.1, 1.3, 1.2, 1.7]}
    found, exact = (rel.fit_fleet(m, table, at=40, horizon=300).to_dataframe() for m in (model_of(solver), twins()[1]))
    assert found.filter(like="pf").to_numpy() == pytest.approx(exact.filter(like="pf").to_numpy(), rel=0.25)
    assert found.filter(like="pf").size


@pytest.mark.parametrize(
    "use",
    [
        rel.as_function,
        rel.Model.to_numpyro,
        lambda model: rel.compare(model, READINGS),
        lambda model: rel.Structure(model, by="spot"),
        lambda model: rel.plan(rel.fit(model), target=1e-3),
        lambda model: rel.fit_fleet(model, READINGS | {"asset": ["a"] * 3}, scheduler="tcp://127.0.0.1:1"),
    ],
)
def test_what_cannot_teach_refuses(fitted, use):
    with pytest.raises(rel.JaxrelError, match="cannot stop to teach the surrogate of External bend"):
        use(fitted[0].model)


def test_a_study_gives_its_report_and_a_rerun_needs_no_call(tmp_path):
    (tmp_path / "model.py").write_text(
        "import jaxrel as rel\n"
        "from tests.external.test_with_the_rest import bend, model_of\n"
        f"model = model_of(rel.External(bend, max_calls=150, store={str(tmp_path / 'runs')!r}))\n"
    )
    (tmp_path / "readings.csv").write_text("time,sag\n5,1.12\n10,1.3\n15,1.45\n")
    (tmp_path / "study.toml").write_text("at = [30]\nhorizon = 200\ntarget_beta = 3\n")
    command, held = [sys.executable, "-m", "jaxrel", "run", tmp_path, "--json"], []
    for more in (["--out", tmp_path / "out"], []):
        result = json.loads(subprocess.run([*command, *more], stdout=subprocess.PIPE, check=True).stdout)
        assert result["reliable"] and result["remaining_life"]["g"] and result["target_time"]["g"]
        held.append((tmp_path / "runs" / "calls.sqlite").read_bytes())
    assert held[0] == held[1] and "External bend" in (tmp_path / "out" / "report.html").read_text()
