"""A model's readings: what the reader is told of its columns, and what the model then refuses."""

import numpy as np

from jaxrel.errors import CodedWarning, JaxrelError
from jaxrel.model.constants import unheeded_constants
from jaxrel.model.declared import Declared, lowered
from jaxrel.model.program_table import table_behind
from jaxrel.model.repair_log import entries_of
from jaxrel.tables.reader import read_table
from jaxrel.tables.readings import Readings, quote_cell
from jaxrel.tables.schema import Schema, checked_format
from jaxrel.tables.sheet import Sheet


def make_schema(model: Declared, inputs: tuple[str, ...]) -> Schema:
    repairs = tuple(model.repairs)
    columns = (model.time, *model.observe, *model.covariates, *repairs)
    form = checked_format(model.data_format, model.units, columns, tuple(model.observe))
    # A process is driven by its covariates, so a row that holds nothing else counts too.
    return Schema(model.time, dict(model.observe), model.covariates, inputs, model.start_time, form, repairs)


def read(model: Declared, data: object) -> tuple[Readings, tuple[CodedWarning, ...]]:
    """Return the readings, and all warnings about the table. Who passes a `Sheet` sees to its constants."""
    readings, sheet = read_table(flattened(model, data), lowered(model).schema)
    if table := table_behind(model.observe):
        table.check_rows(readings)
    early = f"is before the model's start_time of {model.start_time:g}. Correct the one or the other."
    _refuse(readings, model.time, readings.times < model.start_time, early)
    for name, channel in model.observe.items():
        bounds = (readings.sides[:, readings.columns.index(name)] != 0) & (not channel.censorable)
        _refuse(readings, name, bounds, "is a bound, which this channel cannot hold. Use one that takes bounds.")
        faulty, reason = channel.objection(readings[name])
        _refuse(readings, name, faulty & ~np.isnan(readings[name]), reason)
        for covariate in lowered(model).used[name].intersection(model.covariates):
            gaps = ~np.isnan(readings[name]) & np.isnan(readings[covariate])
            _refuse(readings, name, gaps, f"needs {covariate!r}, which is empty or absent. Fill it in.")
    entries_of(model, readings)  # repairs in an unclear order are an error now, not at the fit
    unheeded = () if sheet is None or isinstance(data, Sheet) else unheeded_constants(model, sheet)
    return readings, (*readings.warnings, *unheeded)


def flattened(model: Declared, data: object) -> object:
    table = table_behind(model.observe)
    return table.flattened(data) if table else data


def as_record(model: Declared, readings: Readings) -> Readings:
    """Return all of a structure's readings so far as its likelihood needs them."""
    if not (table := table_behind(model.observe)):
        return readings
    table.check_record(readings)
    return table.numbered(readings)


def _refuse(readings: Readings, column: str, faulty: np.ndarray, reason: str) -> None:
    if faulty.any():
        row = int(faulty.argmax())
        raise JaxrelError(
            f"{readings.places[row]}: {quote_cell(readings, row, readings.columns.index(column))} {reason}"
        )
