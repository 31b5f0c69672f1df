"""Whole commands, beside importing JAX and NumPyro, in a clean environment with jaxrel installed from here."""

import os
import subprocess
import tempfile
import time

import numpy as np

from benchmarks import harness

REPEATS = 5


def seconds(command, cache):
    settings = {name: value for name, value in os.environ.items() if not name.startswith(("JAX", "XLA", "PYTHON"))}
    start = time.perf_counter()
    subprocess.run(command, env=settings | {"JAXREL_CACHE": cache}, cwd=cache, capture_output=True, check=True)
    return time.perf_counter() - start


def main():
    programs = harness.environment(["numpyro", "blackjax"])
    subprocess.run([programs / "pip", "install", "--quiet", harness.HERE.parent], capture_output=True, check=True)
    run = [programs / "jaxrel", "run", "alloy-a"]
    commands = {
        '`python -c "import jax, numpyro"`': [programs / "python", "-c", "import jax, numpyro"],
        "`jaxrel run alloy-a`, with an empty cache": run,
        "`jaxrel run alloy-a`, again": run,
        "`jaxrel --help`": [programs / "jaxrel", "--help"],
        "`jaxrel list`": [programs / "jaxrel", "list"],
    }
    rounds = []
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append([seconds(command, cache) for command in commands.values()])
    medians = np.median(rounds, axis=0)
    harness.print_header("Command", "Median, s")
    for label, median in zip(commands, medians, strict=True):
        harness.print_row(label, f"{median:.2f}")
    for label, median in list(zip(commands, medians, strict=True))[1:]:
        harness.headline(label, harness.times(median / medians[0]))


if __name__ == "__main__":
    main()
