"""The cells of a user's table, as they were written, from a file or from memory."""

import codecs
import csv
import io
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.errors import JaxrelError, nearest

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_SEARCH = 50  # rows of titles and notes allowed above the table


@dataclass(frozen=True)
class Sheet:
    source: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    row_numbers: Sequence[int]
    separator: str | None = None

    def place(self, index: int) -> str:
        return f"{self.source}, row {self.row_numbers[index]}"

    def find(self, name: str) -> int | None:
        """Return the position of a column. Letter case and spacing count only where they must."""
        exact = [i for i, title in enumerate(self.header) if title == name]
        found = exact or [i for i, title in enumerate(self.header) if plain(title) == plain(name)]
        if len(found) > 1:
            raise JaxrelError(f"{self.source}: {len(found)} columns are named {name!r}. Keep or rename one.")
        return found[0] if found else None

    def missing(self, name: str) -> JaxrelError:
        titles = [title for title in self.header if title]
        match = nearest(name, titles)
        cure = f"Rename {match!r} if that is it." if match else f"It has: {', '.join(titles[:20]) or 'none'}."
        return JaxrelError(f"{self.source}: there is no column {name!r}. {cure}")

    def take(self, indices: Sequence[int]) -> "Sheet":
        rows, numbers = [self.rows[i] for i in indices], [self.row_numbers[i] for i in indices]
        return Sheet(self.source, self.header, rows, numbers, self.separator)


def plain(title: str) -> str:
    return re.sub(r"[\s_]+", "_", title.strip().lower())


def open_sheet(data: Any, time: str) -> Sheet:
    """Read a path, a DataFrame or a dict of columns. A file's header is the row that names `time`."""
    if isinstance(data, Sheet):
        return data
    if isinstance(data, str | os.PathLike):
        return _from_file(Path(data), time)
    if hasattr(data, "reset_index") and hasattr(data, "columns"):
        frame = data.reset_index() if time in data.index.names and time not in data.columns else data
        cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
        return Sheet("data", [str(title) for title in frame.columns], cells, range(1, len(cells) + 1))
    if isinstance(data, Mapping):
        return _from_columns(data)
    raise JaxrelError(f"data is a {type(data).__name__}. Give a file's path, a DataFrame or a dict of columns.")


def _from_columns(data: Mapping[Any, Any]) -> Sheet:
    columns = {str(name): _cells(column) for name, column in data.items()}
    shapes = {cells.shape for cells in columns.values()}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        sizes = ", ".join(f"{name} has {'×'.join(map(str, cells.shape))}" for name, cells in columns.items())
        raise JaxrelError(f"data: the columns must be flat and equally long, but {sizes}. Fill gaps with None.")
    rows = list(zip(*columns.values(), strict=True))
    return Sheet("data", list(columns), rows, range(1, len(rows) + 1))


def _cells(column: Any) -> np.ndarray:
    if isinstance(column, np.ndarray) and column.dtype.kind in "mM":
        column = column.astype(str)  # or dates would pass as counts of nanoseconds
    if isinstance(column, np.ma.MaskedArray):
        column = column.tolist()  # which turns each masked cell into None
    return np.atleast_1d(np.asarray(column, dtype=object))


def _from_file(path: Path, time: str) -> Sheet:
    text = _read_text(path)
    separator, header_row = _find_header(text, time)
    try:
        records = [(number, cells) for number, cells in _records(text, separator) if number >= header_row]
    except csv.Error as error:
        raise JaxrelError(f"{path.name}: {error}. Check its quotation marks, or save it again as CSV.") from None
    if not records:
        raise JaxrelError(f"{path.name} is empty. It needs a header row that names {time!r}, then readings.")
    (_, header), *body = records
    while not header[-1]:
        header.pop()
    for number, cells in body:
        # With spaces between cells, a short row does not show which cell is the empty one.
        if any(cells[len(header) :]) or (separator == " " and len(cells) < len(header)):
            raise JaxrelError(
                f"{path.name}, row {number}: it has {len(cells)} cells, but the header has {len(header)}. "
                "Check the row for a missing cell, a stray separator or an unquoted decimal comma."
            )
    rows = [cells + [""] * (len(header) - len(cells)) for _, cells in body]
    return Sheet(path.name, header, rows, [number for number, _ in body], separator)


def _read_text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise JaxrelError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if b"\0" in raw:
        raise JaxrelError(f"{path.name} is not a text table. Save it as CSV.")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _records(text: str, separator: str, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True, strict=strict)
    for record in reader:
        cells = [cell.strip() for cell in record]
        if any(cells):
            yield reader.line_num, cells


def _find_header(text: str, time: str) -> tuple[str, int]:
    """Return the separator and the header's row; failing that, the likeliest ones, for the error to quote."""
    top = "\n".join(line[:10_000] for line in re.split(r"\r\n|\r|\n", text, maxsplit=_HEADER_SEARCH)[:-1] or [text])
    likeliest = (0.0, ",", 1)
    for separator in _SEPARATORS:
        for number, cells in _records(top, separator, strict=False):
            if len(cells) > 1 and plain(time) in map(plain, cells):
                return separator, number
            if len(cells) > 1 and separator != " ":
                likeliest = max(likeliest, (1 + bool(nearest(time, cells)) + 1 / number, separator, number))
    return likeliest[1:]
