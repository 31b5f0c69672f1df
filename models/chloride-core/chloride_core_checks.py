"""Warnings for profiles that diffusion cannot explain.

The noise is learned, so the fit itself never objects: it takes any misfit for noise. These checks hold
the profile against a fixed error, and against the range that the prior allows sound concrete.
"""

from types import SimpleNamespace

import jax
import numpy as np
from scipy import stats

LEVEL = 0.01  # the share of sound profiles that each rule may flag
FITTED = 3  # surface, diffusion and background
UNITS = {"background": "kg/m³", "diffusion": "mm²/year"}
CURE = "Look for a crack, a repair, a leached surface or a mistyped value before you rely on the forecast."


def checks_of(concentration):
    """Return the checks for a model whose profile is `concentration(p, t, depth)`."""
    curves = jax.jit(lambda values, t, depth: concentration(SimpleNamespace(**values), t, depth))

    def unexplained(posterior):
        if not _slices(posterior)[0].size:
            return None
        reason = rising(posterior) or too_deep(posterior) or misfit(posterior, curves)
        return f"Diffusion cannot explain this profile: {reason}" if reason else None

    return [too_few_slices, unexplained]


def too_few_slices(posterior):
    count = len(set(zip(*_slices(posterior)[:2], strict=True)))
    if count > FITTED:
        return None
    return (
        f"Too few slices lie below the skipped layer ({count}), so the result leans on the prior, and a misfit "
        f"could go unseen. Give at least {FITTED + 1} depths, and check that they are in mm."
    )


def rising(posterior):
    values = _values(posterior)
    rises = np.ravel(values["background"] - values["surface"] > values["tolerated_noise"])
    return f"the chloride rises with depth. {CURE}" if np.sum(posterior.weights * rises) > 0.5 else None


def too_deep(posterior):
    """A crack carries chloride inward, which the fit can only take for a salty mix or a very open concrete."""
    for name, limit in _limits(posterior).items():
        if (median := posterior.quantile(0.5)[name]) > limit:
            return (
                f"its deep slices need {name} = {median:.3g} {UNITS[name]}, and {100 * (1 - LEVEL):g} % of the prior "
                f"lies under {limit:.3g}. Look for a crack. If the concrete is like that, widen the prior of {name}."
            )
    return None


def misfit(posterior, curves):
    """Test the closest of the posterior's curves that the prior deems sound."""
    values, limits, (years, depths, found, _) = _values(posterior), _limits(posterior), _slices(posterior)
    fitted = np.broadcast_to(curves(values, years, depths), (posterior.weights.size, found.size))
    scores = _scores(posterior, fitted)
    sound = np.all([posterior.weights > 0, *(posterior.samples[k] <= limit for k, limit in limits.items())], axis=0)
    best = np.lexsort((np.sum(scores**2, axis=1), ~sound))[0]
    chi_square, worst = np.sum(scores[best] ** 2), np.abs(scores[best]).argmax()
    if chi_square <= (allowed := stats.chi2.isf(LEVEL, max(found.size - FITTED, 1))):
        return plateau(posterior, curves, chi_square) if "background" in limits else None
    return (
        f"the closest curve gives {fitted[best, worst]:.3g} kg/m³ at {depths[worst]:g} mm in year {years[worst]:g}, "
        f"against a reading of {found[worst]:g} (χ² = {chi_square:.3g} in all, where {allowed:.3g} is allowed). {CURE}"
    )


def plateau(posterior, curves, chi_square):
    """Test whether a background free of its prior fits clearly better. The prior can hide one from the posterior."""
    years, depths, found, _ = _slices(posterior)
    typical = {name: np.median(value) for name, value in _values(posterior).items()}
    grid = {"surface": 1.0, "background": 0.0, "diffusion": typical["diffusion"] * np.logspace(-4, 1, 200)[:, None]}
    shares = np.asarray(curves(typical | grid, years, depths), float)
    design, error = np.stack([shares, 1 - shares], axis=-1), _error(posterior, found)
    levels = np.linalg.pinv(design / error[:, None]) @ (found / error)  # surface and background, by least squares
    misfits = np.sum(_scores(posterior, np.einsum("gsk,gk->gs", design, levels)) ** 2, axis=1)
    level = levels[misfits.argmin(), 1]
    if level <= _limits(posterior)["background"] or chi_square - misfits.min() <= stats.chi2.isf(LEVEL, 1):
        return None
    return f"it levels off at {level:.3g} kg/m³, far above the prior of background. {CURE}"


def _scores(posterior, fitted):
    *_, found, sides = _slices(posterior)
    scores = (found - fitted) / _error(posterior, fitted)
    return np.where(scores * sides < 0, 0, scores)  # a bound such as <0.05 counts only against a curve that breaks it


def _error(posterior, level):
    values = _values(posterior)
    return np.hypot(np.median(values["tolerated_noise"]), np.median(values["tolerated_cov"]) * level)


def _limits(posterior):
    variables = posterior.model.prior.variables
    return {name: variables[name].quantile(1 - LEVEL) for name in UNITS if name in variables}


def _values(posterior):
    """Return the constants, and each variable as a column of samples."""
    return {**posterior.model.prior.constants, **{name: x[:, None] for name, x in posterior.samples.items()}}


def _slices(posterior):
    """Return the year, depth and chloride of each slice below the skipped layer, and its side if it is a bound."""
    data = posterior.data
    columns = data.times, data["depth"], data["chloride"], data.sides[:, data.columns.index("chloride")]
    return [column[data["depth"] >= np.median(_values(posterior)["skip"])] for column in columns]
