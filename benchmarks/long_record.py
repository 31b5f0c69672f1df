"""Time and memory from 10,000 to 100,000 readings of the `paris` crack: read a file, fit, save and load.

Each case runs in a process of its own. Memory is that process's peak, compiled kernels included. Time is the median
of three further runs with other seeds, which compile nothing. The exponent is 1 where growth is in proportion.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxrel as rel
from benchmarks.harness import print_header, print_row

COUNTS = (10_000, 30_000, 100_000)
BACKENDS = ("ibis", "gmpf")
PARTICLES = 1000
TRUTH = {"a0": 2, "dS": 50, "lnC": -33.5, "m": 3.7}


def timed(action, *arguments, **keywords):
    start = time.perf_counter()
    return action(*arguments, **keywords), time.perf_counter() - start


def measure(backend, file):
    model, saved, runs = rel.load_study("paris").model, file.with_suffix(".npz"), []
    for seed in range(4):
        readings, reading = timed(model.read, file)
        posterior, fitting = timed(rel.fit, model, readings, backend=backend, particles=PARTICLES, seed=seed)
        runs.append([reading, fitting, timed(posterior.save, saved)[1] + timed(rel.load, saved, model)[1]])
        if seed == 0:
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return [*np.median(runs[1:], axis=0), peak / 1e6, saved.stat().st_size / 1e6]


def main():
    model, figures = rel.load_study("paris").model, {}
    print_header("Back end", "Readings", "Read, s", "Fit, s", "Save and load, s", "Peak memory, MB", "Saved file, MB")
    with tempfile.TemporaryDirectory() as folder:
        for backend in BACKENDS:
            for count in COUNTS:
                file = Path(folder) / "readings.csv"
                model.simulate(np.linspace(0, 1e7, count), truth=TRUTH).to_csv(file, index=False)
                command = [sys.executable, "-m", "benchmarks.long_record", backend, file]
                figures[count] = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
                print_row(f"`{backend}`", f"{count:,}", *(f"{figure:.3g}" for figure in figures[count]))
            exponents = np.log(np.divide(figures[COUNTS[-1]], figures[COUNTS[0]])) / np.log(COUNTS[-1] / COUNTS[0])
            print_row(f"`{backend}`", "exponent", *(f"{exponent:.2f}" for exponent in exponents))


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1], Path(sys.argv[2]))))
    else:
        main()
