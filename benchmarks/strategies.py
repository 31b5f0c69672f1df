"""What comparing 100 strategies for the welded joint costs, beside one. Both are timed after compiling."""

import time

import jaxrel as rel
from benchmarks.harness import print_header, print_row
from jaxrel.decisions import Strategy

RULES = [{"method": "eddy", "repair_above": size} for size in (0, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5)] + [
    {"method": "visual"}
]
TIMINGS = [{"every": years} for years in (1.5, 2, 3, 4, 6, 8)] + [{"pf": pf} for pf in (3e-3, 1e-3, 3e-4, 1e-4)]
HUNDRED = [Strategy(**rule, **timing) for rule in RULES for timing in TIMINGS]
ONE = [Strategy(every=3, method="eddy", repair_above=1)]


def main():
    study = rel.load_study("welded-joint")
    posterior = rel.fit(study.model, study.data)
    # Without a target there is no schedule, whose cost would flatter the ratio.
    terms = {key: value for key, value in study.settings.plan.items() if key not in ("target", "cost_unit")}

    def timed(strategies, seed):
        start = time.perf_counter()
        plan = rel.plan(posterior, strategies=strategies, seed=seed, **terms)
        return time.perf_counter() - start, plan

    timed([*ONE, HUNDRED[-1]], 0)
    print_header("Seed", "One strategy, s", f"{len(HUNDRED)} strategies, s", "Ratio", "Cheapest", "Its cost")
    for seed in (1, 2, 3):
        (one, _), (hundred, plan) = timed(ONE, seed), timed(HUNDRED, seed)
        figures = f"{one:.1f}", f"{hundred:.1f}", f"{hundred / one:.1f}"
        print_row(seed, *figures, plan.search.best.strategy, f"{plan.expected_cost:.1f}")


if __name__ == "__main__":
    main()
