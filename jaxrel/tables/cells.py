"""From written cells to numbers. Where a cell could mean two things, nothing is guessed."""

import math
import re
from typing import Any

import numpy as np

from jaxrel.errors import JaxrelError
from jaxrel.tables.sheet import Sheet

_EMPTY = frozenset({"", "-", "--", "–", "—", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"})
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_SPACES = "[ '’\u00a0\u202f\u2009]"  # noqa: RUF001 - the marks that people group digits with


def _style(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{group}|{_SPACES})\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:{decimal}\d*)?|{decimal}\d+){_EXPONENT}", re.ASCII)


_OTHER = {".": ",", ",": "."}
_STYLES = {".": _style(r"\.", ","), ",": _style(",", r"\.")}


def read_numbers(sheet: Sheet, positions: list[int]) -> np.ndarray:
    """Return the given columns as floats, with NaN for an empty cell."""
    table = np.full((len(sheet.rows), len(positions)), np.nan)
    two_ways: list[tuple[int, int, dict[str, float]]] = []
    marks: dict[str, set[int]] = {}  # the columns that show each decimal mark, in cells that are not grouped
    for row, cells in enumerate(sheet.rows):
        for column, position in enumerate(positions):
            meanings = _meanings(cells[position])
            if not meanings:
                raise _refusal(sheet, row, position, "is not a finite number. Correct it, or leave it empty.")
            if len(meanings) == 1:
                (mark,) = meanings
                shown = marks.setdefault(mark, set())
                shown.update([] if _OTHER[mark] in cells[position] else [position])
            elif meanings["."] != meanings[","] and not math.isnan(meanings["."]):
                two_ways.append((row, column, meanings))
            table[row, column] = next(iter(meanings.values()))
    for row, column, meanings in two_ways:
        table[row, column] = meanings[_decimal_mark(sheet, row, positions[column], marks, meanings)]
    return table


def _meanings(cell: Any) -> dict[str, float]:
    """Return what the cell is worth with a decimal point and with a decimal comma, where it can be read so."""
    if not isinstance(cell, str):
        try:
            value = math.nan if cell is None else float(cell)
        except (TypeError, ValueError, OverflowError):
            return {}
        return {} if math.isinf(value) else dict.fromkeys(_STYLES, value)
    text = cell.strip().replace("−", "-")
    if text.lower() in _EMPTY:
        return dict.fromkeys(_STYLES, math.nan)
    values = {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        for mark, style in _STYLES.items()
        if style.fullmatch(text)
    }
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def _decimal_mark(sheet: Sheet, row: int, position: int, marks: dict[str, set[int]], meanings: dict[str, float]) -> str:
    """Settle a cell such as 1,234 by the table's other cells."""
    if len(marks) == 1:
        ((mark, columns),) = marks.items()
        # Beside 1,4 in the same column, 1.234 is as likely a slip of the pen as a thousand times more.
        if mark in sheet.rows[row][position] or position not in columns:
            return mark
    if not marks and "." in sheet.rows[row][position] and sheet.separator != ";":
        return "."
    low, high = sorted(meanings.values(), key=abs)
    cure = "Write the table with one decimal mark and no thousands separators."
    raise _refusal(sheet, row, position, f"could be {low:g} or {high:g}. {cure}")


def _refusal(sheet: Sheet, row: int, position: int, reason: str) -> JaxrelError:
    return JaxrelError(f"{sheet.place(row)}: {sheet.header[position]} = {sheet.rows[row][position]!r} {reason}")
