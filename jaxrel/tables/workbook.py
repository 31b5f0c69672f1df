"""Tables in xlsx workbooks. Only stored values are read: no formula or macro runs."""

import io
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ExpatError

from python_calamine import CalamineError, CalamineWorkbook

from jaxrel.errors import JaxrelError, suggest
from jaxrel.tables import limits
from jaxrel.tables.headers import SEARCHED, find_header, likeness
from jaxrel.tables.layout import under_header
from jaxrel.tables.schema import Schema, setting
from jaxrel.tables.sheet import Record, Sheet
from jaxrel.tables.survey import sheet_paths, survey

Merge = tuple[tuple[int, int], tuple[int, int]]  # the first and the last cell, by row and column from 0

_DAMAGE = (zipfile.BadZipFile, zlib.error, ParseError, ExpatError, CalamineError)
_ODDITIES = (KeyError, IndexError, ValueError, EOFError, OSError, RuntimeError)


def read_workbook(source: str, raw: bytes, schema: Schema) -> Sheet:
    try:
        name, records, merges = _load(source, raw, schema)
    except (*_DAMAGE, *_ODDITIES):
        raise JaxrelError(f"{source} is damaged, or is not an xlsx workbook. Save it again as xlsx or CSV.") from None
    sheet = under_header(f"{source}, sheet {name!r}", records, schema)
    _fill_merged(sheet, merges, schema)
    return sheet


def _load(source: str, raw: bytes, schema: Schema) -> tuple[str, list[Record], Sequence[Merge]]:
    """Return the one sheet that fits; if none does, the likeliest, for the error to quote."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    limits.check_bytes(f"{source}, unpacked,", sum(m.file_size for m in archive.infolist()), limits.UNPACKED_BYTES)
    if archive.testzip() is not None:  # which also shows that the sizes are true
        raise zipfile.BadZipFile
    paths, wanted = sheet_paths(archive), schema.format.sheet
    if wanted is not None and wanted not in paths:
        raise JaxrelError(f"{source} has no sheet {wanted!r}, which data_format names. {suggest(wanted, paths)}")
    book, fitting, tops = CalamineWorkbook.from_filelike(io.BytesIO(raw)), {}, {}
    for name in paths if wanted is None else [wanted]:
        faults = survey(archive, paths[name], f"{source}, sheet {name!r},")
        page = book.get_sheet_by_name(name)
        records = _records(page.to_python(skip_empty_area=False), faults)
        tops[name] = records[:SEARCHED]
        if find_header(records, schema) is not None:
            fitting[name] = (name, records, page.merged_cell_ranges or [])
        if len(fitting) > 1:
            first, second = (f"{key!r} (row {tops[key][find_header(tops[key], schema) or 0][0]})" for key in fitting)
            cure = setting("sheet = " + " or ".join(f'"{key}"' for key in fitting))
            raise JaxrelError(
                f"{source}: the sheets {first} and {second} both have the model's columns. Keep one, or {cure}."
            )
    if fitting:
        return fitting.popitem()[1]
    name = max(tops, key=lambda key: max((likeness(cells, schema) for _, cells in tops[key]), default=-1))
    return name, tops[name], []


def _records(grid: list[list[Any]], faults: dict[tuple[int, int], str]) -> list[Record]:
    for (row, column), text in faults.items():
        grid += [[] for _ in range(row + 1 - len(grid))]
        grid[row] += [""] * (column + 1 - len(grid[row]))
        grid[row][column] = text
    rows = ([_as_shown(cell) for cell in cells] for cells in grid)
    return [(number, cells) for number, cells in enumerate(rows, start=1) if any(cell != "" for cell in cells)]


def _as_shown(cell: Any) -> Any:
    """Return a cell as its CSV would have it, so that TRUE is no more a number in one than in the other."""
    if isinstance(cell, bool):
        return str(cell).upper()
    return cell.strip() if isinstance(cell, str) else cell


def _fill_merged(sheet: Sheet, merges: Sequence[Merge], schema: Schema) -> None:
    """Let a time or a label that is merged over several rows hold for each. A merged reading is still one reading."""
    rows: dict[int, Any] = dict(zip(sheet.row_numbers, sheet.rows, strict=True))
    readings = {sheet.positions.get(name) for name in schema.channels}
    for (top, column), (bottom, _) in merges:
        if top + 1 in rows and column not in readings and column < len(sheet.header):
            for number in range(top + 2, min(bottom + 1, sheet.row_numbers[-1]) + 1):
                if number in rows and rows[number][column] == "":
                    rows[number][column] = rows[top + 1][column]
