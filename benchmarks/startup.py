"""Whole commands, beside importing JAX and NumPyro, in a clean environment with jaxrel installed from here."""

import os
import shutil
import subprocess
import tempfile
import time

import numpy as np

from benchmarks import harness

REPEATS = 3


def seconds(command, cache):
    settings = {name: value for name, value in os.environ.items() if not name.startswith(("JAX", "XLA", "PYTHON"))}
    start = time.perf_counter()
    subprocess.run(command, env=settings | {"JAXREL_CACHE": cache}, cwd=cache, capture_output=True, check=True)
    return time.perf_counter() - start


def measure(programs, quick_commands):
    """Return the version of JAX, and each command's median."""
    subprocess.run([programs / "pip", "install", "--quiet", harness.HERE.parent], capture_output=True, check=True)
    version = subprocess.check_output([programs / "python", "-c", "import jax; print(jax.__version__)"], text=True)
    run = [programs / "jaxrel", "run", "alloy-a"]
    commands = {
        '`python -c "import jax, numpyro"`': [programs / "python", "-c", "import jax, numpyro"],
        "`jaxrel run alloy-a`, with an empty cache": run,
        "`jaxrel run alloy-a`, again": run,
        **{f"`jaxrel {word}`": [programs / "jaxrel", word] for word in quick_commands},
    }
    rounds = []
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append([seconds(command, cache) for command in commands.values()])
    return version.strip(), dict(zip(commands, np.median(rounds, axis=0), strict=True))


def main():
    """A newer JAX needs a newer Python: `python3.13`, or the one that NEWER_PYTHON names."""
    environments = [harness.environment(["numpyro", "blackjax"])]
    newer = shutil.which(os.environ.get("NEWER_PYTHON", "python3.13"))
    # A pyenv shim may be on the path without working.
    if newer and not subprocess.run([newer, "-c", ""], capture_output=True).returncode:
        environments.append(harness.environment(["numpyro", "blackjax"], newer, "newest"))
    found = dict(measure(programs, ("--help", "list")) for programs in environments)
    harness.print_header("Command", *(f"Median with JAX {version}, s" for version in found))
    baseline, *commands = next(iter(found.values()))
    for label in (baseline, *commands):
        harness.print_row(label, *(f"{medians[label]:.2f}" for medians in found.values()))
    for label in commands:
        harness.headline(label, " and ".join(harness.times(own[label] / own[baseline]) for own in found.values()))


if __name__ == "__main__":
    main()
