"""The jobs of `make gpu-check`, each with an answer found another way.

A case takes a device and returns the work to time, and the error of that work's result.
"""

import functools

import jax
import numpy as np

import jaxrel as rel
from benchmarks.fleet import CHECKED, NAMES, simulate
from tests.structures.bars import BARS, EXACT, READINGS
from tests.support import NILE, Line, benchmark_problem, nile_flow, nile_quadrature, reference

PARIS = reference("paris")["after_measurements"]["100"]
NILE_LOG_EVIDENCE = -641.586  # at the published variances


def worst(mean, truth, sd):
    return max(np.abs((mean[name] - truth[name]) / sd[name]).max() for name in truth)


def paris(device, **settings):
    study = rel.load_study("paris")
    work = functools.partial(rel.fit, study.model, study.data, device=device, **settings)
    return work, lambda found: worst(found.mean, PARIS["mean"], PARIS["sd"])


def line(device, **settings):
    known = Line()
    work = functools.partial(rel.fit, known.model, known.data, device=device, particles=100_000, **settings)
    return work, lambda found: worst(found.mean, *(dict(zip("ab", x, strict=True)) for x in (known.mean, known.sd)))


def nile_filter(device, **settings):
    model = NILE.replace(reading_sd=15099**0.5, level_sd=1469.1**0.5)
    work = functools.partial(rel.fit, model, nile_flow(), device=device, **settings)
    return work, lambda found: abs(found.log_evidence - NILE_LOG_EVIDENCE)


def nile_learning(device):
    truth = nile_quadrature(100)
    mean, sd = ({name: truth[name][i] for name in ("reading_sd", "level_sd", "level")} for i in (0, 1))
    return lambda: rel.fit(NILE, nile_flow(), device=device), lambda found: worst(found.mean, mean, sd)


def paris_tail(device):
    study, (times, pf) = rel.load_study("paris"), np.array([[x["cycles"], x["pf"]] for x in PARIS["fracture"]]).T
    posterior = rel.fit(study.model, study.data, device=device)
    return lambda: rel.failure_probability(posterior, "fracture", at=times), lambda found: abs(found.pf / pf - 1).max()


def prior_tail(device, name):
    prior, g, pf = benchmark_problem(name)
    start = rel.fit(rel.Model(prior), device=device)
    return lambda: rel.failure_probability(start, g), lambda found: abs(found.pf / pf - 1)


def bars(device):
    def work():
        return rel.failure_probability(rel.fit(BARS, READINGS, device=device), "worn", at=15)

    return work, lambda found: abs(found.pf / EXACT.pf(15) - 1).max()


def external(device):
    prior, _, pf = benchmark_problem("RP28")
    start, solver = rel.fit(rel.Model(prior), device=device), rel.External(np.multiply, max_calls=100)
    work = functools.partial(rel.failure_probability, start, lambda p: solver(p.x0, p.x1) - 146.14)
    return work, lambda found: abs(found.pf / pf - 1)


def batch(device, runs):
    study = rel.load_study("paris")
    columns = {name: np.asarray(study.model.read(study.data)[name]) for name in ("cycles", "crack")}
    run = jax.jit(jax.vmap(rel.as_function(study.model, particles=1024), (0, None)))

    def work():
        with jax.enable_x64(True), jax.default_device(jax.devices(device)[0]):
            return jax.device_get(run(jax.random.split(jax.random.key(0), runs), columns).mean)

    return work, lambda means: worst({k: x.mean() for k, x in means.items()}, PARIS["mean"], PARIS["sd"])


def fleet(device, assets):
    full = rel.load_study("paris").model
    model, table = rel.Model(full.prior, time=full.time, observe=full.observe), simulate(full, assets)

    def error(found):
        rows, prior = found.to_dataframe().set_index("asset"), full.prior.sample(400_000, seed=1)
        errors = [
            (rows.loc[str(asset), [f"{name}_mean" for name in NAMES]].to_numpy(float) - mean) / sd
            for asset in range(CHECKED)
            for mean, sd in [_weighed(prior, table[table["asset"] == asset])]
        ]
        return np.sqrt(np.mean(np.square(errors)))

    return lambda: rel.fit_fleet(model, table, device=device), error


def _weighed(prior, crack):
    """Return a crack's posterior means and sds by weighing draws from the prior, in NumPy."""
    a0, stress, ln_c, m = values = np.array([prior[name] for name in NAMES])
    power, log_sd = 1 - m / 2, np.sqrt(np.log1p(0.1508**2))
    with np.errstate(all="ignore"):
        grown = power * np.exp(ln_c) * (stress * np.sqrt(np.pi)) ** m * crack[["cycles"]].to_numpy() + a0**power
        misfit = np.sum((np.log(crack[["crack"]].to_numpy()) - np.log(grown) / power + log_sd**2 / 2) ** 2, axis=0)
    weights = np.nan_to_num(np.exp((np.nanmin(misfit) - misfit) / (2 * log_sd**2)))
    mean = np.average(values, axis=1, weights=weights)
    return mean, np.sqrt(np.average((values - mean[:, None]) ** 2, axis=1, weights=weights))


def _case(function, allowed, **settings):
    return functools.partial(function, **settings), allowed


# Errors of means are in posterior sd, those of pf are relative, and those of filters are in the log evidence.
CASES = {
    "`paris`, 10,000 assets": _case(fleet, 0.1, assets=10_000),
    "`paris`, `ibis`, a million particles": _case(paris, 0.02, particles=1_000_000),
    "`paris`, `smc`, a million particles": _case(paris, 0.02, backend="smc", particles=1_000_000),
    "`paris`, 256 runs of `ibis` as one function": _case(batch, 0.1, runs=256),
    "Nile, `bootstrap`, a million particles": _case(nile_filter, 0.06, backend="bootstrap", particles=1_000_000),
    "`paris`, `nuts`, 32 chains": _case(paris, 0.1, backend=rel.backends.NUTS(chains=32, warmup=400)),
    **{f"`paris`, `{name}`": _case(paris, 0.1, backend=name) for name in ("ibis", "ibis-mcmc", "smc", "ais")},
    "`paris`, `ibis` in float32": _case(paris, 0.1, precision="float32"),
    "`paris`, `gmpf`": _case(paris, 0.25, backend="gmpf"),
    **{
        f"A line, `{name}`": _case(line, 0.1, backend=name)
        for name in ("bootstrap", "importance", "rejection", "merging")
    },
    "Nile, `kalman`": _case(nile_filter, 0.001, backend="kalman"),
    "Nile, `optimal`": _case(nile_filter, 0.8, backend="optimal"),
    "Nile, both sds learned": _case(nile_learning, 0.15),
    "`paris`, pf from 1e-16 to 0.7": _case(paris_tail, 0.2),
    **{f"pf of {name}": _case(prior_tail, 0.2, name=name) for name in ("RP28", "RP63")},
    "pf of RP28 by a surrogate": _case(external, 0.2),
    "A structure of six bars": _case(bars, 0.2),
}
