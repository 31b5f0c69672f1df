"""The posterior's summary as the readings came in."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrel.display import Tabular, pd
from jaxrel.priors.layout import Layout, by_name, flat_names, size

_SCALARS = ("readings", "time", "log_evidence", "ess", "evaluations")


def history_rows(
    *, readings: Any, time: Any, log_evidence: Any, ess: Any, evaluations: Any, mean: Any, sd: Any
) -> np.ndarray:
    """Lay out summaries as a `History` holds them; `mean` and `sd` have a row for each."""
    return np.column_stack([readings, time, log_evidence, ess, evaluations, mean, sd]).astype(np.float64)


def history_width(layout: Layout) -> int:
    return len(_SCALARS) + 2 * size(layout)


def moments_in(rows: np.ndarray) -> list[np.ndarray]:
    """Return views of the means and of the sds."""
    return np.hsplit(rows[:, len(_SCALARS) :], 2)


@dataclass(frozen=True, eq=False, repr=False)
class History(Tabular):
    """One entry for each reading from an online back end, or for each fit from an offline one."""

    _layout: Layout
    _table: np.ndarray

    def __len__(self) -> int:
        return len(self._table)

    @property
    def readings(self) -> np.ndarray:
        """How many rows of readings had been used."""
        return self._table[:, 0].astype(int)

    @property
    def time(self) -> np.ndarray:
        return self._table[:, 1]

    @property
    def log_evidence(self) -> np.ndarray:
        """The log density of all readings so far; NaN from a back end that has none."""
        return self._table[:, 2]

    @property
    def ess(self) -> np.ndarray:
        """The effective sample size of the weights."""
        return self._table[:, 3]

    @property
    def evaluations(self) -> np.ndarray:
        """The model evaluations spent so far, each for one particle and one row."""
        return self._table[:, 4].astype(np.int64)

    @property
    def mean(self) -> Mapping[str, np.ndarray]:
        return self._moment(0)

    @property
    def sd(self) -> Mapping[str, np.ndarray]:
        return self._moment(1)

    def to_dataframe(self) -> "pd.DataFrame":
        names = flat_names(self._layout)
        columns = [*_SCALARS, *(f"{name}_{moment}" for moment in ("mean", "sd") for name in names)]
        return pd.DataFrame(self._table.copy(), columns=columns).astype({"readings": int, "evaluations": int})

    def __repr__(self) -> str:
        return f"History({len(self)} entries of mean, sd, {', '.join(_SCALARS)})"

    def _moment(self, order: int) -> Mapping[str, np.ndarray]:
        return by_name(self._layout, moments_in(self._table)[order].T)


def with_earlier_cost(rows: np.ndarray, evaluations: float) -> np.ndarray:
    return rows + evaluations * (np.arange(rows.shape[1]) == _SCALARS.index("evaluations"))


def extended(history: History, rows: np.ndarray) -> History:
    table = np.concatenate([history._table, rows])
    table.flags.writeable = False
    return History(history._layout, table)


def no_history(layout: Layout) -> History:
    return History(layout, np.empty((0, history_width(layout))))


def table_of(history: History) -> np.ndarray:
    return history._table
