"""Readings that have been checked: numbers only, each row knowing where it came from."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxrel.errors import JaxrelError, suggest

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Readings:
    """A table whose first column is the time. NaN stands for "not measured"."""

    columns: tuple[str, ...]
    table: np.ndarray
    places: tuple[str, ...]  # such as "readings.csv, row 14"

    def __post_init__(self) -> None:
        self.table.flags.writeable = False

    @classmethod
    def empty(cls, columns: tuple[str, ...]) -> "Readings":
        return cls(columns, np.empty((0, len(columns))), ())

    @property
    def times(self) -> np.ndarray:
        return self.table[:, 0]

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, column: str) -> np.ndarray:
        if column not in self.columns:
            raise JaxrelError(f"The readings have no column {column!r}. {suggest(column, self.columns)}")
        return self.table[:, self.columns.index(column)]

    def take(self, rows: np.ndarray | slice) -> "Readings":
        """Return the rows picked by indices, a mask or a slice."""
        indices = np.arange(len(self))[rows]
        return Readings(self.columns, self.table[indices], tuple(self.places[index] for index in indices))

    def followed_by(self, later: "Readings") -> "Readings":
        return Readings(self.columns, np.concatenate([self.table, later.table]), self.places + later.places)

    def buffer(self, smallest: int = 128) -> np.ndarray:
        """Return the table padded to a size that only ever doubles, so that kernels seldom recompile."""
        return padded(self.table, max(smallest, 1 << max(len(self) - 1, 0).bit_length()))

    def to_dataframe(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.table.copy(), columns=list(self.columns))

    def __repr__(self) -> str:
        return f"Readings({len(self)} rows of {', '.join(self.columns)})"


def padded(table: np.ndarray, rows: int) -> np.ndarray:
    """Return the table with empty rows added, up to `rows`."""
    result = np.full((rows, table.shape[1]), np.nan)
    result[: len(table)] = table
    return result
