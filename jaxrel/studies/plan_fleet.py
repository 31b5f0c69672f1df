"""A posterior for each asset of a file, to rank them by."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxrel import progress
from jaxrel.errors import JaxrelError, number
from jaxrel.inference.fit import fit
from jaxrel.posterior.posterior import Posterior
from jaxrel.studies.study import Study
from jaxrel.tables.assets import label_of, one_asset
from jaxrel.tables.reader import open_table


def fit_assets(
    study: Study, data: Path | None, column: str | None, until: float | None, fitting: Mapping[str, Any]
) -> tuple[dict[str, Posterior], dict[str, str]]:
    """Return the posteriors, and for each asset that has none the reason."""
    settings, column = study.settings, column or study.settings.asset_column
    if column is None:
        raise JaxrelError("Assets are ranked, but no column names them. Give --by, or asset_column in study.toml.")
    if data is None:
        if settings.data is None:
            raise JaxrelError(f"The study {study.name} has no readings to find its assets in. Give --data.")
        data, until = study.folder / settings.data, settings.until if until is None else until
    sheet = open_table(data, study.model._schema)
    if (position := sheet.find(column)) is None:
        raise sheet.missing(column)
    assets = [label for label in dict.fromkeys(label_of(row[position]) for row in sheet.rows) if label]
    if not assets:
        raise JaxrelError(f"{sheet.source} names no {column}. Name the {column} on every row.")
    posteriors, errors = {}, {}
    for done, asset in enumerate(assets):
        progress.report("Fitting assets", done / len(assets))
        try:
            readings = study.model.read(one_asset(sheet, column, asset)[0])
            kept = readings if until is None else readings.take(readings.times <= number(until, "until"))
            with progress.listening(None):
                posteriors[asset] = fit(study.model, kept, **fitting)
        except JaxrelError as error:
            errors[asset] = str(error)
    return posteriors, errors
