"""Without a GPU: every kernel that the public calls use lowers for CUDA, and float32 is accurate enough."""

import importlib
import pkgutil
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.compiling import batches
from jaxrel.compiling.kernel import Kernel
from jaxrel.posterior.posterior import parts_of
from jaxrel.reliability import shrinking
from jaxrel.runtime import Runtime
from jaxrel.sampling import mixture
from jaxrel.sampling.moves import Particles
from jaxrel.sampling.waste_free import renew_by_chains
from tests.fleet import support as fleets
from tests.fleet import test_chains as chains
from tests.support import ROOT, Line, paris_errors

_LAYERS = ("model", "priors", "sampling", "filtering", "posterior", "inference", "reliability", "structures")
_WALK = rel.Model(
    rel.Prior(x=rel.Normal(mean=0, sd=1), sd=1.0),
    process=rel.processes.wiener("x", sd="sd"),
    observe={"y": rel.observe.Normal(lambda p, t: p.x, sd=1)},
    limit_states={"high": lambda p, t: 9 - p.x, "passage": rel.FirstPassage("high", every=1)},
)
_STEPS = {"time": [1, 2, 3, 4], "y": [0.5, 2.0, 1.5, 3.0]}


def lower_for_cuda(kernel, *arguments, **named):
    """Return the text of the kernel for a GPU. JAX refuses to export a host callback."""
    checks = [jax.export.DisabledSafetyCheck.custom_call("cusolver_syevd_ffi")]
    kernel = getattr(kernel, "jitted", kernel)
    text = jax.export.export(kernel, platforms=["cuda"], disabled_checks=checks)(*arguments, **named).mlir_module()
    assert not re.search(r"callback|lapack", " ".join(re.findall(r"custom_call @\w+", text)))
    return text


class Watched:
    """Stands in for a kernel, and lowers it for each new kind of arguments."""

    def __init__(self, kernel, name, seen):
        self.kernel, self.name, self.seen = kernel, name, seen

    def __call__(self, *arguments, **named):
        leaves, shape = jax.tree.flatten((arguments, named))
        kinds = self.seen.setdefault(self.name, [])
        if shape not in kinds and not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            kinds.append(shape)
            lower_for_cuda(self.kernel, *arguments, **named)
        return self.kernel(*arguments, **named)

    def lower(self, *arguments):
        self.seen[self.name] = [lower_for_cuda(self.kernel, *arguments)]
        return getattr(self.kernel, "jitted", self.kernel).lower(*arguments)

    @property
    def jitted(self):
        return self

    def __get__(self, owner, kind=None):
        return self if owner is None else lambda *arguments, **named: self(owner, *arguments, **named)

    def __getattr__(self, name):
        return getattr(self.kernel, name)


@pytest.fixture
def watch(monkeypatch):
    """Watch every compiled function of the package. Gives the names of all, and of those that were called."""
    seen, names = {}, set()
    for found in pkgutil.walk_packages(rel.__path__, "jaxrel."):
        if found.name.split(".")[1] in _LAYERS or found.name == "jaxrel.runtime":
            module = importlib.import_module(found.name)
            classes = [c for c in vars(module).values() if isinstance(c, type) and c.__module__ == found.name]
            for home in (module, *classes):
                for key, kernel in list(vars(home).items()):
                    if isinstance(kernel, Kernel):
                        names.add(name := f"{kernel.__module__}.{kernel.__name__}")
                        monkeypatch.setattr(home, key, Watched(kernel, name, seen))
    vectorised = batches.vectorised
    monkeypatch.setattr(batches, "vectorised", lambda f, mesh: Watched(vectorised(f, mesh), f.__name__, seen))
    return names, seen


def test_a_host_callback_would_be_caught():
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        lower_for_cuda(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)), np.ones(2, np.float32))


def test_the_fleet_lowers_for_cuda(watch):
    rel.fit_fleet(fleets.MODEL, fleets.lines(3), at=[14, 20])
    assert watch[1].keys() >= {"fit_posterior", "fit_tail", "count_failures", "draw_lives"}


@pytest.mark.slow
def test_every_back_end_and_reliability_method_lowers_for_cuda(watch):
    line, quick_nuts = Line(), {"backend": "nuts", "particles": 400}
    for backend in ("bootstrap", "gmpf", "smc", "merging", "importance", "rejection", "ais"):
        rel.fit(line.model, line.data, backend=backend, particles=1000)
    rel.fit(line.model, line.data, **quick_nuts)
    for move in ("random-walk", "mala"):
        moved = parts_of(rel.fit(line.model, line.data, backend=rel.backends.SMC(move=move), particles=1000))
    with moved.runtime.active():
        start = Particles(moved.estimate.u, np.zeros(1000))
        renew_by_chains(moved.problem.keys("chains"), start, moved.problem.target(), 1, final=False)
    posterior = rel.fit(line.model, line.data, backend="ibis", particles=1000)
    for method in ("auto", "samples", "monte-carlo", "subset", "importance", "form", "sorm"):
        rel.failure_probability(posterior, "wear", at=16, method=method, cov=0.2)
    rel.failure_probability(line.model, rel.Series("wear", lambda p, t: 5 - p.a), at=10, cov=0.2)
    rel.remaining_life(posterior, "wear")
    rel.hazard(posterior, "wear", at=16, cov=0.2)
    rel.sensitivity(posterior, "wear", at=16)
    for backend in ("optimal", "bootstrap", "gmpf", "merging", "smc", "kalman"):
        followed = rel.fit(_WALK, _STEPS, backend=backend, particles=1000)
    for limit_state in ("high", "passage"):
        rel.failure_probability(followed, limit_state, at=[6, 30], cov=0.2)
    rel.remaining_life(followed, "passage", horizon=50)
    rel.remaining_life(followed, "high", horizon=50)
    rel.hazard(followed, lambda p, t: 9 - p.x + jax.numpy.sin(t), at=6, cov=0.2)
    field = rel.Prior(x=rel.Field(rel.Normal(mean=0, sd=1), positions=range(24), length=1))
    wide = rel.fit(rel.Model(field, observe={"y": rel.observe.Normal(lambda p, t: p.x.sum(), sd=1)}), _STEPS)
    rel.failure_probability(wide, lambda p: 4 - p.x[0], method="subset", cov=0.2)
    with jax.enable_x64(True):  # only a flat margin in many dimensions needs this one
        shrinking._ratio_gradients(
            mixture.from_moments(np.zeros(1), np.zeros((1, 2)), np.eye(2)[None]), np.ones((2, 5))
        )
    learning = _WALK.replace(sd=rel.LogNormal(median=1, log_sd=1))
    for inner in ("auto", "bootstrap"):
        learned = rel.fit(learning, _STEPS, backend=rel.backends.IBIS(inner=inner), particles=200)
    rel.failure_probability(learned, "high", at=6, method="subset", cov=0.2)
    for past in (learned, rel.fit(learning, _STEPS, particles=200)):
        past.smooth()
    rel.failure_probability(rel.fit(_WALK, {"time": range(1, 251), "y": np.zeros(250)}), "high", at=2, cov=0.2)
    load = rel.Normal(mean=0, sd=1)
    recurring, fluctuating = rel.Recurring(load), rel.Fluctuating(load, length=1)
    for history, method in ((recurring, "auto"), (fluctuating, "auto"), (fluctuating, "rice")):
        loaded = rel.Prior(strength=rel.Normal(mean=4, sd=0.5), load=history)
        rel.lifetime(loaded, lambda p, t: p.strength - 0.1 * t - p.load, at=5, method=method, cov=0.2)
    parts = rel.Structure(line.model, by="part", shared=["a"])
    whole = rel.fit(parts, {"part": ["i", "j"], "time": [1, 1], "y": [1.0, 2.0]})
    rel.failure_probability(whole, rel.AtLeast(1, "wear"), at=16, cov=0.2)
    rel.fit_fleet(chains.MODEL, chains.DATA, ahead=5)
    rel.backtest(fleets.MODEL, fleets.lines(3, readings=4), learn=False)
    names, seen = watch
    print(f"{len(seen)} kernels lowered; not reached: {sorted(names - seen.keys())}")
    layers = ("sampling", "filtering", "inference", "reliability", "structures")
    assert not {name for name in names - seen.keys() if name.split(".")[1] in layers}


def test_float32_meets_the_paris_reference(paris):
    posterior = rel.fit(paris.model, paris.data, precision="float32")
    assert parts_of(posterior).estimate.u.dtype == np.float32
    assert np.abs(paris_errors(posterior.history)[0]).max() < 0.1


def gpu_check(*arguments):
    command = [sys.executable, "-m", "benchmarks.gpu_check", *arguments]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)


@pytest.mark.guard
def test_the_gpu_check_runs_on_a_cpu():
    done = gpu_check("--devices", "cpu", "A line", "`kalman`", "RP28")
    assert done.returncode == 0, done.stderr
    assert len(re.findall(r"^\| [^|]+( \| [\d.]+){3} \|$", done.stdout, re.MULTILINE)) == 7


@pytest.mark.guard
@pytest.mark.skipif(jax.default_backend() == "gpu", reason="a GPU is present")
def test_the_gpu_check_fails_without_a_gpu():
    done = gpu_check("`kalman`")
    assert done.returncode == 1
    assert "JAX finds none" in done.stderr


def test_float32_never_means_tf32():
    with Runtime(precision="float32").active():
        assert "HIGHEST" in jax.jit(lambda x: x @ x).lower(np.eye(2, dtype=np.float32)).as_text()


@pytest.mark.guard
def test_a_command_on_the_cpu_leaves_any_card_alone():
    script = (
        "import atexit, os; from jaxrel.cli import main;"
        "atexit.register(lambda: print(os.environ['XLA_PYTHON_CLIENT_PREALLOCATE'], os.environ['JAX_PLATFORMS']));"
        "main(['run', 'alloy-a', '--device', 'cpu', '--backend', 'none'])"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "false cpu\n"
