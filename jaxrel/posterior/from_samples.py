"""A posterior from draws that were made elsewhere."""

from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from jaxrel.errors import Doubt, JaxrelError
from jaxrel.model.declared import lowered
from jaxrel.model.model import Model, bind_likelihood
from jaxrel.posterior.backend import Estimate
from jaxrel.posterior.draws import PLACE, Draws, read_draws
from jaxrel.posterior.fitted import Fitted
from jaxrel.posterior.history import no_history
from jaxrel.posterior.problem import BoundProblem
from jaxrel.priors.layout import Form
from jaxrel.priors.names import plain_names
from jaxrel.priors.unknown import Drawn, UnknownPrior, refuse_draws
from jaxrel.runtime import Runtime
from jaxrel.sampling.convergence import chain_diagnostics

_R_HAT = 1.05
_DIVERGENT = 0.005


class _Elsewhere:
    name = "samples"

    def run(self, problem: BoundProblem, previous: Estimate | None) -> NoReturn:
        refuse_draws("An update")

    def __repr__(self) -> str:
        return "another program"


def fitted_to(samples: object, weights: ArrayLike | None, **about: Any) -> Fitted:
    """`about` holds further arguments of the model."""
    draws = read_draws(samples)
    names, count = plain_names(draws.values), len(next(iter(draws.values.values())))
    forms = {names[name]: Form.like(x.shape[1:], x.dtype) for name, x in draws.values.items()}
    model = Model(UnknownPrior(**{name: Drawn(form) for name, form in forms.items()}), **about)  # type: ignore[arg-type]
    u = np.vstack([x.reshape(count, -1).T for x in draws.values.values()], dtype=float)
    shares, runtime = _shares(weights, count)[draws.order], Runtime()
    with runtime.active(), np.errstate(divide="ignore"):
        diagnostics = _diagnostics(u, shares, draws)
        problem = BoundProblem(model, model.read(None), count, 0, bind_likelihood(model, None)[0])
        log_weights = None if weights is None else np.log(shares)
    estimate = Estimate(u, log_weights, warnings=_doubts(diagnostics, count), diagnostics=diagnostics)  # type: ignore[arg-type]
    return Fitted(problem, _Elsewhere(), runtime, estimate, (), no_history(lowered(model).scope.shown))


def _shares(weights: ArrayLike | None, count: int) -> np.ndarray:
    try:
        shares = np.ones(count) if weights is None else np.array(weights, float).ravel()
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if shares.size != count or not (np.all(shares >= 0) and 0 < shares.sum() < np.inf):
        raise JaxrelError(
            f"{PLACE}: weights must be {count} finite numbers, none below 0 and not all 0. "
            "If they are logarithms, give exp(weights - weights.max())."
        )
    return shares / shares.sum()


def _diagnostics(u: np.ndarray, shares: np.ndarray, draws: Draws) -> dict[str, float]:
    """The effective size is that of the slowest variable, times the share that unequal weights leave."""
    from scipy.stats import rankdata

    count, varied = u.shape[1], u[np.ptp(u, axis=1) > 0]
    r_hat, ess = np.ones(1), np.ones(1)
    if len(varied):
        scores = ndtri((rankdata(varied, axis=1) - 0.5) / count)  # so that a heavy tail cannot hide anything
        r_hat, ess = map(np.asarray, chain_diagnostics(scores.T.reshape(draws.chains, -1, len(varied))))
    size = min(np.nan_to_num(ess, nan=1).min(), count) / count / np.sum(shares**2)
    # Resampling makes copies, which a shuffle hides from the autocorrelation. Whole numbers repeat by chance.
    if len(continuous := varied[(varied % 1 > 0).any(axis=1)]):
        families = np.unique(continuous, axis=1, return_inverse=True)[1].ravel()
        size = min(size, 1 / np.sum(np.bincount(families, shares) ** 2))
    return {"ess": max(float(size), 1.0), "r_hat": float(np.nanmax(r_hat)), "divergences": draws.divergences}


def _doubts(diagnostics: dict[str, float], count: int) -> tuple[Doubt, ...]:
    r_hat, divergences = diagnostics["r_hat"], diagnostics["divergences"]
    if r_hat <= max(_R_HAT, 1 + 20 / count) and divergences <= _DIVERGENT * count:
        return ()
    text = (
        f"The chains behind these draws may not have converged (R-hat {r_hat:.3f}, {divergences} of {count} draws "
        "diverged). Run them longer, leave out the warm-up, and keep the draws in their order."
    )
    return (Doubt("draws-unconverged", text),)
