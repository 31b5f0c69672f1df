"""One long table, split into assets. A fault in one asset's rows is that asset's alone."""

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxrel.errors import JaxrelError
from jaxrel.model.model import Model
from jaxrel.tables.assets import rows_by_asset
from jaxrel.tables.cells import read_numbers
from jaxrel.tables.headers import with_columns
from jaxrel.tables.reader import open_table
from jaxrel.tables.readings import Readings
from jaxrel.tables.schema import Schema
from jaxrel.tables.sheet import Sheet, open_sheet, plain
from jaxrel.tables.units import factor_for


@dataclass(frozen=True, eq=False)
class Asset:
    name: str
    readings: Readings
    constants: Mapping[str, float] = field(default_factory=dict)  # those that the table gives
    notes: tuple[str, ...] = ()
    future: np.ndarray | None = None  # the time and the covariates of a reading to forecast, as a row

    @property
    def number(self) -> int:
        """Stands for the name in random keys, so that no result depends on the other assets."""
        return int.from_bytes(hashlib.sha256(self.name.encode(errors="replace")).digest()[:8], "big")

    def now(self, model: Model) -> float:
        return float(self.readings.times.max(initial=model.start_time))

    def until(self, time: float) -> "Asset":
        return replace(self, readings=self.readings.take(self.readings.times <= time))


@dataclass(frozen=True, eq=False)
class Assets:
    source: str
    good: Sequence[Asset]
    errors: Mapping[str, str]
    warnings: tuple[str, ...] = ()


def read_assets(model: Model, data: Any, by: str) -> Assets:
    """Split a table by the column `by`. A column named like one of the model's constants sets it for each asset."""
    if isinstance(data, Assets):
        return data
    if not isinstance(by, str):
        raise JaxrelError(f"by is {by!r}. Give the name of the column that tells the assets apart.")
    schema = model._schema
    sheet = open_table(data, schema)
    rows, alike = rows_by_asset(sheet, by)
    if not rows:
        raise JaxrelError(f"{sheet.source} holds no rows. Give a row for each reading, with its {by}.")
    if sheet.find(by) in sheet.positions.values():
        raise JaxrelError(f"{by!r} is one of the model's columns. Give the column that tells the assets apart.")
    constants = _constant_columns(model, sheet, schema, by)
    # The other rows still show how numbers and dates are written, and a few of them show as much as all.
    sheet = replace(sheet, others=_specimens(sheet.rows, [*sheet.positions.values(), *constants.positions.values()]))
    good, errors = [], {}
    for name, indices in rows.items():
        own = sheet.take(indices)
        try:
            values, notes = _constants(
                model, replace(own, positions=constants.positions, units=constants.units), schema
            )
            good.append(Asset(name, model.read(own), values, notes))
        except JaxrelError as error:
            errors[name] = str(error)
    warnings = [
        f"{sheet.source}: {' and '.join(map(repr, names))} count as different assets. If they are one, rename one."
        for names in alike
    ]
    taken = (*sheet.positions.values(), *constants.positions.values(), sheet.find(by))
    warnings += [
        f"{sheet.source}: the column {title} is ignored, as {name} is a random variable. Make it a constant to use it."
        for position, title in enumerate(sheet.header)
        for name in model.prior.variables
        if position not in taken and plain(re.split(r"[(\[]", title)[0]) == plain(name)
    ]
    return Assets(sheet.source, good, errors, tuple(warnings))


def namesakes(table: Assets, history: Assets) -> list[str]:
    """Warn of an asset that the history may hold under another spelling, where it would teach its own prior."""
    ours, theirs = ({asset.name for asset in assets.good} for assets in (table, history))
    alike = rows_by_asset(open_sheet({"asset": sorted(ours | theirs)}, ""), "asset")[1]
    new = ours - theirs
    pairs = [(a, b) for names in alike for a in names for b in names if a in new and b in theirs]
    return [
        f"{history.source}: {len(pairs):,} of the history's names resemble one in {table.source}, such as {b!r} and "
        f"{a!r}, and count as other assets. If they are the same, their readings count twice: spell them alike."
        for a, b in pairs[:1]
    ]


def folds_of(assets: Sequence[Asset], count: int) -> list[list[Asset]]:
    """Deal assets into groups of equal size, in an order that has nothing to do with the table's or the names'."""
    shuffled = sorted(assets, key=lambda asset: asset.number)
    return [group for start in range(count) if (group := shuffled[start::count])]


def _constant_columns(model: Model, sheet: Sheet, schema: Schema, by: str) -> Sheet:
    """Find the constants' columns as those of covariates are found, units in their titles included."""
    names = [k for k, v in model.prior.constants.items() if np.ndim(v) == 0 and k not in (*schema.columns, by)]
    found = with_columns(sheet, replace(schema, covariates=(*schema.covariates, *names)))
    taken = (*sheet.positions.values(), sheet.find(by))
    return replace(found, positions={k: i for k, i in found.positions.items() if k in names and i not in taken})


def _constants(model: Model, sheet: Sheet, schema: Schema) -> tuple[dict[str, float], tuple[str, ...]]:
    values, notes, form = {}, [], replace(schema.format, units=model.units)
    for name, position in sheet.positions.items():
        column = read_numbers(sheet, [position], schema.format.decimal)[:, 0]
        codes = [mark for mark in schema.format.missing if isinstance(mark, float)]
        filled = np.flatnonzero(~np.isnan(column) & ~np.isin(column, codes))
        for row in filled[column[filled] != column[filled[:1]]][:1]:
            reason = f"differs from {column[filled[0]]:g} in row {sheet.row_numbers[filled[0]]}, and {name} is a"
            raise sheet.refusal(row, position, f"{reason} constant. Correct one, or make it a covariate of the model.")
        if filled.size:
            values[name] = float(column[filled[0]]) * factor_for(name, *sheet.units[name], form)
        else:
            values[name] = float(model.prior.constants[name])
            notes.append(f"{sheet.place(0)}: {name} is empty, so the model's {values[name]:g} is used. Fill it in.")
    for title, channel in model.observe.items() if values else ():
        channel.check({**model.prior.constants, **values}, f"{sheet.place(0)}: channel {title!r}")
    return values, tuple(notes)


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
