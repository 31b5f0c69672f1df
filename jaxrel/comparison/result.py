"""The outcome of comparing back ends."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxrel.comparison import plots
from jaxrel.comparison.scores import QUANTITIES
from jaxrel.display import Tabular
from jaxrel.drawing import Axes
from jaxrel.errors import CodedWarning, JaxrelError, suggest

_ENTRY = ["backend", "particles"]
_COLUMNS = [*_ENTRY, "readings", "time", "quantity", "error", "q05", "q95", "runs", "evaluations", "seconds"]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tabular):
    """Errors and costs of back ends.

    Attributes:
        table: A row for each back end, count of particles, step and quantity. `error` is the mean over the
            runs, and `q05` to `q95` their 90 % band. `evaluations` and `seconds` are the cost of all
            posteriors up to that step, without compilation.
        summary: A row for each back end and count: each error averaged over the steps, the whole cost,
            and `compile_seconds`. Back ends share kernels, so the first to need one pays for it.
        reference: What the errors are measured against.
    """

    table: pd.DataFrame
    summary: pd.DataFrame
    reference: str
    warnings: list[CodedWarning]

    @classmethod
    def _from_rows(
        cls,
        rows: list[Any],
        reference: str,
        compile_seconds: dict[tuple[str, int], float],
        warnings: list[CodedWarning],
    ) -> "Comparison":
        table = pd.DataFrame(rows, columns=_COLUMNS)
        errors = table.pivot_table("error", _ENTRY, "quantity", sort=False).rename_axis(columns=None)
        summary = table.groupby(_ENTRY, sort=False)[["runs", "evaluations", "seconds"]].last().join(errors)
        summary["compile_seconds"] = [compile_seconds[entry] for entry in summary.index]
        return cls(table, summary.reset_index(), reference, warnings)

    def to_dataframe(self) -> pd.DataFrame:
        return self.table.copy()

    def plot_steps(self, quantity: str = "mean", *, ax: Axes | None = None) -> Any:
        """Draw the error against the number of readings, with 90 % bands, and return the axes."""
        return plots.error_by_step(self._rows(quantity), QUANTITIES[quantity], ax)

    def plot_cost(self, quantity: str = "mean", *, cost: str = "seconds", ax: Axes | None = None) -> Any:
        """Draw the error against the cost in "seconds" or "evaluations", and return the axes."""
        if cost not in plots.COSTS:
            raise JaxrelError(f"Unknown cost {cost!r}. {suggest(cost, plots.COSTS)}")
        return plots.error_by_cost(self._rows(quantity), QUANTITIES[quantity], cost, ax)

    def plot(self) -> Any:
        """Return a figure of every error against the step, and of the means' error against both costs."""
        measured = [quantity for quantity in QUANTITIES if quantity in self.summary and quantity != "mean_percent"]
        figure, axes = plots.grid(len(measured) + len(plots.COSTS))
        for quantity, ax in zip(measured, axes, strict=False):
            self.plot_steps(quantity, ax=ax)
        for cost, ax in zip(plots.COSTS, axes[len(measured) :], strict=True):
            self.plot_cost(cost=cost, ax=ax)
        plots.share_legend(figure)
        return figure

    def __repr__(self) -> str:
        text = self.summary.to_string(index=False, float_format="{:.3g}".format)
        return "\n".join([f"Comparison against {self.reference}", text, *(f"warning: {w}" for w in self.warnings)])

    def _shown(self) -> pd.DataFrame:
        return self.summary

    def _rows(self, quantity: str) -> pd.DataFrame:
        measured = self.table["quantity"].unique().tolist()
        if quantity not in measured:
            raise JaxrelError(f"The error of {quantity!r} was not measured. {suggest(quantity, measured)}")
        return self.table[self.table["quantity"] == quantity]
