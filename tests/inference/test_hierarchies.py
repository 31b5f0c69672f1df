"""Priors with dependent, derived and discrete entries, through every part of the library."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.decisions import Strategy
from tests import hierarchy
from tests.support import STANDARD, assert_moments, refused

guard, slow = pytest.mark.guard, pytest.mark.slow
MODEL, DATA = hierarchy.model(), hierarchy.readings()
EXACT = hierarchy.Exact(DATA)


def assert_pf(found, truth):
    """Four of its own standard errors, which must be as small as was asked for."""
    assert np.all(found.reliable)
    assert np.all(found.cov < 0.06)
    assert np.all(np.abs(found.pf / truth - 1) < 4 * found.cov)


@pytest.mark.parametrize(
    ("backend", "particles", "effective"),
    [
        ("ibis", None, 3000),
        pytest.param("smc", None, 3000, marks=guard),
        pytest.param("nuts", None, 1000, marks=guard),
        pytest.param("bootstrap", 400_000, 1000, marks=guard),
        pytest.param("gmpf", None, 1000, marks=guard),
    ],
)
def test_a_choice_between_laws_in_a_hierarchy_meets_quadrature(backend, particles, effective):
    posterior = rel.fit(MODEL, DATA, backend=backend, particles=particles)
    assert 0.2 < EXACT.moments["law"][0] < 0.8
    assert not posterior.warnings
    for name, moments in EXACT.moments.items():
        assert_moments(posterior, name, *moments, effective)
    if backend != "nuts":
        assert posterior.log_evidence == pytest.approx(EXACT.log_evidence, abs=4 / np.sqrt(effective))


@guard
@pytest.mark.parametrize("backend", ["ibis", pytest.param("smc", marks=slow), pytest.param("nuts", marks=slow)])
def test_its_small_probabilities_meet_quadrature(backend):
    posterior, times = rel.fit(MODEL, DATA, backend=backend), [EXACT.time_of(1e-6), EXACT.time_of(1e-2)]
    assert_pf(rel.failure_probability(posterior, "leak", at=times), np.array([1e-6, 1e-2]))


@guard
def test_a_law_that_no_particle_holds_still_decides_the_tail():
    chances = (1e-6, 1 - 1e-6)
    exact, posterior = hierarchy.Exact(DATA, chances), rel.fit(hierarchy.model(chances), DATA)
    time = exact.time_of(3e-7)
    assert hierarchy.Exact(DATA, (1e-300, 1)).pf(time) < 3e-8
    assert_pf(rel.failure_probability(posterior, "leak", at=time), 3e-7)


@guard
def test_it_is_saved_batched_explained_and_drawn(tmp_path):
    first = rel.fit(MODEL, {name: column[:4] for name, column in DATA.items()})
    first.save(tmp_path / "first.npz")
    with refused("the prior of law"):
        rel.load(tmp_path / "first.npz", hierarchy.model((0.3, 0.7)))
    posterior = rel.load(tmp_path / "first.npz", MODEL).update({name: column[4:] for name, column in DATA.items()})
    assert_moments(posterior, "rate", *EXACT.moments["rate"])
    assert posterior.history.mean["rate"][-1] == pytest.approx(posterior.mean["rate"])
    assert posterior.to_arviz().posterior["law"].dtype.kind == "i"
    with jax.enable_x64(True):
        result = rel.as_function(MODEL, backend="smc", particles=4096)(jax.random.key(0), DATA)
        prior = rel.Prior(
            w=0.7,
            **{**MODEL.prior.variables, "law": lambda p: rel.Choice([p.w, 1 - p.w])},
            rate=lambda p: jnp.exp(p.log_rate),
        )
        run = rel.as_function(rel.Model(prior, observe=MODEL.observe, covariates=["spot"]))
        with refused("no usable gradient in 'w', which moves a jump in the prior of 'law'"):
            jax.grad(lambda c: run(jax.random.key(0), DATA, c).log_evidence)({"w": 0.7})
    assert result.status == 0
    assert result.mean["law"] == pytest.approx(EXACT.moments["law"][0], abs=4 * 0.5 / np.sqrt(1000))
    time = EXACT.time_of(1e-3)
    fleet = rel.fit_fleet(MODEL, pd.DataFrame(DATA).assign(asset="A"), at=time).assets["A"]
    assert fleet["limit_states"]["leak"][0]["pf"] == pytest.approx(1e-3, rel=0.2)
    assert fleet["parameters"]["rate"]["mean"] == pytest.approx(EXACT.moments["rate"][0], rel=0.02)
    with refused("law is discrete"):
        rel.failure_probability(posterior, "leak", at=time, method="form")
    assert rel.sensitivity(posterior, "leak", at=time).importance_factors.keys() == MODEL.prior.variables.keys()
    bars = rel.plots.marginal(posterior, "law").patches
    assert bars[1].get_height() == pytest.approx(posterior.mean["law"])
    for name in ("rate", "rate[1]"):
        assert any("prior" in text.get_text() for text in rel.plots.marginal(posterior, name).get_legend().get_texts())


def test_simulated_readings_follow_the_truth_and_what_is_derived_from_it():
    truth = {"typical": 0, "spread": 1, "log_rate": [0, 1, 2], "law": 1}
    table = MODEL.simulate({"time": [10.0] * 400, "spot": [2] * 400}, truth=truth)
    assert table["y"].mean() == pytest.approx(2 + 0.8 * np.log(10), abs=4 * hierarchy.NOISE / 20)
    assert table.attrs["truth"]["rate"] == pytest.approx(np.exp([0, 1, 2]))
    with refused("1 whole number"):
        MODEL.simulate({"time": [1], "spot": [0]}, truth=truth | {"law": 0.5})


def welded(**repairs):
    """Each weld's rate scatters about the shop's, and the wear follows from it."""
    prior = rel.Prior(
        shop=rel.Normal(mean=1, sd=0.3), rate=lambda p: rel.Normal(mean=p.shop, sd=0.1), twice=lambda p: 2 * p.rate
    )
    observe = {"y": rel.observe.Normal(lambda p, t: p.twice * t, sd=0.2)}
    return rel.Model(prior, observe=observe, repairs=repairs, limit_states={"worn": lambda p, t: 6 - p.twice * t})


@guard
def test_a_fresh_draw_follows_its_parents_and_derived_entries_follow_it():
    model, gain = welded(new=rel.Replacement("rate")), 0.09 / 0.11  # of the shop, from a reading of the rate
    shop, variance = 1 + gain * 0.4, 0.09 * (1 - gain)
    posterior = rel.fit(model, {"time": [1.0], "y": [2.8], "new": [1]})
    assert_moments(posterior, "twice", 2 * shop, 2 * np.sqrt(variance + 0.01))
    # A plan follows its draws through repairs by a route of its own.
    unrepaired, renewed = rel.fit(model, {"time": [1.0], "y": [2.8]}), [Strategy(at=[1.0])]
    costing = rel.plan(unrepaired, horizon=2.8, repair_cost=1, failure_cost=100, strategies=renewed).search.best
    truth = stats.norm(shop, np.sqrt(variance + 0.01)).sf(3 / 1.8)
    assert costing.pf.value == pytest.approx(truth, abs=costing.pf.upper - costing.pf.lower)
    halved = rel.fit(
        welded(eased=rel.Repair(lambda p, t: {"rate": p.rate / 2}, restart=False)), {"time": [1], "eased": [1]}
    )
    assert_moments(halved, "twice", 1, np.sqrt(0.1))


def test_repairs_and_states_that_a_hierarchy_cannot_follow_are_refused():
    with refused("It is derived"):
        welded(new=rel.Replacement("twice"))
    with refused("sets 'twice', which is derived"):
        welded(new=rel.Repair(lambda p, t: {"twice": 0}, restart=False))
    with refused("sets 'shop', on which the prior of 'rate' depends"):
        welded(new=rel.Replacement("rate"), moved=rel.Repair(lambda p, t: {"shop": 0}, restart=False))
    walk = rel.Process(start=lambda p: {"x": p.x}, step=lambda p, t, dt, noise: {"x": p.x + noise[0]}, noise_size=1)
    with refused("both a state and a discrete or derived entry"):
        rel.Model(rel.Prior(x=rel.Choice([0.5, 0.5])), process=walk)
    prior = rel.Prior(w=rel.Uniform(low=0, high=1), k=lambda p: rel.Choice([p.w, 1 - p.w]))
    with refused("the discrete k jumps as w changes"):
        rel.fit(
            rel.Model(prior, observe={"y": rel.observe.Normal(lambda p, t: p.k, sd=1)}),
            {"time": [1], "y": [1]},
            backend="nuts",
        )


@guard
@pytest.mark.parametrize("backend", ["kalman", "bootstrap", "smc"])
def test_a_process_learns_of_the_parents_of_what_it_reads(backend):
    prior = rel.Prior(
        shop=STANDARD,
        rate=lambda p: rel.Normal(mean=p.shop, sd=0.5),
        other=lambda p: rel.Normal(mean=p.shop, sd=0.5),
        drift=lambda p: 2 * p.rate,
    )
    process = rel.Process(
        start=lambda p: {"x": 0.0},
        step=lambda p, t, dt, noise: {"x": p.x + p.drift * dt + jnp.sqrt(dt) * noise[0]},
        noise_size=1,
    )
    model = rel.Model(prior, process=process, observe={"y": rel.observe.Normal(lambda p, t: p.x, sd=1)})
    posterior = rel.fit(model, {"time": [1.0], "y": [3.0]}, backend=backend)
    for name, before, shared in (("shop", 1, 2), ("other", 1.25, 2), ("drift", 5, 5)):  # with y, whose variance is 7
        assert_moments(posterior, name, 3 * shared / 7, np.sqrt(before - shared**2 / 7), 2000)
        assert posterior.history.mean[name][-1] == pytest.approx(3 * shared / 7, abs=0.15)


@guard
def test_derivatives_reach_through_a_hierarchy():
    prior = rel.Prior(shop=STANDARD, spread=0.75, x=lambda p: rel.Normal(mean=p.shop, sd=p.spread, size=2))
    found, density = rel.sensitivity(prior, lambda p: 3.75 - p.x[0]), stats.norm.pdf(3)  # β is 3.75 / 1.25
    expected = {"shop.mean": density / 1.25, "shop.sd": 3 * density / 1.25**2, "spread": 3 * density * 0.75 / 1.25**2}
    for name, slope in expected.items():
        assert found.derivatives[name] == pytest.approx(slope, abs=4 * found.derivative_errors[name])
        assert found.derivative_errors[name] < 0.06 * slope
    assert found.design_point["x"] == pytest.approx([3.75, 2.4], abs=0.01)


@slow
def test_a_population_is_learned_through_a_hierarchy():
    generator = np.random.default_rng(0)
    rates = generator.normal(1.5, 0.12, 60)
    history = {"asset": np.arange(60), "time": np.full(60, 4.0), "y": 8 * rates + 0.2 * generator.normal(size=60)}
    learned = rel.fit_population(welded(), history).prior
    assert learned.mean["twice"] == pytest.approx(2 * rates.mean(), abs=4 * 0.24 / np.sqrt(60))
    assert learned.sd["rate"] == pytest.approx(rates.std(), rel=0.3)


@slow
@pytest.mark.parametrize(
    ("backend", "particles"), [("ibis", 2000), ("smc", 2000), (rel.backends.NUTS(chains=2, warmup=300), 1200)], ids=str
)
def test_simulation_based_calibration(backend, particles):
    """If the truth is drawn from the prior, its rank in the posterior is uniform (Talts and others 2018)."""
    generator, ranks, narrowing = np.random.default_rng(0), [], []
    for seed in range(200):
        table = MODEL.simulate({"time": hierarchy.TIMES, "spot": hierarchy.SPOTS}, seed=seed)
        posterior, truth = rel.fit(MODEL, table, backend=backend, particles=particles, seed=seed), table.attrs["truth"]

        y = table["y"].to_numpy()

        def figures(values, y=y):
            """The misfit is among them, as ranks of the variables alone would pass a sampler that ignores the data."""
            log_rate, law = np.asarray(values["log_rate"]), np.asarray(values["law"], int)
            fitted = log_rate[..., hierarchy.SPOTS] + hierarchy.POWERS[law][..., None] * np.log(hierarchy.TIMES)
            return values["typical"], values["spread"], log_rate[..., 0], law, np.sum((y - fitted) ** 2, axis=-1)

        pairs = zip(figures(posterior.samples), figures(truth), strict=True)
        ranks.append([posterior.weights @ ((x < true) + generator.random() * (x == true)) for x, true in pairs])
        narrowing.append(posterior.sd["log_rate"][0])
    assert min(stats.kstest(column, "uniform").pvalue for column in np.transpose(ranks)) > 1e-3 / 5
    assert np.mean(narrowing) < MODEL.prior.sd["log_rate"][0] / 3
