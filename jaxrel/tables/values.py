"""From a table's cells to the model's numbers: words, bounds, dates and units."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrel.tables.cells import cleaned, is_empty, is_number, read_numbers
from jaxrel.tables.dates import is_date, read_ages
from jaxrel.tables.headers import DATE_TITLES
from jaxrel.tables.schema import Schema
from jaxrel.tables.sheet import Sheet, plain
from jaxrel.tables.units import factor_for, is_unit, known_factor, measure

_SIDES = {"<": -1, "<=": -1, "≤": -1, "≦": -1, "⩽": -1, ">": 1, ">=": 1, "≥": 1, "≧": 1, "⩾": 1}
_PARTS = re.compile(r"(<=|>=|[<>≤≥≦≧⩽⩾])?\s*([+-]?[\d.,](?:[\d.,'\s]*\d)?(?:[eE][+-]?\d+)?)\s*(.*)")


def read_values(sheet: Sheet, schema: Schema) -> tuple[np.ndarray, np.ndarray]:
    """Return a table of the model's columns, and beside it the side of each bound."""
    shape = len(sheet.rows), len(schema.columns)
    table, sides, factors = np.full(shape, np.nan), np.zeros(shape, np.int8), np.ones(shape)
    rows, dated = [list(row) for row in sheet.rows], _holds_dates(sheet, schema)
    for name, position in sheet.positions.items():
        column = schema.columns.index(name)
        if name == schema.time and dated:
            cells: list[Any] = read_ages(sheet, schema)
        elif name in schema.repairs:
            cells = [None if np.isnan(mark) else mark for mark in read_marks(sheet, name, position, schema)]
        else:
            cells, sides[:, column], factors[:, column] = _bare_numbers(sheet, name, schema)
        for row, cell in zip(rows, cells, strict=True):
            row[position] = cell
    found = [schema.columns.index(name) for name in sheet.positions]
    table[:, found] = read_numbers(replace(sheet, rows=rows), list(sheet.positions.values()), schema.format.decimal)
    codes = [mark for mark in schema.format.missing if isinstance(mark, float)]
    table[:, 1:][np.isin(table[:, 1:], codes) & (sides[:, 1:] == 0)] = np.nan
    if not dated:
        _check_not_calendar_years(sheet, schema, table[:, 0])
    with np.errstate(over="ignore"):
        table *= factors
    for row, column in np.argwhere(np.isinf(table))[:1]:
        raise sheet.refusal(row, sheet.positions[schema.columns[column]], "is too large to convert. Correct it.")
    return table, sides


def read_marks(sheet: Sheet, name: str, position: int, schema: Schema) -> list[float]:
    """Return 1 for each row at which the column's repair was made, and NaN for the others."""
    marks = []
    for row, cells in enumerate(sheet.rows):
        text = cleaned(str(cells[position]))
        if is_empty(cells[position]) or text.casefold() in schema.format.missing:
            made: float | None = 0.0
        elif digit := re.fullmatch(r"([01])([.,]0{1,2})?", text):
            made = float(digit[1])
        else:
            made = 0.0 if text in {f"{code:g}" for code in schema.format.missing if isinstance(code, float)} else None
        if made is None and (made := schema.value_of(name, text)) is None:
            reason = "does not say whether that repair was made. Write yes or 1 if it was, and else no, 0 or nothing."
            raise sheet.refusal(row, position, reason)
        marks.append(made or np.nan)
    return marks


def _holds_dates(sheet: Sheet, schema: Schema) -> bool:
    position = sheet.positions[schema.time]
    cells = [row[position] for row in sheet.rows if not is_empty(row[position])]
    title = plain(re.split(r"[(\[]", sheet.header[position])[0])
    titled = schema.format.start_date is not None and title in map(plain, DATE_TITLES) and title != plain(schema.time)
    # Without a start date, one date among numbers is a faulty cell, and is named as such.
    return bool(cells) and (titled or any(map(is_date, cells if schema.format.start_date else cells[:1])))


def _bare_numbers(sheet: Sheet, name: str, schema: Schema) -> tuple[list[Any], list[int], list[float]]:
    """Return a column's cells with words replaced and signs and units taken off, then their sides and factors."""
    position, form, channel = sheet.positions[name], schema.format, schema.channels.get(name)
    cells, sides = [row[position] for row in sheet.rows], [0] * len(sheet.rows)
    factors = _stated_factors(sheet, name, schema)
    for row, cell in enumerate(cells):
        if not isinstance(cell, str):
            continue
        if cell.strip().casefold() in form.missing:
            cells[row] = None
        elif channel and (value := channel.value_of(cell.strip())) is not None:
            cells[row] = value
        elif (parts := _PARTS.fullmatch(cleaned(cell)[:200])) and (parts[1] or parts[3]) and not is_number(cell):
            sign, digits, unit = parts.groups()
            understood = not unit or (name in form.units and (is_unit(unit) or known_factor(name, unit, form)))
            if not (understood and is_number(digits)):
                continue  # to be refused as it was written
            if sign and not (channel and channel.censorable):
                cure = "Give the measured value, leave the cell empty, or use a channel that takes bounds."
                raise sheet.refusal(row, position, f"is a bound, which {name} cannot hold. {cure}")
            cells[row], sides[row] = digits, _SIDES.get(sign, 0)
            factors[row] = factor_for(name, unit, sheet.place(row), form) if unit else factors[row]
    return cells, sides, factors


def _stated_factors(sheet: Sheet, name: str, schema: Schema) -> list[float]:
    """Return each row's factor, from the unit in the header or in a column of units."""
    position, form = sheet.positions[name], schema.format
    factors = [factor_for(name, *sheet.units[name], form)] * len(sheet.rows)
    only = sheet.positions.keys() & schema.channels.keys() == {name}
    for other, title in enumerate(sheet.header):
        title, own = plain(title).removesuffix("s"), {plain(name) + "unit", plain(sheet.header[position]) + "unit"}
        before = other - 1 in sheet.positions.values()  # then it belongs to that column
        if title in own or (title == "unit" and (other == position + 1 if before else only)):
            for row, cells in enumerate(sheet.rows):
                # "Unit" may also number the structures.
                if isinstance(unit := cells[other], str) and is_unit(unit) and not is_empty(cells[position]):
                    factors[row] = factor_for(name, unit, sheet.place(row), form)
    return factors


def _check_not_calendar_years(sheet: Sheet, schema: Schema, times: np.ndarray) -> None:
    start, unit = schema.format.start_date, schema.format.units.get(schema.time, schema.time)
    if start is not None and measure(unit) == measure("years") and schema.start_time < start.year / 2:
        for row in np.flatnonzero(times >= start.year)[:1]:
            reason = "looks like a calendar year, but a number here is an age. Give the age, or the whole date."
            raise sheet.refusal(row, sheet.positions[schema.time], reason)
