"""A model's readings: what the reader is told of its columns, and what the model then refuses."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrel.errors import JaxrelError
from jaxrel.tables.reader import read_readings
from jaxrel.tables.readings import Readings

if TYPE_CHECKING:
    from jaxrel.model.model import Model


def read(model: "Model", data: Any) -> Readings:
    # A process is driven by its covariates, so a row that holds nothing else counts too.
    readings = read_readings(data, model.time, model.observe, model.covariates, model._inputs)
    early = f"is before the model's start_time of {model.start_time:g}. Correct the one or the other."
    _refuse(readings, model.time, readings.times < model.start_time, early)
    for name, channel in model.observe.items():
        _refuse(readings, name, *channel.objection(readings[name]))
        for covariate in model._used[name].intersection(model.covariates):
            gaps = ~np.isnan(readings[name]) & np.isnan(readings[covariate])
            _refuse(readings, name, gaps, f"needs {covariate!r}, which is empty or absent. Fill it in.")
    return readings


def _refuse(readings: Readings, column: str, faulty: np.ndarray, reason: str) -> None:
    if faulty.any():
        row = int(faulty.argmax())
        raise JaxrelError(f"{readings.places[row]}: {column} = {readings[column][row]:g} {reason}")
