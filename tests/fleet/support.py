"""A fleet of straight lines, whose posteriors are known in closed form."""

import numpy as np
import pandas as pd
from scipy import stats

import jaxrel as rel
from tests.support import Line

MODEL = rel.Model(
    rel.Prior(
        a=rel.Normal(mean=1, sd=1), b=rel.Normal(mean=0.5, sd=0.2), limit=12.0, sd=0.5, correlation={("a", "b"): -0.5}
    ),
    observe={"y": rel.observe.Normal(lambda p, t: p.a + p.b * t, sd="sd")},
    limit_states={"wear": lambda p, t: p.limit - p.a - p.b * t},
)


def lines(count, seed=0, mean=Line.prior_mean, cov=Line.prior_cov, noise=0.5, readings=None):
    """Return a long table in shuffled order, with histories of different lengths and a limit for each asset."""
    generator, parts = np.random.default_rng(seed), []
    for index, (a, b) in enumerate(generator.multivariate_normal(mean, cov, count)):
        times = np.arange(1.0, 1 + (readings or generator.integers(1, 13)))
        values = a + b * times + noise * generator.normal(size=len(times))
        parts.append(pd.DataFrame({"asset": f"A{index}", "time": times, "y": values, "limit": 11.0 + index % 3}))
    return pd.concat(parts).sample(frac=1, random_state=seed).reset_index(drop=True)


def exact(rows):
    """Return the posterior's mean and covariance, and the log evidence."""
    design, precision = np.column_stack([np.ones(len(rows)), rows["time"]]), np.linalg.inv(Line.prior_cov)
    cov = np.linalg.inv(precision + design.T @ design / 0.25)
    spread = design @ Line.prior_cov @ design.T + 0.25 * np.eye(len(rows))
    evidence = stats.multivariate_normal(design @ Line.prior_mean, spread).logpdf(rows["y"])
    return cov @ (precision @ Line.prior_mean + design.T @ rows["y"] / 0.25), cov, evidence


def exact_pf(rows, t):
    (mean, cov, _), design = exact(rows), np.array([1, t])
    return stats.norm.cdf((design @ mean - rows["limit"].iloc[0]) / np.sqrt(design @ cov @ design))


def assert_same(one, other):
    """Compare two fleets' tables. Only rounding may differ, which beta magnifies where pf is nearly 1."""
    tables = (fleet.to_dataframe().filter(regex="^(?!.*_beta_)") for fleet in (one, other))
    pd.testing.assert_frame_equal(*tables, rtol=1e-9, atol=1e-300)
