"""One long table, split into assets. A fault in one asset's rows is that asset's alone."""

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxrel.errors import CodedWarning, JaxrelError
from jaxrel.model.constants import constant_columns, read_constants
from jaxrel.model.declared import lowered
from jaxrel.model.model import Model
from jaxrel.model.reading import flattened, read
from jaxrel.tables.assets import rows_by_asset
from jaxrel.tables.reader import open_table
from jaxrel.tables.readings import Readings, take_rows
from jaxrel.tables.sheet import open_sheet, plain


@dataclass(frozen=True, eq=False)
class Asset:
    name: str
    readings: Readings
    constants: Mapping[str, float] = field(default_factory=dict)  # those that the table gives
    notes: tuple[CodedWarning, ...] = ()
    future: np.ndarray | None = None  # the time and the covariates of a reading to forecast, as a row

    @property
    def number(self) -> int:
        """Stands for the name in random keys, so that no result depends on the other assets."""
        return int.from_bytes(hashlib.sha256(self.name.encode(errors="replace")).digest()[:8], "big")

    def now(self, model: Model) -> float:
        return float(self.readings.times.max(initial=model.start_time))

    def until(self, time: float) -> "Asset":
        return replace(self, readings=take_rows(self.readings, self.readings.times <= time))


@dataclass(frozen=True, eq=False)
class Assets:
    source: str
    good: Sequence[Asset]
    errors: Mapping[str, str]
    warnings: tuple[CodedWarning, ...] = ()


def read_assets(model: Model, data: object, by: str) -> Assets:
    """Split a table by the column `by`. A column named like one of the model's constants sets it for each asset."""
    if isinstance(data, Assets):
        return data
    if not isinstance(by, str):
        raise JaxrelError(f"by is {by!r}. Give the name of the column that tells the assets apart.")
    schema = lowered(model).schema
    sheet = open_table(flattened(model, data), schema)
    rows, alike = rows_by_asset(sheet, by)
    if not rows:
        raise JaxrelError(f"{sheet.source} holds no rows. Give a row for each reading, with its {by}.")
    if sheet.find(by) in sheet.positions.values():
        raise JaxrelError(f"{by!r} is one of the model's columns. Give the column that tells the assets apart.")
    constants = constant_columns(model, sheet, by)
    # The other rows still show how numbers and dates are written, and a few of them show as much as all.
    start = sheet.find(title) if (title := schema.format.start_column) else None
    shown = [*sheet.positions.values(), *constants.positions.values(), *([] if start is None else [start])]
    sheet = replace(sheet, others=_specimens(sheet.rows, shown))
    good, errors = [], {}
    common: dict[CodedWarning, None] = {}  # said once of the table, and not of each of thousands of assets
    for name, indices in rows.items():
        own = sheet.take(indices)
        try:
            values, notes = read_constants(model, replace(own, positions=constants.positions, units=constants.units))
            readings = read(model, own)[0]
            common |= dict.fromkeys([*readings.warnings, *(note for note in notes if note.code != "constant-empty")])
            notes = tuple(note for note in notes if note not in common)
            good.append(Asset(name, replace(readings, warnings=()), values, notes))
        except JaxrelError as error:
            errors[name] = str(error)
    warnings = [
        CodedWarning(
            "similar-names",
            f"{sheet.source}: {' and '.join(map(repr, names))} count as different assets. If they are one, rename one.",
        )
        for names in alike
    ]
    taken = (*sheet.positions.values(), *constants.positions.values(), sheet.find(by))
    warnings += [
        CodedWarning(
            "column-ignored",
            f"{sheet.source}: the column {title} is ignored, as {name} is a random variable. Make it a constant to use "
            "it.",
        )
        for position, title in enumerate(sheet.header)
        for name in model.prior.variables
        if position not in taken and plain(re.split(r"[(\[]", title)[0]) == plain(name)
    ]
    return Assets(sheet.source, good, errors, (*common, *warnings))


def namesakes(table: Assets, history: Assets) -> list[CodedWarning]:
    """Warn of an asset that the history may hold under another spelling, where it would teach its own prior."""
    ours, theirs = ({asset.name for asset in assets.good} for assets in (table, history))
    alike = rows_by_asset(open_sheet({"asset": sorted(ours | theirs)}, ""), "asset")[1]
    new = ours - theirs
    pairs = [(a, b) for names in alike for a in names for b in names if a in new and b in theirs]
    return [
        CodedWarning(
            "similar-history-names",
            f"{history.source}: {len(pairs):,} of the history's names resemble one in {table.source}, such as {b!r} "
            f"and {a!r}, and count as other assets. If they are the same, their readings count twice: spell them "
            "alike.",
        )
        for a, b in pairs[:1]
    ]


def folds_of(assets: Sequence[Asset], count: int) -> list[list[Asset]]:
    """Deal assets into groups of equal size, in an order that has nothing to do with the table's or the names'."""
    shuffled = sorted(assets, key=lambda asset: asset.number)
    return [group for start in range(count) if (group := shuffled[start::count])]


def _specimens(rows: Iterable[Sequence[Any]], positions: Sequence[int]) -> list[Sequence[Any]]:
    """Return a row for each way in which a cell of these columns is written."""

    def shape(digits: re.Match[str]) -> str:
        text = digits[0]
        return f"{len(text)}{text[0] == '0'}{text.endswith('00')}{len(text) == 2 and (text > '12', text > '31')}"

    found: dict[tuple[int, str], Sequence[Any]] = {}
    for position in positions:
        for cell, row in {row[position]: row for row in rows if isinstance(row[position], str)}.items():
            found.setdefault((position, re.sub(r"\d+", shape, cell)), row)
    return list({id(row): row for row in found.values()}.values())
