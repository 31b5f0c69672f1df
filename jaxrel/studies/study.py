"""A study folder, loaded."""

import os
import runpy
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from jaxrel.compiling.trial import user_line
from jaxrel.display import pd
from jaxrel.errors import CodedWarning, JaxrelError, announce, number
from jaxrel.inference.choice import backend_class
from jaxrel.model.constants import constant_columns, read_constants
from jaxrel.model.declared import lowered
from jaxrel.model.model import Model, with_parts
from jaxrel.model.reading import read
from jaxrel.studies.catalogue import find_folder
from jaxrel.studies.overrides import parse_entry
from jaxrel.studies.settings import Settings, read_settings
from jaxrel.tables.assets import one_asset
from jaxrel.tables.reader import open_table
from jaxrel.tables.readings import Readings, take_rows


class Selection(NamedTuple):
    readings: Readings
    asset: str | None  # if the table names one
    constants: dict[str, float]  # those to which the table gives another value than the model does
    warnings: tuple[CodedWarning, ...]


@dataclass(frozen=True, eq=False)
class Study:
    """A model with its settings and default readings."""

    name: str
    folder: Path
    model: Model
    settings: Settings
    warnings: tuple[CodedWarning, ...] = ()

    @property
    def data(self) -> "pd.DataFrame | None":
        """The default readings: those of the default asset, up to the default cut-off."""
        return None if self.settings.data is None else self.readings().to_dataframe()

    def readings(self, data: object = None, *, asset: Any = None, until: float | None = None) -> Readings:
        """Return one asset's readings up to and including `until`. Other `data` drop the study's defaults."""
        selected = select_readings(self, data, asset, until)
        announce(selected.readings.warnings)
        announce(
            CodedWarning(
                "constant-ignored",
                f"The table gives {name} = {value:g}, which only the commands heed. Set it with `model.replace`.",
            )
            for name, value in selected.constants.items()
        )
        return selected.readings


def load_study(name_or_folder: str | os.PathLike[str]) -> Study:
    """Load a bundled study by name, or a study folder. This runs the folder's model.py."""
    folder = find_folder(name_or_folder)
    settings, place = read_settings(folder), folder / "study.toml"
    if settings.data is None and (folder / "readings.csv").is_file():
        settings = replace(settings, data="readings.csv")
    changes = {name: parse_entry(entry, f"{place}: prior.{name}") for name, entry in settings.prior.items()}
    study = Study(folder.resolve().name, folder, _run_model_file(folder / "model.py"), settings)
    try:
        backend_class(settings.backend)
        return with_changes(replace(study, model=_with_format(study.model, settings)), changes)
    except JaxrelError as error:
        raise JaxrelError(f"{place}: {error}") from None


def _with_format(model: Model, settings: Settings) -> Model:
    """Hand study.toml's settings for tables to the model, so that `fit` reads a file as the commands do."""
    units, form = {**model.units, **settings.units}, dict(model.data_format)
    for key, value in settings.data_format.items():
        both = isinstance(value, Mapping) and isinstance(form.get(key), Mapping)
        form[key] = {**form[key], **value} if both else value
    if (form, units) != (model.data_format, model.units):
        model = with_parts(model, data_format=form, units=units)
    return model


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


def select_readings(study: Study, data: object, asset: Any, until: float | None, settled: Any = ()) -> Selection:
    """The table has no say in the constants that are `settled`."""
    settings = study.settings
    if data is None:
        if settings.data is None:
            return Selection(study.model.read(None), None, {}, ())
        data, asset = study.folder / settings.data, settings.asset if asset is None else asset
        until = settings.until if until is None else until
    sheet, column = open_table(data, lowered(study.model).schema), settings.asset_column
    if column is None and asset is not None:
        raise JaxrelError(f"The asset {asset!r} was asked for, but study.toml has no asset_column. Set it there.")
    if column is not None and (asset is not None or sheet.find(column) is not None):
        sheet, asset = one_asset(sheet, column, asset)
    readings = read(study.model, sheet)[0]
    kept = readings if until is None else take_rows(readings, readings.times <= number(until, "until"))
    if not sheet.rows:
        return Selection(kept, asset, {}, ())
    given, notes = read_constants(study.model, constant_columns(study.model, sheet, column, settled))
    return Selection(kept, asset, {k: v for k, v in given.items() if v != study.model.prior.constants[k]}, notes)


def fit_arguments(study: Study, backend: str | None, particles: int | None, **others: Any) -> dict[str, Any]:
    """Return the arguments of `fit`, with the study's own for those that a command was not given."""
    backend = study.settings.backend if backend is None else backend
    return {"backend": backend, "particles": study.settings.particles if particles is None else particles, **others}


def table_file(study: Study, data: Path | None) -> Path:
    """Return the table of many assets: the one given, or else the study's own."""
    return study.folder / str(study.settings.data) if data is None else data


def with_changes(study: Study, changes: Mapping[str, Any]) -> Study:
    if not changes:
        return study
    model = study.model.replace(**changes)
    lost = [pair for pair in study.model.prior.correlation if pair not in model.prior.correlation]
    notes = [
        CodedWarning(
            "correlation-dropped", f"The correlation of {a} and {b} is dropped, as one of them is now a constant."
        )
        for a, b in lost
    ]
    return replace(study, model=model, warnings=(*study.warnings, *notes))


def title_of(study: Study, asset: str | None) -> str:
    return study.name if asset is None else f"{study.name}, {study.settings.asset_column} {asset}"
