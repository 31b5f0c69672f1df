"""Kernels work inside a user's own transformations, and a command's cache never changes a result."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

from jaxrel.cli.tuning import usable_cache_folder
from jaxrel.compiling.kernel import kernel

MODEL = """
import jaxrel as rel
prior = rel.Prior(x=rel.Normal(mean=0, sd=1))
model = rel.Model(prior, observe={{"y": rel.observe.Normal(lambda p, t: {gain} * p.x, sd=0.01)}})
"""


@kernel("power")
def raised(x, power):
    return x**power


def test_a_kernel_works_under_jit_grad_and_vmap():
    assert raised(2.0, 3) == 8
    assert jax.jit(lambda x: raised(x, 3) + raised(2.0, 2))(2.0) == 12
    assert jax.vmap(jax.grad(lambda x: raised(x, 3)))(jnp.array([1.0, 2.0])).tolist() == [3, 12]


def test_the_cache_is_optional_and_private(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXREL_CACHE", "off")
    assert usable_cache_folder() is None
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXREL_CACHE", str(tmp_path / "file"))
    assert usable_cache_folder() is None
    monkeypatch.setenv("JAXREL_CACHE", str(tmp_path))
    assert usable_cache_folder().stat().st_mode & 0o077 == 0


@pytest.mark.guard
def test_a_command_gives_the_same_from_any_state_of_its_cache_and_heeds_an_edit(tmp_path):
    (tmp_path / "readings.csv").write_text("time,y\n1,1\n")
    settings = {k: v for k, v in os.environ.items() if not k.startswith("JAX")} | {"JAXREL_CACHE": str(tmp_path)}

    def run(gain):
        (tmp_path / "model.py").write_text(MODEL.format(gain=gain))
        command = [sys.executable, "-m", "jaxrel", "run", tmp_path, "--particles", "1000", "--json"]
        return json.loads(subprocess.run(command, env=settings, stdout=subprocess.PIPE, check=True).stdout)

    first = run(1)
    assert list((tmp_path / "kernels" / "compiled").iterdir())
    for path in sorted((tmp_path / "kernels").glob("compiled/*-cache"))[::2]:
        path.unlink()
    assert run(1) == first
    assert run(2)["parameters"]["x"]["mean"] == pytest.approx(0.5, abs=0.002)
