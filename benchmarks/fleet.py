"""Fleets of `paris` cracks with 10 to 40 readings each: growth with the fleet's size, and speed beside `particles`.

Each size runs in a fresh process, from a CSV file to the ranked table, and its time includes compiling. The
error is the rms error of the posterior means of the first cracks, in posterior sd, against a long run of `smc`.
The peer is IBIS in a loop over those cracks, at several settings. Its time at jaxrel's error follows from the
setting of least squared error × seconds, as a Monte Carlo variance falls in proportion to the work.

    python -m benchmarks.fleet [--device gpu] [--precision float32]
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import print_header, print_row, run_peer

SIZES = (1000, 10_000)
CHECKED = 12
NAMES = ("a0", "dS", "lnC", "m")
PEER_SETTINGS = [
    {"particles": particles, "move": move, "moves": moves, "waste_free": waste_free}
    for particles, move, moves, waste_free in [
        (5000, "random walk", 9, False),
        (5000, "independent", 3, False),
        (20000, "independent", 1, False),
        (20000, "independent", 3, True),
        (100000, "independent", 3, True),
    ]
]


def simulate(model, count):
    """Draw cracks from the prior, and keep those that are still under 20 mm at their last reading."""
    generator, p = np.random.default_rng(0), model.prior.sample(3 * count)
    lengths, cycles = generator.integers(10, 41, 3 * count), 1e5 * np.arange(1, 41)
    a0, stress, ln_c, m = (p[name][:, None] for name in NAMES)
    with np.errstate(all="ignore"):
        power = 1 - m / 2
        cracks = (power * np.exp(ln_c) * (stress * np.sqrt(np.pi)) ** m * cycles + a0**power) ** (1 / power)
    kept = np.flatnonzero(cracks[np.arange(3 * count), lengths - 1] < 20)[:count]
    log_sd = np.sqrt(np.log1p(0.1508**2))
    read = cracks[kept] * np.exp(log_sd * (generator.normal(size=(count, 40)) - log_sd / 2))
    assets, rows = np.nonzero(np.arange(40) < lengths[kept, None])
    return pd.DataFrame({"asset": assets, "cycles": cycles[rows], "crack": read[assets, rows]})


def measure(path, job, device, precision):
    """Run in a process of its own, so that the time includes compiling and the peak memory is this run's."""
    import jax

    import jaxrel as rel

    jax.config.update("jax_enable_compilation_cache", False)
    model = rel.load_study("paris").model
    model = model if job == "forecast" else rel.Model(model.prior, time=model.time, observe=model.observe)
    start = time.perf_counter()
    frame = rel.fit_fleet(model, path, ahead=2e6, device=device, precision=precision).to_dataframe()
    seconds = time.perf_counter() - start
    means = frame.set_index("asset").loc[map(str, range(CHECKED)), [f"{name}_mean" for name in NAMES]]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    handed = int((frame["backend"] != "fleet").sum())
    print(json.dumps({"seconds": seconds, "peak": peak, "handed": handed, "means": means.to_numpy().tolist()}))


def main(device, precision):
    import jaxrel as rel

    model = rel.load_study("paris").model
    table = simulate(model, max(SIZES))
    cracks = [table.loc[table["asset"] == asset, ["cycles", "crack"]] for asset in range(CHECKED)]
    long_runs = [rel.fit(model, crack, backend="smc", particles=200_000, device=device) for crack in cracks]
    truth, sd = (np.array([[getattr(run, key)[k] for k in NAMES] for run in long_runs]) for key in ("mean", "sd"))

    def error(means):
        return np.sqrt(np.mean(((means - truth) / sd) ** 2))

    print_header("Job", "Cracks", "Seconds", "ms a crack", "Peak GB", "Handed to `fit`", "Error")
    runs = {}
    with tempfile.TemporaryDirectory() as folder:
        for job, size in [*(("posterior", size) for size in SIZES), ("forecast", SIZES[0])]:
            table[table["asset"] < size].to_csv(path := Path(folder) / "cracks.csv", index=False)
            command = [sys.executable, "-m", "benchmarks.fleet", "--measure", path, job, "--precision", precision]
            done = subprocess.run([*command, *["--device", device] * bool(device)], stdout=subprocess.PIPE, check=True)
            run = runs[job, size] = json.loads(done.stdout)
            figures = f"{run['seconds']:.1f}", f"{1e3 * run['seconds'] / size:.1f}", f"{run['peak'] / 1e9:.2f}"
            print_row(job, f"{size:,}", *figures, run["handed"], f"{error(run['means']):.4f}")
    small, large = (runs["posterior", size] for size in SIZES)
    print(
        f"\nFrom {SIZES[0]:,} to {SIZES[1]:,} cracks, the time grows {large['seconds'] / small['seconds']:.1f}-fold.\n"
    )
    print_header("`particles`", "ms a crack", "Error", "Times jaxrel's time, at jaxrel's error")
    job = {"settings": PEER_SETTINGS, "cracks": [crack.to_numpy().tolist() for crack in cracks]}
    ratios, ours = [], error(large["means"]) ** 2 * large["seconds"] / SIZES[1]
    for setting, run in zip(PEER_SETTINGS, run_peer("particles_fleet.py", ["particles", "numpy<2"], job), strict=True):
        ratios.append(error(run["means"]) ** 2 * run["seconds"] / ours)
        label = (
            "{particles:,} particles, {moves} {move} moves".format(**setting) + ", waste-free" * setting["waste_free"]
        )
        print_row(label, f"{1e3 * run['seconds']:.0f}", f"{error(run['means']):.4f}", f"{ratios[-1]:.0f}")
    print(f"\nAt equal accuracy, jaxrel is {min(ratios):.0f} times as fast as the peer's best setting.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--device")
    parser.add_argument("--precision", default="float64")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.measure:
        measure(*given.measure, given.device, given.precision)
    else:
        main(given.device, given.precision)
