"""How far a posterior's summary lies from the reference's."""

import numpy as np

from jaxrel.comparison.tracking import Summary

QUANTITIES = {
    "mean": "rms error of the means, in posterior sd",
    "mean_percent": "mean absolute error of the means, %",
    "sd": "rms relative error of the sds",
    "correlation": "rms error of the correlations",
    "pf": "relative error of pf",
}


def errors(found: Summary, truth: Summary) -> list[float]:
    """Return the error of each of `QUANTITIES`; NaN where the reference leaves it undefined."""
    pairs = np.triu_indices(len(truth.mean), k=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.array(
            [
                _rms((found.mean - truth.mean) / truth.sd),
                100 * np.mean(np.abs(found.mean / truth.mean - 1)),
                _rms(found.sd / truth.sd - 1),
                _rms((found.correlation - truth.correlation)[pairs]),
                np.abs(np.divide(found.pf, truth.pf) - 1),
            ]
        )
    return np.where(np.isfinite(values), values, np.nan).tolist()


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) if values.size else np.nan
