import gc
import os
import sys
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

import jaxrel as rel

MAPPINGS = Path("/proc/self/maps")

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory):
    """Let the tests and their workers reuse each other's compiled kernels, within this run only."""
    base = tmp_path_factory.getbasetemp()
    os.environ["JAXREL_CACHE"] = str(base := base.parent if "popen" in base.name else base)  # for commands
    jax.config.update("jax_compilation_cache_dir", str(base / "xla"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture(scope="module", autouse=True)
def room_for_kernels():
    """Each compiled kernel takes memory mappings, and Linux ends a process that asks for more than 65,530."""
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def paris():
    return rel.load_study("paris")


@pytest.fixture(scope="session")
def paris_posterior(paris):
    return rel.fit(paris.model, paris.data)
