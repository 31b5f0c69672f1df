"""The law of the peak displacement over 10 s, by four methods, for each of the three kinds of readings."""

from pathlib import Path

import numpy as np

import jaxrel as rel

CASES = {"Response": "oscillator_synthetic.csv", "Force too": "force.csv", "Every second step": "sparse.csv"}
SHARES = np.array([0.5, 0.1, 0.01])  # of the paths whose peak passes the level


def displacement(p, t):
    return p.x


def by_each_method(model, readings, unread, paths):
    """Return the levels that each method gives those shares."""
    ensemble = rel.extremes.conditional_means(model, readings, displacement, excitations=paths)
    peaks = ensemble.peaks()
    levels = np.linspace(2 * peaks.max(), 0, 2001)
    law = rel.extremes.fit_maxima(peaks[: paths // 5])
    return {
        "Poisson crossings": np.interp(SHARES, np.maximum.accumulate(ensemble.poisson_exceedance(levels)), levels),
        f"Extreme-value fit ({law.family})": law.quantile(1 - SHARES).value,
        "Brute force": np.quantile(peaks, 1 - SHARES),
        "No readings": np.quantile(unread, 1 - SHARES),
    }


def main(paths=5000):
    study = rel.load_study(Path(__file__).parent)
    model, found = study.model.replace(model_error=2.0), {}
    unread = rel.extremes.simulate_paths(model, displacement, at=np.arange(501) * 0.02, count=paths).peaks()
    print("| Readings | Method | Median peak, m | Passed by 10 % | By 1 % |\n" + "| --- " * 5 + "|")
    for case, file in CASES.items():
        found[case] = by_each_method(model, study.folder / file, unread, paths)
        for method, levels in found[case].items():
            print(f"| {case} | {method} | {' | '.join(f'{level:.3f}' for level in levels)} |")
    return found


if __name__ == "__main__":
    main()
