"""With no budget, the function stands wherever its JAX twin would."""

import math
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import jaxrel as rel
from jaxrel.external.bridge import by_copy
from tests.external.support import codes, holds
from tests.support import STANDARD, direct_model, rows

PAIR = rel.Prior(a=STANDARD, b=STANDARD)


def test_it_gets_plain_floats_with_all_their_digits():
    seen = []
    solver = rel.External(lambda a, b: seen.append((a, b)) or (a - 1e9) + b)
    risk = rel.failure_probability(PAIR, lambda p: 2 - solver(1e9 + p.a, p.b))
    assert holds(risk, ndtr(-math.sqrt(2))) and risk.reliable
    assert {type(x) for pair in seen for x in pair} == {float} and solver.calls == len(seen)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("unit", [1e-12, 1e11])
def test_form_and_sorm_take_differences_in_any_unit(unit):
    prior = rel.Prior(a=rel.Normal(mean=0, sd=unit), b=STANDARD)

    def g(a, b):
        return 3 - a / unit + 0.1 * b**2

    solver = rel.External(g)
    form, sorm = (rel.failure_probability(prior, lambda p: solver(p.a, p.b), method=m) for m in ("form", "sorm"))
    assert form.pf == pytest.approx(ndtr(-3), rel=0.01)
    assert sorm.pf == pytest.approx(ndtr(-3) / math.sqrt(1.6), rel=0.01)


def test_arrays_go_in_and_a_vector_comes_out(x64):
    solver = rel.External(lambda x, k: np.array([k * x.sum(), np.prod(x)]), outputs=2)
    slopes = jax.jacrev(lambda x: solver(x, 2.0))(jnp.array([[1.0, 2.0], [3.0, 4.0]]))
    assert np.allclose(slopes, [[[2, 2], [2, 2]], [[24, 12], [8, 6]]])
    assert solver(np.ones((2, 2)), 3).tolist() == [12, 1]


def test_the_size_of_the_result_is_found_inside_a_users_own_loops():
    solver = rel.External(lambda x: [x, 2 * x, 3 * x])
    inner = jax.jit(lambda x: jax.lax.scan(lambda c, _: (c, jax.vmap(solver)(jnp.stack([c, c]))), x, length=2)[1])
    direct_model(lambda p, t: inner(p.x)[1, 1, 2])
    assert solver.calls == 1 and solver(1.0).tolist() == [1, 2, 3]


@pytest.mark.parametrize("backend", ["ibis", pytest.param("nuts", marks=pytest.mark.guard)])
def test_a_fit_meets_the_closed_form(backend):
    solver = rel.External(lambda x, t: x * t, vectorized=True)
    posterior = rel.fit(direct_model(lambda p, t: solver(p.x, t)), rows(1.0, 2.5), backend=backend, particles=4000)
    assert (posterior.mean["x"], posterior.sd["x"]) == pytest.approx((1, 6**-0.5), abs=0.04)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_call_that_fails_is_reported_with_its_inputs(vectorized):
    def g(a):
        if np.any(a > 1.5):
            raise RuntimeError("no convergence")
        return 2 - a

    solver = rel.External(g, vectorized=vectorized)
    risk = rel.failure_probability(PAIR, lambda p: solver(p.a), method="samples")
    assert holds(risk, ndtr(-1.5)) and not risk.reliable and "calls-failed" in codes(risk)
    assert all(call.inputs[0] > 1.5 and call.error == "RuntimeError: no convergence" for call in solver.failures)


def test_another_solver_under_the_same_name_gets_kernels_of_its_own():
    def g(p):
        return solver(p.a)

    for limit in (0, 1):
        solver = rel.External(lambda a, limit=limit: limit - a)
        assert holds(rel.failure_probability(PAIR, g), ndtr(-limit))


@pytest.mark.parametrize("precise", [False, True])
def test_the_way_from_a_gpu_keeps_the_precision(precise):
    with jax.enable_x64(precise):
        x = jnp.array([[1.0, 1e-12], [2.0, 3.0]])
        found = jax.jit(jax.vmap(lambda row: by_copy(lambda a: a.sum(axis=-1, keepdims=True), (1,), row)))(x)
        assert np.array_equal(found[:, 0], x.sum(axis=1)) and found.dtype == x.dtype


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to keep a process to one core")
@pytest.mark.guard
def test_one_core_is_enough():
    code = """
import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np, jaxrel as rel
solver = rel.External(np.sin, vectorized=True)
assert np.allclose(jax.jit(jax.vmap(lambda x: solver(2 * x)))(np.ones(500_000)), np.sin(2))
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: rel.External(3.0), "not a function"),
        (lambda: rel.External(abs, max_calls=2), "at least 6"),
        (lambda: rel.External(abs, max_calls=10**6), "up to 1,000"),
        (lambda: rel.External(abs, workers=0), "workers is 0"),
        (lambda: rel.External(abs, timeout=-1), "timeout is -1"),
        (lambda: rel.External(abs, store=3), "path of a folder"),
        (lambda: rel.External(abs)("steel"), "functools.partial"),
        (lambda: rel.External(abs)(math.nan), "finite"),
        (lambda: rel.External(lambda x: None)(1.0), "returned None"),
        (lambda: rel.External(sum, max_calls=50)(np.ones(21)), "21 inputs, but a surrogate takes up to 20"),
        (lambda: [(solver := rel.External(np.sum))(1.0), solver([1.0, 2.0])], "one set of inputs at a time"),
        (lambda: [s := rel.External(lambda x: 1 / 0), direct_model(lambda p, t: s(p.x))], "ZeroDivision.*outputs="),
        (lambda: [s := rel.External(abs, max_calls=6), [s(x) for x in range(7)]], "spent its 6 calls"),
    ],
)
def test_a_mistake_is_explained(make, words):
    with pytest.raises(rel.JaxrelError, match=words):
        make()
