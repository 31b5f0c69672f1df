"""A study folder, loaded."""

import os
import runpy
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxrel.errors import JaxrelError, number, suggest
from jaxrel.model.model import Model
from jaxrel.model.tracing import user_line
from jaxrel.studies.catalogue import find_folder
from jaxrel.studies.overrides import parse_entry
from jaxrel.studies.settings import Settings, read_settings
from jaxrel.tables.readings import Readings
from jaxrel.tables.sheet import Sheet, open_sheet

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Study:
    """A model with its settings and default readings."""

    name: str
    folder: Path
    model: Model
    settings: Settings
    warnings: tuple[str, ...] = ()

    @property
    def data(self) -> "pd.DataFrame | None":
        """The default readings: those of the default asset, up to the default cut-off."""
        return None if self.settings.data is None else self.readings().to_dataframe()

    def readings(self, data: Any = None, *, asset: Any = None, until: float | None = None) -> Readings:
        """Return one asset's readings up to and including `until`. Other `data` drop the study's defaults."""
        settings = self.settings
        if data is None:
            if settings.data is None:
                return self.model.read(None)
            data, asset = self.folder / settings.data, settings.asset if asset is None else asset
            until = settings.until if until is None else until
        readings = self.model.read(_one_asset(open_sheet(data, self.model.time), settings.asset_column, asset))
        return readings if until is None else readings.take(readings.times <= number(until, "until"))

    def _changed(self, changes: Mapping[str, Any]) -> "Study":
        if not changes:
            return self
        model = self.model.replace(**changes)
        lost = [pair for pair in self.model.prior.correlation if pair not in model.prior.correlation]
        notes = [f"The correlation of {a} and {b} is dropped, as one of them is now a constant." for a, b in lost]
        return replace(self, model=model, warnings=(*self.warnings, *notes))


def load_study(name_or_folder: str | os.PathLike[str]) -> Study:
    """Load a bundled study by name, or a study folder. This runs the folder's model.py."""
    folder = find_folder(name_or_folder)
    settings, place = read_settings(folder), folder / "study.toml"
    changes = {name: parse_entry(entry, f"{place}: prior.{name}") for name, entry in settings.prior.items()}
    study = Study(folder.resolve().name, folder, _run_model_file(folder / "model.py"), settings)
    model = study.model
    known = [model.time, *model.observe, *model.covariates, *model.prior.variables, *model.prior.constants]
    for name in settings.units.keys() - known:
        raise JaxrelError(f"{place}: units names {name!r}, which the model does not have. {suggest(name, known)}")
    try:
        return study._changed(changes)
    except JaxrelError as error:
        raise JaxrelError(f"{place}: {error}") from None


def _run_model_file(path: Path) -> Model:
    sys.path.insert(0, str(path.parent))  # so that it can import the files beside it
    try:
        model = runpy.run_path(str(path), run_name="jaxrel_study").get("model")
    except JaxrelError as error:
        raise JaxrelError(f"{path}: {error}") from error
    except Exception as error:
        line = "" if isinstance(error, SyntaxError) else user_line(error)
        raise JaxrelError(f"{path} fails{line} with {type(error).__name__}: {error}. Correct it there.") from error
    finally:
        sys.path.remove(str(path.parent))
    if not isinstance(model, Model):
        raise JaxrelError(f"{path} defines no model. End it with `model = rel.Model(...)`.")
    return model


def _one_asset(sheet: Sheet, column: str | None, asset: Any) -> Sheet:
    if column is None and asset is not None:
        raise JaxrelError(f"The asset {asset!r} was asked for, but study.toml has no asset_column. Set it there.")
    position = None if column is None else sheet.find(column)
    if column is None or position is None:
        if column is not None and asset is not None:
            raise sheet.missing(column)
        return sheet
    labels = ["" if row[position] is None else str(row[position]).strip() for row in sheet.rows]
    assets = list(dict.fromkeys(labels))
    if "" in assets and len(assets) > 2:
        raise JaxrelError(f"{sheet.place(labels.index(''))}: {column} is empty. Name the {column} on every row.")
    if "" in assets and asset is None:
        return sheet
    if asset is None:
        if len(assets) > 1:
            raise JaxrelError(f"{sheet.source} holds {len(assets)} values of {column}. Pick one with --asset.")
        return sheet
    if str(asset) not in assets:
        raise JaxrelError(f"{sheet.source} has no {column} {str(asset)!r}. {suggest(asset, assets)}")
    return sheet.take([row for row, label in enumerate(labels) if label in (str(asset), "")])
