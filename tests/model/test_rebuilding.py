"""A model that is built again uses the kernels of its like, and never those of another."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.model.limit_state import bind_limit_state
from jaxrel.model.model import bind_likelihood
from jaxrel.priors.prior import map_of
from tests.support import STANDARD, assert_moments, compilations, direct_model, rows


def cell(slope=1.0):
    model = direct_model(lambda p, t: slope * p.x, over=lambda p, t: 1 - p.x)
    posterior = rel.fit(model, rows(1, 2))
    return posterior, rel.failure_probability(posterior, "over")


def test_the_same_formulas_compile_nothing_and_others_give_their_own_answer():
    first = cell()
    with compilations() as compiled:
        again = cell()
    assert not compiled
    assert again[1].pf == first[1].pf
    assert_moments(cell(2.0)[0], "x", 6 / 9, 1 / 3)


def shape_of(channel):
    return jax.tree.structure(bind_likelihood(rel.Model(rel.Prior(x=STANDARD), observe={"y": channel}))[0])


def size(p, t):
    return jnp.exp(p.x)


class Own(rel.observe.Normal):
    pass


def with_rule(slope):
    f = jax.custom_jvp(jnp.sin)
    f.defjvp(lambda x, dx: (f(*x), slope * dx[0]))
    return lambda p, t: f(p.x)


def with_backward_rule(slope):
    f = jax.custom_vjp(jnp.sin)
    f.defvjp(lambda x: (f(x), None), lambda _, dx: (slope * dx,))
    return lambda p, t: f(p.x)


def by_callback(slope):
    return lambda p, t: jax.pure_callback(lambda x: slope * x, p.x, p.x, vmap_method="expand_dims")


@pytest.mark.parametrize(
    "build",
    [
        lambda: rel.observe.LogNormal(lambda p, t: jax.nn.relu(p.x), cov=0.1),
        lambda: rel.observe.StudentT(size, sd=1),
        lambda: rel.observe.Detection(size, a50=1, a90=2),
        lambda: rel.observe.Survival(size),
    ],
)
def test_bundled_channels_are_alike(build):
    assert shape_of(build()) == shape_of(build())


@pytest.mark.parametrize(
    "build",
    [
        lambda k: rel.observe.Normal(size, sd=1, limits=(0, k)),
        lambda k: (rel.observe.Normal(size, sd=1), rel.observe.LogNormal(size, cov=1))[k - 1],
        lambda k: rel.observe.LogLikelihood(lambda p, t, y: -(p.x**2), simulate=lambda key, p, t: k * p.x),
        lambda k: rel.observe.Detection(lambda p, t: k * p.x, pod=lambda p, t: 0.5),
        lambda k: Own(size, sd=1),
        lambda k: rel.observe.Normal(with_rule(k), sd=1),
        lambda k: rel.observe.Normal(with_backward_rule(k), sd=1),
        lambda k: rel.observe.Normal(by_callback(k), sd=1),
    ],
)
def test_what_a_trace_does_not_show_keeps_channels_apart(build):
    assert shape_of(build(1)) != shape_of(build(2))


def test_a_rule_for_derivatives_keeps_limit_states_apart():
    prior = map_of(rel.Prior(x=STANDARD))
    first, second = (jax.tree.structure(bind_limit_state(with_rule(k), "g", prior, None)[0]) for k in (1, 2))
    assert first != second


def test_a_kernel_traced_after_a_global_changed_is_not_handed_on():
    slope, points = [1.2345], np.ones((1, 7))

    def build():
        return rel.fit(direct_model(lambda p, t: slope[0] * p.x), rows(0), particles=20, backend="importance")

    def log_likelihood(posterior):
        return float(posterior._fitted.problem.log_likelihood(points)[0])

    old = build()
    slope[0] = 50.0
    log_likelihood(old)
    slope[0] = 1.2345
    assert log_likelihood(build()) == pytest.approx(-(1.2345**2 + np.log(2 * np.pi)) / 2, rel=1e-5)


@pytest.mark.guard
def test_the_same_repairs_compile_nothing_and_others_give_their_own_answer():
    def repaired(left):
        repairs = {"ground": rel.Repair(lambda p, t: {"x": left * p.x}, restart=False)}
        model = rel.Model(rel.Prior(x=STANDARD), observe=direct_model().observe, repairs=repairs)
        return rel.fit(model, rows(2) | {"ground": ["yes"]})

    repaired(0.5)
    with compilations() as compiled:
        repaired(0.5)
    assert not compiled
    assert_moments(repaired(0.1), "x", 0.1, 0.1 / 2**0.5)
