import numpy as np
from scipy import stats

import jaxrel as rel
from tests.support import benchmark_problem, reference
from tests.test_docs import ROOT, run

PROBLEMS = [name for name, problem in reference("limit_states").items() if len(problem["variables"]) <= 10]


def codes(result):
    return [warning.code for warning in result.warnings]


def holds(risk, truth):
    return bool(np.all((risk.lower <= truth) & (truth <= risk.upper)))


def learned(name, seed, max_calls=200):
    """Return the result on a problem of limit_states.json that is given as a black box, its calls and the truth."""
    prior, _, truth = benchmark_problem(name)
    formula = compile(reference("limit_states")[name]["g"], name, "eval")
    solver = rel.External(lambda *x: eval(formula, vars(np), {"x": np.array(x)}), max_calls=max_calls)
    risk = rel.failure_probability(prior, lambda p: solver(*(p[k] for k in prior.variables)), seed=seed)
    return risk, solver.calls, truth


def girder():
    """Run the manual's finite-element example, and return its names."""
    return run(ROOT / "docs" / "external.md")


def girder_directly(names, draws=8000):
    """Return the example's pf, its standard error and its calls, by importance sampling with no surrogate or jaxrel.

    The posterior only places the proposal. Traffic and capacity are integrated out.
    """

    def lognormal(mean, cov):
        return np.log(mean / np.hypot(1, cov)), np.sqrt(np.log1p(cov**2))

    posterior, tests = names["posterior"], names["tests"]
    logs = np.log([posterior.samples[name] for name in ("modulus", "decay", "bearing")])
    proposal = stats.multivariate_t(logs @ posterior.weights, 1.5 * np.cov(logs, aweights=posterior.weights), 6, seed=1)
    x, years = proposal.rvs(draws), [*tests["year"], 50]
    found = np.array([[names["analyse"](e, 1 / (1 + d * t), b) for t in years] for e, d, b in np.exp(x)])
    priors = np.transpose([lognormal(33_000, 0.12), lognormal(0.015, 0.5), lognormal(400, 0.5)])
    log_weights = stats.norm.logpdf(x, *priors).sum(axis=1) - proposal.logpdf(x)
    log_weights += stats.norm.logpdf(tests["span"], 0.05 * found[:, :-1, 0], 0.15).sum(axis=1)
    log_weights += stats.norm.logpdf(tests["support"], 0.05 * found[:, :-1, 1], 0.08).sum(axis=1)
    weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))
    (centre, spread), (z, masses) = lognormal(4.2, 0.08), np.polynomial.hermite_e.hermegauss(60)
    scale = 0.08 * 0.15 * np.sqrt(6) / np.pi
    traffic = stats.gumbel_r(0.08 - np.euler_gamma * scale, scale)
    chances = traffic.sf(np.exp(centre + spread * z) / found[:, -1, 2:]) @ masses / masses.sum()
    pf = weights @ chances
    return pf, np.linalg.norm(weights * (chances - pf)), draws * len(years)
