"""The short way in, for numbers in memory under the model's own column names."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.tables import limits
from jaxrel.tables.schema import Schema


def plain_table(data: Any, schema: Schema) -> np.ndarray | None:
    """Return the table of the model's columns; `None` if anything about the data needs the full reader."""
    form, columns = schema.format, schema.columns
    is_frame = hasattr(data, "reset_index") and hasattr(data, "columns")
    if not (isinstance(data, Mapping) or (is_frame and not any(data.index.names) and data.columns.is_unique)):
        return None
    names = set(data.keys())
    settled = not (form.missing or form.columns or form.start_date or schema.repairs)
    if not settled or schema.time not in names or names.isdisjoint(schema.measured) or not names <= set(columns):
        return None
    table = None
    for name in names:
        if (values := _numbers(data[name])) is None or (table is not None and len(table) != len(values)):
            return None
        if table is None:
            limits.check_table("data", len(values), len(values) * len(names))
            table = np.full((len(values), len(columns)), np.nan)
        table[:, columns.index(name)] = values
    return None if table is None or np.isinf(table).any() or np.isnan(table[:, 0]).any() else table


def _numbers(column: Any) -> np.ndarray | None:
    if isinstance(column, np.ma.MaskedArray) or (isinstance(column, list | tuple) and len(column) > limits.ROWS):
        return None
    if not isinstance(column, list | tuple | float | int) and not hasattr(column, "dtype"):
        return None
    try:
        values = np.atleast_1d(np.asarray(column))
    except ValueError:  # ragged
        return None
    return values if values.ndim == 1 and values.dtype.kind in "iuf" else None
