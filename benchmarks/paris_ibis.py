"""All 100 posteriors of `paris`: jaxrel's IBIS at its defaults beside IBIS from `particles` at several settings.

The error is the rms error of the four means after 10, 30, 50 and 100 readings, in posterior sd.
Efficiency is 1 / (squared error × seconds). The first run of each side, which compiles, is timed apart.
"""

import time

import numpy as np

import jaxrel as rel
from benchmarks.harness import print_header, print_row, run_peer
from tests.support import reference

SEEDS = [0, *range(20)]
STEPS = (10, 30, 50, 100)
PEER_SETTINGS = [
    {"particles": particles, "move": move, "moves": moves, "waste_free": waste_free}
    for particles, move, moves, waste_free in [
        (5000, "random walk", 9, False),
        (50000, "random walk", 9, True),
        (5000, "independent", 3, False),
        (20000, "independent", 1, False),
        (20000, "independent", 3, False),
        (20000, "independent", 3, True),
        (50000, "independent", 9, True),
    ]
]


def run_jaxrel(model, data, seed):
    start = time.perf_counter()
    means = rel.fit(model, data, backend="ibis", seed=seed).history.mean
    return {"seconds": time.perf_counter() - start, "means": means}


def score(label, runs):
    first, *later = runs
    truth = reference("paris")["after_measurements"]
    errors = [
        (run["means"][name][step - 1] - mean) / truth[str(step)]["sd"][name]
        for run in later
        for step in STEPS
        for name, mean in truth[str(step)]["mean"].items()
    ]
    error, seconds = np.sqrt(np.mean(np.square(errors))), np.median([run["seconds"] for run in later])
    efficiency = 1 / (error**2 * seconds)
    print_row(label, f"{first['seconds']:.2f}", f"{seconds:.3f}", f"{error:.4f}", f"{efficiency:,.0f}")
    return efficiency


def main():
    study = rel.load_study("paris")
    model, data = study.model, study.data
    print_header("Sampler", "First run, s", "Later runs, s", "Error", "Efficiency")
    ours = score("jaxrel `ibis`, defaults", [run_jaxrel(model, data, seed) for seed in SEEDS])
    theirs = []
    for setting in PEER_SETTINGS:
        job = {"setting": setting, "seeds": SEEDS, "readings": data.to_numpy().tolist()}
        label = "`particles`, {particles:,} particles, {moves} {move} moves".format(**setting)
        label += ", waste-free" if setting["waste_free"] else ""
        theirs.append(score(label, run_peer("particles_ibis.py", ["particles", "numpy<2"], job)))
    print(f"\njaxrel has {ours / max(theirs):.1f} times the efficiency of the peer's best setting.")


if __name__ == "__main__":
    main()
