"""The findings of Yoshida and Akiyama on the `chloride` study: degeneracy, its scatter, and the cures' bias.

Every run has a seed of its own, so the tables are the same each time. They take a few minutes.
"""

import warnings
from typing import NamedTuple

import numpy as np

import jaxrel as rel
from benchmarks.harness import print_header, print_row
from tests.support import reference

RUNS = 100
SIZES = (1000, 10_000, 100_000)
YEARS = [30, 40, 50]
STUDY = rel.load_study("chloride")
PROFILE_C = STUDY.data.dropna(subset="chloride")
CURES = {
    "importance": "importance",
    "merging, a1 = 0.75": rel.backends.Merging(a1=0.75),
    "merging, a1 random": rel.backends.Merging(a1="random"),
    "ibis": "ibis",
}


class Scatter(NamedTuple):
    """Of pf over the runs, relative to pf, for each of `YEARS`."""

    measured: np.ndarray
    binomial: np.ndarray
    predicted: np.ndarray


class Bias(NamedTuple):
    """The mean pf over the reference's, less 1, and its standard error."""

    value: np.ndarray
    error: np.ndarray


def case(number):
    return STUDY.folder / f"case{number}.csv"


def expected(name, limit_state, years, key="pf"):
    entries = {entry["year"]: entry[key] for entry in reference("chloride")[name][limit_state]}
    return np.array([entries[year] for year in years])


def counted(posterior, limit_state, years):
    return rel.failure_probability(posterior, limit_state, at=years, method="samples").pf


def profiles():
    """Return the probability of initiation after profiles C and D, each with a rating of I."""
    fits = {name: rel.fit(STUDY.model, case(number)) for name, number in (("C", 5), ("D", 6))}
    return {name: rel.failure_probability(fit, "initiation", at=[30, 50], cov=0.01) for name, fit in fits.items()}


def effective_ratio(sd):
    posterior = rel.fit(STUDY.model.replace(chloride_sd=sd), PROFILE_C, backend="importance", particles=SIZES[-1])
    return rel.degeneracy(posterior).effective_ratio


def scatter(sd, size, backend="importance"):
    model, pf = STUDY.model.replace(chloride_sd=sd), expected(f"profile C, sd {sd}", "initiation", YEARS)
    found, predicted = [], []
    for seed in range(RUNS):
        posterior = rel.fit(model, PROFILE_C, backend=backend, particles=size, seed=seed)
        found.append(counted(posterior, "initiation", YEARS))
        predicted.append(rel.degeneracy(posterior).scatter(pf))
    return Scatter(np.std(found, axis=0, ddof=1) / pf, np.sqrt((1 - pf) / (size * pf)), np.median(predicted, axis=0))


def bias(backend, years, size=10_000):
    """Count `cracking` after a rating of III."""
    fits = (rel.fit(STUDY.model, case(3), backend=backend, particles=size, seed=seed) for seed in range(RUNS))
    found, pf = np.array([counted(fit, "cracking", years) for fit in fits]), expected("3", "cracking", years)
    error = np.hypot(found.std(axis=0, ddof=1) / np.sqrt(RUNS), expected("3", "cracking", years, "se"))
    return Bias(found.mean(axis=0) / pf - 1, error / pf)


def span(values, style):
    return f"{values.min():{style}} to {values.max():{style}}"


def main():
    warnings.simplefilter("ignore", rel.JaxrelWarning)  # degeneracy is the subject
    print_header("Profile", "Initiation at 30 years", "At 50 years")
    for name, risk in profiles().items():
        print_row(name, *(f"{pf:.4f}" for pf in risk.pf))
    print()
    print_header("`chloride_sd`", "Effective ratio", "Reference")
    for sd in (0.5, 1, 2):
        print_row(
            sd, f"{effective_ratio(sd):.4f}", reference("chloride")[f"profile C, sd {sd}"]["effective_sample_ratio"]
        )
    print()
    print_header("Back end", "`chloride_sd`", "Particles", "Scatter of pf", "Over the binomial", "Over the predicted")
    for backend, sd, size in [*(("importance", sd, size) for sd in (1, 2) for size in SIZES), ("ibis", 1, 10_000)]:
        measured, binomial, predicted = scatter(sd, size, backend)
        ratios = span(measured / binomial, ".1f"), span(measured / predicted, ".2f")
        print_row(backend, sd, f"{size:,}", span(measured, ".1%"), *ratios)
    print()
    years = [10, *YEARS]
    print_header("Bias of `cracking`, %", *(f"{year} years" for year in years))
    for name, backend in CURES.items():
        print_row(name, *(f"{100 * b:+.2f} ± {100 * e:.2f}" for b, e in zip(*bias(backend, years), strict=True)))


if __name__ == "__main__":
    main()
