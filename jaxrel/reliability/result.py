"""A failure probability over time, with how far it can be trusted."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class FailureProbability:
    """Every array is shaped like the `at` that was asked for.

    Attributes:
        pf: The probability that g <= 0. Where no failure was found it is 0, and `upper` is the answer.
        lower, upper: A 95 % interval for the numerical error of `pf`.
        cov: The standard error of `pf` over `pf`.
        converged: Whether the `cov` asked for was reached.
        method: What gave the result.
        evaluations: The model evaluations spent, beyond those of the fit.
    """

    time: Any
    pf: Any
    lower: Any
    upper: Any
    cov: Any
    converged: Any
    method: str
    evaluations: int
    warnings: list[str]

    @property
    def beta(self) -> Any:
        """The reliability index, −Φ⁻¹(pf)."""
        return 0.0 - ndtri(self.pf)

    def to_dataframe(self) -> "pd.DataFrame":
        import pandas as pd

        names = ("time", "pf", "lower", "upper", "beta", "cov", "converged")
        return pd.DataFrame({name: np.ravel(getattr(self, name)) for name in names})

    def __repr__(self) -> str:
        lines = [f"FailureProbability by {self.method}, with 95 % intervals"]
        for time, pf, lower, upper, beta in np.broadcast(self.time, self.pf, self.lower, self.upper, self.beta):
            found = f"pf = {pf:.3g} [{lower:.3g}, {upper:.3g}], beta = {beta:.2f}" if pf else f"pf < {upper:.2g}"
            lines.append(f"  at {time:g}: {found}")
        return "\n".join([*lines, *(f"  warning: {warning}" for warning in self.warnings)])
