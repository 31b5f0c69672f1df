"""The table [fleet] of study.toml, and a study's table of assets."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxrel.errors import JaxrelError, number, suggest
from jaxrel.fleet.assets import Assets, read_assets
from jaxrel.studies.study import Study
from jaxrel.tables.assets import label_of

_KEYS = ("ahead", "history", "particles", "cut", "failure", "limit_state", "channel", "folds")


def fleet_settings(study: Study) -> Mapping[str, Any]:
    """Return the table with its paths resolved. `fit_fleet` and `backtest` check the other values."""
    given, place = dict(study.settings.fleet), f"{study.folder / 'study.toml'}: fleet"
    for key in given.keys() - set(_KEYS):
        raise JaxrelError(f"{place} has the unknown key {key!r}. {suggest(key, _KEYS)}")
    for key in given.keys() & {"history", "limit_state", "channel"}:
        if not isinstance(given[key], str):
            raise JaxrelError(f"{place}.{key} is {given[key]!r}. Give a text in quotation marks.")
    if "ahead" in given:
        spans = given["ahead"] if isinstance(given["ahead"], list) else [given["ahead"]]
        given["ahead"] = [number(span, f"{place}.ahead") for span in spans]
    return given | ({"history": study.folder / given["history"]} if "history" in given else {})


def asset_column(study: Study, by: str | None) -> str:
    return by or study.settings.asset_column or "asset"


def study_assets(study: Study, data: Path | None, by: str, asset: str | None = None) -> Assets:
    """Read the file, or else the study's own; all its assets, or just one."""
    if data is None and study.settings.data is None:
        raise JaxrelError(f"The study {study.name} has no data file. Give a table of assets with --data.")
    table = read_assets(study.model, data or study.folder / str(study.settings.data), by)
    if asset is None:
        return table
    wanted, names = label_of(asset), [*(found.name for found in table.good), *table.errors]
    if wanted not in names:
        raise JaxrelError(f"{table.source} has no {by} {wanted!r}. {suggest(wanted, names)}")
    errors = {name: error for name, error in table.errors.items() if name == wanted}
    return Assets(table.source, [found for found in table.good if found.name == wanted], errors, table.warnings)
