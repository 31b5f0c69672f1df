"""Compiled code is reused only while a model computes the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.model.model import bind_likelihood
from tests.support import STANDARD, direct_model, rows


def digest(f, **levels):
    return bind_likelihood(direct_model(f, **levels))[0].digest


def captured(table):
    return jax.jit(lambda x: x * jnp.asarray(table)[1])


@pytest.mark.parametrize(
    "variant",
    [
        lambda k: lambda p, t: k * p.x,
        lambda k: lambda p, t: p.x**k,
        lambda k: lambda p, t: p.x - t if k == 2 else t - p.x,
        lambda k: lambda p, t: (p.x * jnp.arange(4.0))[k],
        lambda k: lambda p, t: jnp.interp(p.x, np.array([0.0, 1.0]), np.array([0.0, k])),
        lambda k: lambda p, t: jax.lax.fori_loop(0, 3, lambda _, x: k * x, p.x),
        lambda k: lambda p, t: captured(np.array([0.0, k]))(p.x),
        lambda k: lambda p, t: jax.lax.cond(t > 1, captured(np.array([0.0, k])), jnp.sin, p.x),
        lambda k: lambda p, t: jax.nn.relu(p.x - k) + jax.random.normal(jax.random.key(k)),
    ],
)
def test_the_digest_changes_with_the_computation_and_only_then(variant):
    assert digest(variant(2)) == digest(variant(2)) != digest(variant(3))


def test_the_digest_covers_the_noise_level():
    assert len({digest(lambda p, t: p.x, sd=sd) for sd in (1.0, 2.0, lambda p, t: 1 + t, lambda p, t: 2 + t)}) == 4


def test_a_jitted_helper_that_is_defined_again_is_heeded():
    helper = jnp.sin
    model = direct_model(lambda p, t: helper(p.x), sd=0.1)
    for gain in (1.0, 4.0):
        helper = captured(np.array([0.0, gain]))
        assert rel.fit(model, rows(1.0), particles=1000).mean["x"] == pytest.approx(1 / gain, rel=0.03)


def test_equations_that_differ_only_in_where_the_noise_acts_share_no_code():
    def model(noisy):
        process = rel.processes.sde(
            start=lambda p: {"a": 0.0, "b": 0.0},
            drift=lambda p, t: {"a": 0.0, "b": 0.0},
            diffusion=lambda p, t: {noisy: 1.0},
            max_step=1,
        )
        return rel.Model(rel.Prior(x=STANDARD), process=process)

    assert bind_likelihood(model("a"))[0].digest != bind_likelihood(model("b"))[0].digest
