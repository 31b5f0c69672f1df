"""Telling the rows of readings from what people put around them: titles, units, notes and repeated headers.

A row is set aside only if it cannot hold a reading. Any other goes on to be read, or refused.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jaxrel.errors import JaxrelError
from jaxrel.tables.cells import is_empty, is_number
from jaxrel.tables.dates import is_date, stated_order
from jaxrel.tables.headers import SEARCHED, find_header, likeness, titles_of, with_columns
from jaxrel.tables.schema import Schema
from jaxrel.tables.sheet import Record, Sheet, plain
from jaxrel.tables.units import bare, is_unit, same_unit


def under_header(source: str, records: Sequence[Record], schema: Schema, separator: str | None = None) -> Sheet:
    """Return the table among a file's records, with the model's columns found."""
    if not records:
        raise JaxrelError(f"{source} is empty. It needs a header row that names {schema.time!r}, then readings.")
    index = find_header(records, schema)
    if index is None:
        index = max(range(min(len(records), SEARCHED)), key=lambda i: likeness(records[i][1], schema))
    (number, header), body = records[index], records[index + 1 :]
    rows = [cells if len(cells) >= len(header) else cells + [""] * (len(header) - len(cells)) for _, cells in body]
    sheet = with_columns(Sheet(source, titles_of(header), rows, [n for n, _ in body], separator, number), schema)
    for above, cells in records[:index]:
        held = {name for name, i in sheet.positions.items() if i < len(cells) and _is_value(cells[i], name, schema)}
        if schema.time in held and held.intersection(schema.measured):
            cure = "Move the header to the top of the table, or delete this row."
            raise JaxrelError(f"{source}, row {above}: it looks like a reading, but lies above the header. {cure}")
    return sheet


def only_readings(sheet: Sheet, schema: Schema) -> Sheet:
    """Take the units from the row under the header, and leave out notes and repeats of the header."""
    headings = [_wording(sheet.header)]
    if sheet.rows and _holds_units(sheet, schema):
        headings.append(_wording(sheet.rows[0]))
        sheet = replace(sheet, units={name: _unit(sheet, name) for name in sheet.positions})
    time = sheet.positions[schema.time]
    kept = [
        index
        for index, row in enumerate(sheet.rows)
        if is_number(row[time]) or not (_is_note(row, sheet, schema) or _wording(row) in headings)
    ]
    return sheet if len(kept) == len(sheet.rows) else sheet.take(kept)


def looks_like_a_row(text: str) -> bool:
    """Tell whether a text is a row of its own, which a wrong separator or a stray quotation mark has hidden."""
    for separator in (r"[;\t|]", ",", r"\s"):
        cells = [cell for cell in re.split(separator, text[:1000]) if cell.strip()]
        values = sum(is_number(cell) or is_date(cell) for cell in cells)
        if values >= max(2, len(cells) / 2):
            return True
    return False


def _wording(row: Sequence[Any]) -> str:
    return "\n".join(map(plain, titles_of(row))).rstrip()


def _is_value(cell: Any, name: str, schema: Schema) -> bool:
    if is_number(cell) or is_date(cell):
        return True
    return isinstance(cell, str) and schema.value_of(name, cell.strip()) is not None


def _holds_units(sheet: Sheet, schema: Schema) -> bool:
    cells = {name: sheet.rows[0][position] for name, position in sheet.positions.items()}
    filled = {name: cell for name, cell in cells.items() if not is_empty(cell)}
    if any(_is_value(cell, name, schema) or not isinstance(cell, str) for name, cell in filled.items()):
        return False
    texts = [cell.strip() for cell in filled.values()]
    if any(re.match(r"[<>≤≥]?\s*[+-]?\d[\d.,]*\s*[^\W\d⁰-⁹²³]*$", text) for text in texts):
        return False  # values that carry their units
    if _is_note(sheet.rows[0], sheet, schema):
        time = bare(str(cells[schema.time]))  # alone in its row, a text is a unit only if it looks like one
        return bool(is_unit(time) or stated_order(time) or re.search(r"1000|10[\^⁰-⁹³]|thousand|million", time))
    return bool(texts)


def _unit(sheet: Sheet, name: str) -> tuple[str, str]:
    cell, (above, _) = sheet.rows[0][sheet.positions[name]], sheet.units[name]
    below = "" if is_empty(cell) else bare(cell)
    if above and below and not same_unit(above, below):
        raise JaxrelError(f"{sheet.place(0)}: {name} is in {below!r} here, but {above!r} in the header. Correct one.")
    return (below, sheet.place(0)) if below else sheet.units[name]


def _is_note(row: Sequence[Any], sheet: Sheet, schema: Schema) -> bool:
    """Tell whether a row whose time is no number is a comment, or has nothing under any measured column."""
    if is_date(row[sheet.positions[schema.time]]):
        return False
    if sheet.separator == " " and row[0] == "#":
        return True
    comment = str(row[0]).startswith("# ")  # whose commas may spread it over the columns
    for name, position in sheet.positions.items():
        if name in schema.measured and (
            _is_value(row[position], name, schema) or not (comment or is_empty(row[position]))
        ):
            return False
    return comment or not any(isinstance(cell, str) and looks_like_a_row(cell) for cell in row)
