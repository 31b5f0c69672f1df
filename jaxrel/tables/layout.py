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
from jaxrel.tables.units import MULTIPLIER, bare, is_unit
from jaxrel.tables.wide import find_wide_header, is_wide, lengthened


def under_header(source: str, records: Sequence[Record], schema: Schema, separator: str | None = None) -> Sheet:
    """Return the table among a file's records, with the model's columns found unless it is a wide one."""
    if not records:
        raise JaxrelError(f"{source} is empty. It needs a header row that names {schema.time!r}, then readings.")
    index = find_header(records, schema)
    if index is None and (index := find_wide_header(records, schema)) is None:
        index = max(range(min(len(records), SEARCHED)), key=lambda i: likeness(records[i][1], schema))
    (number, header), body = records[index], records[index + 1 :]
    rows = [cells if len(cells) >= len(header) else cells + [""] * (len(header) - len(cells)) for _, cells in body]
    top: list[Sequence[Any]] = [cells for _, cells in records[:index]]
    sheet = Sheet(source, titles_of(header), rows, [n for n, _ in body], separator, number, above=top)
    if is_wide(sheet, schema):
        return sheet
    sheet = with_columns(sheet, schema)
    for above, cells in records[:index]:
        held = {name for name, i in sheet.positions.items() if i < len(cells) and _is_value(cells[i], name, schema)}
        if schema.time in held and held.intersection(schema.measured):
            cure = "Move the header to the top of the table, or delete this row."
            raise JaxrelError(f"{source}, row {above}: it looks like a reading, but lies above the header. {cure}")
    if index and _are_units(top[-1], sheet):
        return with_columns(replace(sheet, unit_rows=[(top[-1], f"{source}, row {records[index - 1][0]}")]), schema)
    return sheet


def only_readings(sheet: Sheet, schema: Schema) -> Sheet:
    """Take the units from the row under the header, and leave out notes and repeats of the header."""
    if not sheet.positions:
        if is_wide(sheet, schema):
            return lengthened(sheet, schema)
        sheet = with_columns(sheet, schema)
    headings = [_wording(sheet.header)]
    if sheet.rows and _holds_units(sheet, schema):
        headings.append(_wording(units := sheet.rows[0]))
        if sheet.above and list(sheet.above[-1][:1]) == ["TOA5"]:
            # A Campbell logger's fourth row says how each value was made. TS and RN mark its own two columns.
            made = [row for row in sheet.rows[1:2] if not any(is_number(cell) or is_date(cell) for cell in row)]
            headings += map(_wording, made)
            units = ["" if cell in ("TS", "RN") else cell for cell in units]
        sheet = with_columns(replace(sheet, unit_rows=[*sheet.unit_rows, (units, sheet.place(0))]), schema)
    time = sheet.positions[schema.time]
    kept = [
        index
        for index, row in enumerate(sheet.rows)
        if is_number(row[time])
        or not (_wording(row) in headings or (_is_note(row, sheet, schema) and not _are_units(row, sheet)))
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


def _is_value(cell: object, name: str, schema: Schema) -> bool:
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
        # With nothing under the measured columns, texts are units only if they look like them.
        return any(map(_is_unit_like, texts or sheet.rows[0]))
    return bool(texts)


def _is_unit_like(cell: object) -> bool:
    text = bare(cell) if isinstance(cell, str) and not is_number(cell) else ""
    if is_unit(text) or stated_order(text):
        return True
    if not (found := MULTIPLIER.search(text)) or len(text.split()) > 3:
        return False
    before = text[: found.start()].strip()
    return not found[0].isdigit() or before.lower() in ("", "in") or is_unit(before)  # but not "Girder 1000"


def _are_units(row: Sequence[Any], sheet: Sheet) -> bool:
    """Tell whether a row has units, and nothing else, over or under the model's columns."""
    cells = [row[i] for i in sheet.positions.values() if i < len(row) and not is_empty(row[i]) and bare(str(row[i]))]
    return bool(cells) and all(map(_is_unit_like, cells))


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
