"""The folder that `jaxrel run --out` writes and `jaxrel update` goes on from."""

import dataclasses
import itertools
import json
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from jaxrel.errors import JaxrelError
from jaxrel.inference.load import restore
from jaxrel.posterior.archive import FILE_NAME, read_archive, reading
from jaxrel.posterior.atomic import Content, replace_files
from jaxrel.posterior.posterior import Posterior
from jaxrel.posterior.saving import to_archive
from jaxrel.report.page import FILE_NAME as REPORT
from jaxrel.studies.catalogue import bundled
from jaxrel.studies.overrides import parse_assignments
from jaxrel.studies.study import Study, load_study

_READINGS = "readings-used.csv"


@dataclass(frozen=True)
class Run:
    """What the first command was given, beyond what the posterior knows itself."""

    study: str = ""
    bundled: bool = False
    assignments: Sequence[str] = ()  # of --set
    asset: str | None = None
    at: Sequence[float] = ()
    updates: int = 0

    def of(self, study: Study) -> "Run":
        is_bundled = study.name in bundled() and study.folder.samefile(bundled()[study.name])
        return dataclasses.replace(self, study=study.name, bundled=is_bundled)


def open_run(folder: Path, study: str | None) -> tuple[Run, Study, Posterior]:
    path = folder / FILE_NAME
    archive = read_archive(path)
    with reading(path):
        run = Run(**archive.header["run"] or {})
        # Only ever a bundled study: a name in the file must not choose which code runs.
        known = bundled().get(run.study) if run.bundled else None
        changes = parse_assignments(run.assignments)
    if (source := study or known) is None:
        name = f"the study {run.study!r}, which is not bundled" if run.study else "Python"
        raise JaxrelError(f"{folder} was made with {name}, and holds no code. Give the study's folder with --study.")
    loaded = load_study(source)
    try:
        loaded = loaded._changed(changes)
        return run.of(loaded), loaded, restore(archive, path, loaded.model)
    except JaxrelError as error:
        kept = f" Its readings are in {folder / _READINGS}." if (folder / _READINGS).exists() else ""
        raise JaxrelError(f"{error}{kept}") from error


def write_run(folder: Path, run: Run, posterior: Posterior, result: dict[str, Any]) -> None:
    """The posterior goes in first: it is the run's state, and any update makes the others again from it."""
    contents: dict[Path, Content] = {
        folder / FILE_NAME: to_archive(posterior, dataclasses.asdict(run)).write,
        folder / "result.json": (json.dumps(result, allow_nan=False, indent=2) + "\n").encode(),
        folder / _READINGS: posterior.data.to_csv().encode(),
    }
    replace_files(contents)
    # A report of the earlier state would mislead, so it goes even if no new one follows.
    (folder / REPORT).unlink(missing_ok=True)


def keep_if_irreplaceable(folder: Path) -> Path | None:
    """Copy aside a saved run that no single command can make again, before a new run takes its place."""
    path = folder / FILE_NAME
    if not path.is_file():
        return None
    try:
        if read_archive(path).header["run"]["updates"] == 0:
            return None
    except (JaxrelError, LookupError, TypeError):
        pass  # from Python, from a newer release, or damaged
    copy = next(name for n in itertools.count(1) if not (name := folder / f"posterior-earlier-{n}.npz").exists())
    replace_files({copy: lambda file: _copy(path, file)})
    return copy


def _copy(path: Path, file: BinaryIO) -> None:
    with path.open("rb") as source:
        shutil.copyfileobj(source, file)
