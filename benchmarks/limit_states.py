"""Sixteen reliability problems: jaxrel at its defaults beside subset sampling in OpenTURNS.

The error is the rms relative error of pf over 20 seeds. Efficiency is 1 / (squared error × seconds).
OpenTURNS gets the best of its settings on each problem. The first run, which compiles, is timed apart.
"""

import time

import numpy as np

import jaxrel as rel
from benchmarks.harness import headline, print_header, print_row, run_peer, times
from tests.support import benchmark_problem, reference

SEEDS = [0, *range(20)]
PEER_SETTINGS = [{"samples": 10_000, "level": 0.1}, {"samples": 10_000, "level": 0.3}]


def run_jaxrel(prior, g, seed):
    start = time.perf_counter()
    risk = rel.failure_probability(prior, g, seed=seed)
    return {"seconds": time.perf_counter() - start, "pf": risk.pf, "evaluations": risk.evaluations}


def score(runs, truth):
    error = np.sqrt(np.mean([(run["pf"] / truth - 1) ** 2 for run in runs[1:]]))
    seconds, evaluations = (np.mean([run[key] for run in runs[1:]]) for key in ("seconds", "evaluations"))
    return 1 / (error**2 * seconds), f"{error:.2%}", f"{seconds:.3f}", f"{evaluations:,.0f}"


def main():
    print_header(
        "Problem", "First run, s", "Error", "Seconds", "Evaluations", "Peer's error", "seconds", "evaluations", "Ratio"
    )
    ratios = []
    for name, problem in reference("limit_states").items():
        prior, g, truth = benchmark_problem(name)
        runs = [run_jaxrel(prior, g, seed) for seed in SEEDS]
        job = {"name": name, "variables": problem["variables"], "seeds": SEEDS, "settings": PEER_SETTINGS}
        ours, theirs = (
            score(runs, truth),
            max(score(r, truth) for r in run_peer("openturns_subset.py", ["openturns"], job)),
        )
        ratios.append(ours[0] / theirs[0])
        print_row(name, f"{runs[0]['seconds']:.1f}", *ours[1:], *theirs[1:], f"{ratios[-1]:.1f}")
    headline("16 reliability problems", times(np.exp(np.mean(np.log(ratios)))))


if __name__ == "__main__":
    main()
