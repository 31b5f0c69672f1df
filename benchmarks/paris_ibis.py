"""All 100 posteriors of `paris`: jaxrel's IBIS at its defaults beside IBIS from `particles` at several settings.

The error is the rms error of the four means after 10, 30, 50 and 100 readings, in posterior sd.
Efficiency is 1 / (squared error × seconds). The first run of each side, which compiles, is timed apart.
"""

import jaxrel as rel
from benchmarks import harness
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


def errors(means):
    truth = reference("paris")["after_measurements"]
    return [
        (means[name][step - 1] - mean) / truth[str(step)]["sd"][name]
        for step in STEPS
        for name, mean in truth[str(step)]["mean"].items()
    ]


def main():
    study = rel.load_study("paris")
    model, data, theirs = study.model, study.data, []
    harness.print_efficiency_header()
    runs = harness.timed_runs(lambda seed: rel.fit(model, data, backend="ibis", seed=seed).history.mean, SEEDS)
    ours = harness.efficiency_row("jaxrel `ibis`, defaults", runs, errors)
    for setting in PEER_SETTINGS:
        job = {"setting": setting, "seeds": SEEDS, "readings": data.to_numpy().tolist()}
        label = "`particles`, {particles:,} particles, {moves} {move} moves".format(**setting)
        label += ", waste-free" if setting["waste_free"] else ""
        runs = harness.run_peer("particles_ibis.py", ["particles", "numpy<2"], job)
        theirs.append(harness.efficiency_row(label, runs, errors))
    harness.headline("`paris`, all 100 posteriors", harness.times(ours / max(theirs)))


if __name__ == "__main__":
    main()
