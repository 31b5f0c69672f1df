"""Picking one structure's rows from a table that holds several."""

import re
from dataclasses import replace
from typing import Any

from jaxrel.errors import JaxrelError, suggest
from jaxrel.tables.cells import cleaned, is_empty
from jaxrel.tables.sheet import Sheet


def label_of(cell: object) -> str:
    """Return an asset's name. A spreadsheet may have made 7.0 of 7."""
    text = cleaned(str(cell))
    return "" if is_empty(cell) and text.upper() != "NA" else re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", text)


def one_asset(sheet: Sheet, column: str, asset: Any) -> tuple[Sheet, str | None]:
    """Return the rows of the asset, which need not be named if it is the only one, and its name."""
    if (position := sheet.find(column)) is None:
        raise sheet.missing(column)
    labels = [label_of(row[position]) for row in sheet.rows]
    assets = [label for label in dict.fromkeys(labels) if label]
    if "" in labels and len(assets) > 1:
        raise JaxrelError(f"{sheet.place(labels.index(''))}: {column} is empty. Name the {column} on every row.")
    if asset is None:
        if len(assets) > 1:
            raise JaxrelError(f"{sheet.source} holds {len(assets)} values of {column}. Pick one with --asset.")
        return sheet, next(iter(assets), None)
    wanted = label_of(asset)
    if labels and wanted not in assets:
        raise JaxrelError(f"{sheet.source} has no {column} {wanted!r}. {suggest(wanted, assets)}")
    for label in assets:
        # Taking it for another structure would drop its readings in silence.
        if label != wanted and _loosely(label) == _loosely(wanted):
            reason = f"may or may not be {wanted!r}. Write each name in one way, and different ones differently."
            raise sheet.refusal(labels.index(label), position, reason)
    others = [row for row, label in zip(sheet.rows, labels, strict=True) if label not in (wanted, "")]
    return replace(sheet.take([i for i, label in enumerate(labels) if label in (wanted, "")]), others=others), wanted


def rows_by_asset(sheet: Sheet, column: str) -> tuple[dict[str, list[int]], list[list[str]]]:
    """Return each asset's rows, and the groups of names that may be one asset's."""
    if (position := sheet.find(column)) is None:
        raise sheet.missing(column, other_cure="Name the column of the assets with --by.")
    rows: dict[str, list[int]] = {}
    for index, row in enumerate(sheet.rows):
        rows.setdefault(label_of(row[position]), []).append(index)
    if "" in rows:  # any asset may lack these readings, so none can be trusted
        raise JaxrelError(f"{sheet.place(rows[''][0])}: {column} is empty. Name the {column} on every row.")
    alike: dict[tuple[str, ...], list[str]] = {}
    for label in rows:
        alike.setdefault(tuple(_loosely(label)) or (label,), []).append(label)
    return rows, [group for group in alike.values() if len(group) > 1]


def _loosely(label: str) -> list[str]:
    return [part.lstrip("0") for part in re.findall(r"\d+|[^\W\d_]+|[+']", label.casefold())]
