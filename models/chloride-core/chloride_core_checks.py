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
        reason = _used(posterior).any() and (rising(posterior) or too_deep(posterior) or misfit(posterior, curves))
        return f"Diffusion cannot explain this profile: {reason}" if reason else None

    return [too_few_slices, unexplained]


def too_few_slices(posterior):
    used = _used(posterior)
    count = len(set(zip(posterior.data.times[used], posterior.data["depth"][used], strict=True)))
    if count > FITTED:
        return None
    return (
        f"Too few slices lie below the skipped layer ({count}), so the result leans on the prior, and a misfit "
        f"could go unseen. Give at least {FITTED + 1} depths, and check that they are in mm."
    )


def rising(posterior):
    values = _values(posterior)
    if np.sum(posterior.weights * np.ravel(values["surface"] < values["background"])) < 0.95:
        return None
    return f"the chloride rises with depth. {CURE}"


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
    data, used, values = posterior.data, _used(posterior), _values(posterior)
    years, depths, found = data.times[used], data["depth"][used], data["chloride"][used]
    fitted = np.broadcast_to(curves(values, years, depths), (posterior.weights.size, found.size))
    scores = (found - fitted) / np.hypot(values["tolerated_noise"], values["tolerated_cov"] * fitted)
    # A bound such as <0.05 counts only against a curve that breaks it.
    scores = np.where(scores * data.sides[used, data.columns.index("chloride")] < 0, 0, scores)
    sound = np.all([posterior.weights > 0, *(posterior.samples[k] <= v for k, v in _limits(posterior).items())], axis=0)
    best = np.lexsort((np.sum(scores**2, axis=1), ~sound))[0]
    chi_square, worst = np.sum(scores[best] ** 2), np.abs(scores[best]).argmax()
    if chi_square <= (allowed := stats.chi2.isf(LEVEL, max(found.size - FITTED, 1))):
        return None
    return (
        f"the closest curve gives {fitted[best, worst]:.3g} kg/m³ at {depths[worst]:g} mm in year {years[worst]:g}, "
        f"against a reading of {found[worst]:g} (χ² = {chi_square:.3g} in all, where {allowed:.3g} is allowed). {CURE}"
    )


def _limits(posterior):
    variables = posterior.model.prior.variables
    return {name: variables[name].quantile(1 - LEVEL) for name in UNITS if name in variables}


def _values(posterior):
    """Return the constants, and each variable as a column of samples."""
    return {**posterior.model.prior.constants, **{name: x[:, None] for name, x in posterior.samples.items()}}


def _used(posterior):
    return posterior.data["depth"] >= np.median(_values(posterior)["skip"])
