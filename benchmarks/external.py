"""The reliability problems of up to 10 variables as black boxes, beside active learning in OpenTURNS."""

import signal
import subprocess

import numpy as np

from benchmarks.harness import print_header, print_row, run_peer
from tests.external.support import PROBLEMS, learned
from tests.support import reference

SEEDS, PEER_SEEDS, MOST = 10, 3, 200
PEER = {"samples": 10_000, "most": MOST, "width": 0.12, "patience": 60}  # the same width of bounds; seconds a run


def ours(name):
    runs = [learned(name, seed, MOST) for seed in range(SEEDS)]
    return [{"calls": calls, **vars(risk)} for risk, calls, _ in runs]


def theirs(name):
    job, runs = PEER | {"name": name, "variables": reference("limit_states")[name]["variables"]}, []
    for seed in range(PEER_SEEDS):
        try:
            runs.append(run_peer("openturns_learning.py", ["openturns"], job | {"seed": seed}))
        except subprocess.CalledProcessError as error:
            if error.returncode != -signal.SIGALRM:
                raise
            break  # it ran out of time, as the other seeds would
    return runs


def cells(runs):
    if not runs:
        return ["no result"] + [""] * 3
    errors = np.array([abs(run["pf"] / run["truth"] - 1) for run in runs])
    held = sum(run["lower"] <= run["truth"] <= run["upper"] for run in runs)
    calls = np.median([run["calls"] for run in runs])
    return [f"{calls:.0f}", f"{errors.max():.1%}", f"{np.sum(errors <= 0.1)} of {len(runs)}", held]


def main():
    columns = "Worst error", "Within 10 %", "Intervals that hold"
    print_header("Problem", "Median calls", *columns, "`reliable`", "OpenTURNS' calls", *columns)
    total = [], []
    for name in PROBLEMS:
        truth = {"truth": reference("limit_states")[name]["pf"]}
        own, peer = ([run | truth for run in side(name)] for side in (ours, theirs))
        print_row(name, *cells(own), sum(run["reliable"] for run in own), *cells(peer))
        total = total[0] + own, total[1] + peer
    print_row("All", *cells(total[0]), sum(run["reliable"] for run in total[0]), *cells(total[1]))


if __name__ == "__main__":
    main()
