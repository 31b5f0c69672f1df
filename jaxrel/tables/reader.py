"""The one way in for readings: find the model's columns, read them and sort the rows by time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrel.errors import JaxrelError, nearest
from jaxrel.observe import Channel
from jaxrel.tables.cells import read_numbers
from jaxrel.tables.readings import Readings
from jaxrel.tables.sheet import Sheet, open_sheet, plain


def read_readings(
    data: Any, time: str, channels: Mapping[str, Channel], covariates: Sequence[str], inputs: Sequence[str]
) -> Readings:
    """Return the rows that hold a reading or one of the `inputs`. Columns that the model does not name are ignored."""
    columns = (time, *channels, *covariates)
    if data is None:
        return Readings.empty(columns)
    if isinstance(data, Readings):
        if data.columns == columns:
            return data
        data = data.to_dataframe()
    sheet = open_sheet(data, time)
    found = _find_columns(sheet, columns, [*channels, *inputs])
    sheet, sides = _without_words(sheet, columns, found, channels)
    table = np.full((len(sheet.rows), len(columns)), np.nan)
    table[:, [columns.index(name) for name in found]] = read_numbers(sheet, list(found.values()))
    measured = np.flatnonzero(~np.isnan(table[:, [columns.index(name) for name in (*channels, *inputs)]]).all(axis=1))
    for row in measured[np.isnan(table[measured, 0])][:1]:
        raise JaxrelError(f"{sheet.place(row)}: there is a reading, but {time} is empty. Fill in its time.")
    order = measured[np.argsort(table[measured, 0], kind="stable")]
    return Readings(columns, table[order], tuple(sheet.place(row) for row in order), sides[order])


def _without_words(
    sheet: Sheet, columns: Sequence[str], found: Mapping[str, int], channels: Mapping[str, Channel]
) -> tuple[Sheet, np.ndarray]:
    """Put numbers in place of the words that a channel knows, and take the signs off bounds."""
    rows, sides = [list(row) for row in sheet.rows], np.zeros((len(sheet.rows), len(columns)), np.int8)
    for name in found.keys() & channels.keys():
        for index, row in enumerate(rows):
            if isinstance(cell := row[found[name]], str):
                if (value := channels[name].value_of(cell := cell.strip())) is not None:
                    row[found[name]] = value
                elif channels[name].censorable and cell.startswith(("<", ">")):
                    row[found[name]], sides[index, columns.index(name)] = cell[1:], 1 if cell[0] == ">" else -1
    return replace(sheet, rows=rows), sides


def _find_columns(sheet: Sheet, columns: Sequence[str], channels: Sequence[str]) -> dict[str, int]:
    found: dict[str, int] = {}
    for name in columns:
        position = sheet.find(name)
        # A title that is exactly another of the model's columns is not this one in another case.
        if position is not None and (sheet.header[position] == name or sheet.header[position] not in columns):
            found[name] = position
    if columns[0] not in found:
        raise sheet.missing(columns[0])
    if not channels:
        raise JaxrelError(f"{sheet.source}: the model has no channel to read it with. Give Model(observe=...).")
    spare = [title for position, title in enumerate(sheet.header) if position not in found.values()]
    for name in channels:
        # Ignoring a misspelt column would drop its readings in silence.
        with_unit = any(plain(title.split("(")[0].split("[")[0]) == plain(name) for title in spare)
        if name not in found and (with_unit or nearest(name, spare, cutoff=0.75)):
            raise sheet.missing(name)
    if not found.keys() & set(channels):
        raise sheet.missing(channels[0])
    return found
