"""Surrogates against closed forms, and against the same functions called directly."""

import math
import zlib

import numpy as np
import pytest
from scipy.special import ndtr

import jaxrel as rel
from tests.external.support import PROBLEMS, codes, girder, girder_directly, holds, learned
from tests.support import STANDARD

PAIR = rel.Prior(a=STANDARD, b=STANDARD)


def risk_of(function, seed=0, **settings):
    solver = rel.External(function, **{"max_calls": 100} | settings)
    return rel.failure_probability(PAIR, lambda p: solver(p.a, p.b), seed=seed), solver


@pytest.mark.parametrize("name", [pytest.param("RP28", marks=pytest.mark.guard), "four branches"])
def test_a_small_probability_takes_few_calls(name):
    risk, calls, truth = learned(name, 0)
    assert holds(risk, truth) and risk.reliable and risk.converged and calls <= 100
    assert risk.upper / risk.lower < 1.25


@pytest.mark.parametrize("budget", [6, 20])
def test_too_few_calls_are_said_to_be_so(budget):
    risk, calls, _ = learned("four branches", 0, budget)
    assert calls <= budget and not risk.reliable and not risk.converged and "too-few-calls" in codes(risk)
    assert risk.upper / max(risk.lower, 1e-300) > 1.5


def test_the_last_calls_are_checks_and_the_same_question_needs_no_more():
    solver = rel.External(lambda a, b: 3 - a - b, max_calls=100)
    first, calls = rel.failure_probability(PAIR, lambda p: solver(p.a, p.b)), solver.calls
    assert solver.to_dataframe()["purpose"].tolist()[-10:] == ["check"] * 10
    assert rel.failure_probability(PAIR, lambda p: solver(p.a, p.b)).pf == first.pf and solver.calls == calls


@pytest.mark.guard
def test_the_checks_find_a_way_to_fail_that_lies_beyond_the_first_calls():
    risk, _ = risk_of(lambda a, b: min(5 - a, 8 * (4.6 - math.hypot(max(-a, 0), b))), max_calls=200)
    assert risk.pf > 10 * ndtr(-5)


@pytest.mark.guard
def test_a_verdict_in_place_of_a_margin_proves_nothing():
    risk, _ = risk_of(lambda a, b: float(math.hypot(a - 3, b) > 0.05))
    assert not risk.reliable and codes(risk) == ["solver-flat"]


@pytest.mark.guard
def test_a_failure_that_only_a_check_has_seen_is_followed_up():
    risk, solver = risk_of(lambda a, b: 1.0 if math.hypot(a, b) < 4.5 else -1.0, max_calls=60)
    assert solver.calls == 60 and risk.upper > math.exp(-(4.5**2) / 2) and not risk.reliable


@pytest.mark.guard
def test_a_tiny_probability_is_only_bounded():
    risk, _ = risk_of(lambda a, b: 9 - a)
    assert (risk.pf, risk.upper) == (0, 1e-10) and risk.reliable


@pytest.mark.guard
def test_a_difference_of_two_calls_of_one_solver_keeps_their_errors():
    solver = rel.External(lambda x: x + 0.3 * math.sin(2 * x), max_calls=60)
    draws = np.random.default_rng(0).normal(size=(2, 2_000_000))
    truth = np.mean(np.subtract(*(draws + 0.3 * np.sin(2 * draws))) > 3)
    risk = rel.failure_probability(PAIR, lambda p: 3 - solver(p.a) + solver(p.b))
    assert holds(risk, truth) and risk.reliable


@pytest.mark.guard
def test_one_solver_may_feed_another():
    first, second = rel.External(lambda a, b: a + b, max_calls=50), rel.External(math.exp, max_calls=50)
    risk = rel.failure_probability(PAIR, lambda p: math.e**4 - second(first(p.a, p.b)))
    assert holds(risk, ndtr(-4 / math.sqrt(2))) and risk.reliable


@pytest.mark.guard
def test_mishaps_do_not_end_the_run():
    def flaky(a, b):
        if zlib.crc32(repr((a, b)).encode()) % 6 == 0:
            raise ConnectionError("no licence")
        return 3 - a - 0.1 * b**2

    risk, solver = risk_of(flaky)
    z, masses = np.polynomial.hermite_e.hermegauss(60)
    assert holds(risk, ndtr(0.1 * z**2 - 3) @ masses / masses.sum()) and risk.reliable
    # A failed check may leave a small region of NaN, which the interval covers.
    assert solver.failures and set(codes(risk)) - {"nan-margin"} == {"calls-failed"}


@pytest.mark.guard
def test_a_region_where_the_solver_fails_is_not_painted_over():
    risk, solver = risk_of(lambda a, b: 4 - a if b < 2 else math.nan, max_calls=60)
    assert not risk.reliable and "solver-fails" in codes(risk)
    assert risk.lower < ndtr(-4) and risk.pf == pytest.approx(ndtr(-2), rel=0.2)
    assert all(call.inputs[1] >= 2 for call in solver.failures)


def test_a_solver_that_always_fails_is_given_up_soon():
    solver = rel.External(lambda a, b: [a, b], max_calls=200, outputs=1)
    with pytest.raises(rel.JaxrelError, match=r"too few calls succeed.*returned 2 values"):
        rel.failure_probability(PAIR, lambda p: solver(p.a, p.b))
    assert solver.calls <= 10


@pytest.mark.guard
def test_results_with_few_digits_will_do():
    risk, _ = risk_of(lambda a, b: float(f"{10 + a + b:.4g}") - 6)
    assert holds(risk, ndtr(-4 / math.sqrt(2))) and risk.reliable


@pytest.mark.guard
@pytest.mark.parametrize(("variables", "inputs"), [(15, 15), (60, 2)])
def test_many_variables(variables, inputs):
    solver = rel.External(lambda x: math.exp(x.sum() / math.sqrt(variables) / 4), max_calls=200)
    prior = rel.Prior(x=rel.Normal(mean=0, sd=1, size=variables))
    risk = rel.failure_probability(prior, lambda p: math.e - solver(p.x.reshape(inputs, -1).sum(axis=1)))
    assert holds(risk, ndtr(-4)) and risk.reliable


@pytest.mark.guard
def test_the_finite_element_example_meets_a_direct_run():
    names = girder()
    pf, error, _ = girder_directly(names, draws=1500)
    risk = names["risk"]
    assert names["solver"].calls <= 300 and risk.reliable and abs(risk.pf / pf - 1) < 0.2
    assert risk.lower - 2 * error < pf < risk.upper + 2 * error


@pytest.mark.slow
def test_the_published_problems():
    runs = [learned(name, seed) for name in PROBLEMS for seed in range(10)]
    assert np.median([calls for _, calls, _ in runs]) <= 100
    assert np.mean([abs(risk.pf / truth - 1) <= 0.1 for risk, _, truth in runs]) >= 0.9
    assert np.mean([holds(risk, truth) for risk, _, truth in runs]) >= 0.9
