"""How the data of a NumPyro program become rows of readings. This file does not load NumPyro."""

import os
from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from jaxrel.drivers import Value, xp
from jaxrel.errors import JaxrelError
from jaxrel.observe import Channel
from jaxrel.priors.layout import Form, flat_names
from jaxrel.tables.readings import Readings

AnyReadings = TypeVar("AnyReadings", bound=Readings)
_REBUILD = "Call Model.from_numpyro with these data."


def _length(column: Any) -> int:
    return (
        len(column)
        if isinstance(column, Sized) and getattr(column, "ndim", None) != 0 and not isinstance(column, str)
        else 1
    )


def cells_of(name: str, column: np.ndarray) -> list[str]:
    """Name the columns of readings that an argument takes: one, or one for each entry of its rows."""
    return flat_names(((name, Form(column.shape[1:])),))


@dataclass(frozen=True, eq=False)
class ProgramTable:
    """What a table lacks for the program, and what it must have in common with the one that the model was built with.

    Attributes:
        columns: The arguments that have an entry for each row, as they were given.
        fixed: The others.
        clock: The name of a time column of zeros, if the data have none.
        marker: That of a column of ones, for a channel of the sites that no column of their own can stand for.
        position: That of the column of each row's place in the record.
        tied: If the program cannot take a row alone, the columns of readings that must stay as they were.
        order: The rows that were given, in order of time.
        complete: Whether a site speaks of all rows together, so that none may be missing.
        indices: The columns that the program needs as integers.
        in_range: Tells whether those may hold these values, given one row's cells by name.
    """

    columns: Mapping[str, np.ndarray]
    fixed: Mapping[str, Any]
    clock: str | None
    marker: str | None
    position: str | None
    tied: Mapping[str, np.ndarray] | None
    order: np.ndarray
    complete: bool
    indices: tuple[str, ...]
    in_range: Callable[[Mapping[str, float]], bool] = field(repr=False)

    def flattened(self, data: Any) -> Any:
        """Return data as the program takes them in the flat columns that the reader does."""
        wide = any(column.ndim > 1 for column in self.columns.values())
        if isinstance(data, str | os.PathLike) and (wide or self.clock or self.marker):
            raise JaxrelError(f"{data}: this program cannot take a file. Give a DataFrame, or a dict of its arguments.")
        if not hasattr(data, "keys") or not (wide or self.fixed or self.clock or self.marker):
            return data
        flat: dict[str, Value] = {}
        for name in list(data.keys()):
            if name in self.fixed and not np.array_equal(data[name], self.fixed[name]):
                raise JaxrelError(f"data: {name} has changed, and is no column of readings. {_REBUILD}")
            if name in self.columns and (built := self.columns[name]).ndim > 1:
                if (given := xp.asarray(data[name])).shape[1:] != built.shape[1:]:
                    raise JaxrelError(f"data: {name} has the shape {given.shape}. Keep its rows {built.shape[1:]}.")
                flat |= dict(zip(cells_of(name, built), given.reshape(len(given), -1).T, strict=True))
            elif name not in self.fixed:
                flat[name] = data[name]
        own = [cell for name, column in self.columns.items() for cell in cells_of(name, column) if cell in flat]
        count = _length(flat[own[0]]) if own else 0
        flat = {name: column for name, column in flat.items() if name in own or _length(column) == count}
        made = ((self.clock, 0.0), (self.marker, 1.0), (self.position, 0.0))
        return flat | {name: np.full(count, value) for name, value in made if name}

    def numbered(self, readings: AnyReadings) -> AnyReadings:
        """Give each row its place in the record."""
        if self.position is None:
            return readings
        own = np.array(readings.columns) == self.position
        return replace(readings, table=xp.where(own, xp.arange(len(readings))[:, None], readings.table))

    def check_rows(self, readings: Readings) -> None:
        for name in self.indices:
            values, (low, high) = readings[name], self._span(name)
            for row in np.flatnonzero(values % 1 > 0)[:1]:
                raise JaxrelError(f"{readings.places[row]}: {name} is {values[row]:g}. The program needs an integer.")
            for value in np.unique(values[(values < low) | (values > high)]):
                row = int(np.argmax(values == value))
                if value < 0 or not self.in_range(dict(zip(readings.columns, readings.table[row], strict=True))):
                    raise JaxrelError(
                        f"{readings.places[row]}: {name} is {value:g}, which lies outside the array that the program "
                        f"looks it up in. Correct it. For a new group, make the model again with room for it."
                    )

    def check_record(self, readings: Readings) -> None:
        """Refuse a record that is not the start of the one that a program is tied to."""
        if self.tied is None or not len(readings):
            return
        why = "This program takes all its rows together, as when it has a variable for each, or uses a column's mean."
        count = len(self.order)
        if len(readings) > count or (self.complete and len(readings) < count):
            raise JaxrelError(f"There are {len(readings)} rows, but the model has {count}. {why} {_REBUILD}")
        for name, built in self.tied.items():
            for row in np.flatnonzero(readings[name] != built[self.order][: len(readings)])[:1]:
                raise JaxrelError(
                    f"{readings.places[row]}: {name} is {readings[name][row]:g}, but the model has "
                    f"{built[self.order][row]:g} in that place. {why} {_REBUILD}"
                )

    def _span(self, cell: str) -> tuple[float, float]:
        seen = self.columns[cell.partition("[")[0]]
        return seen.min(), seen.max()


class ProgramChannel(Channel):
    """A channel that a program stands behind. It carries the table, which so follows every copy of the model."""

    table: ProgramTable


def table_behind(channels: Mapping[str, Channel]) -> ProgramTable | None:
    return next((channel.table for channel in channels.values() if isinstance(channel, ProgramChannel)), None)
