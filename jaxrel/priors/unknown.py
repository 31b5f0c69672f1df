"""What stands in for the prior of draws that were made elsewhere."""

from collections.abc import Mapping
from typing import NoReturn

import numpy as np

from jaxrel.display import pd
from jaxrel.errors import JaxrelError
from jaxrel.priors import families
from jaxrel.priors.layout import Form
from jaxrel.priors.marginals import Marginal
from jaxrel.priors.prior import Prior
from jaxrel.priors.transform import Transform


class Drawn(Marginal):
    """Its map is the identity, so that a particle's `u` is the draw itself, and no standard normal."""

    _is_plain = False

    def __init__(self, form: Form) -> None:
        super().__init__()
        self._form, self._transform = form, Transform(families.normal, np.array([0.0, 1.0]))


class UnknownPrior(Prior):
    """Only names and shapes. Whatever would draw from it, or go beyond the draws, must refuse."""

    def sample(self, count: int, *, seed: int = 0) -> NoReturn:
        refuse_draws("Sampling the prior")

    def replace(self, /, **changes: object) -> NoReturn:
        refuse_draws("Changing the prior")

    def to_dataframe(self) -> "pd.DataFrame":
        names = pd.Index(list(self.variables), name="name")
        return pd.DataFrame({"distribution": "not known", "mean": np.nan, "sd": np.nan}, names)

    def _moment(self, order: int) -> Mapping[str, np.ndarray]:
        return {}


def refuse_draws(what: str) -> NoReturn:
    raise JaxrelError(
        f"{what} needs the prior and the likelihood, which Posterior.from_samples does not have. "
        "Write the model for jaxrel, or give its program to Model.from_numpyro."
    )


def require_known(prior: Prior, what: str) -> None:
    if isinstance(prior, UnknownPrior):
        refuse_draws(what)
