"""Finding and copying study folders. Nothing here loads JAX."""

import os
import shutil
from pathlib import Path

from jaxrel.errors import JaxrelError, suggest

_PACKAGE = Path(__file__).parent.parent


def bundled() -> dict[str, Path]:
    """Return the folder of each bundled study. An editable install finds them in the checkout."""
    home = _PACKAGE / "_models" if (_PACKAGE / "_models").is_dir() else _PACKAGE.parent / "models"
    return {settings.parent.name: settings.parent for settings in sorted(home.glob("*/study.toml"))}


def find_folder(study: str | os.PathLike[str]) -> Path:
    """Return the folder that a bundled study's name or a path stands for."""
    folder, known = Path(study), bundled()
    is_study = (folder / "model.py").is_file()
    if isinstance(study, str) and study in known:
        if is_study and not folder.samefile(known[study]):
            # Running either one in silence could report on a model that the user did not mean.
            raise JaxrelError(
                f"{study!r} names both a bundled study and a folder here. Write ./{study} for the folder, "
                "or work in another directory for the bundled one."
            )
        return known[study]
    if is_study:
        return folder
    if folder.is_dir():
        raise JaxrelError(f"{folder} holds no model.py. Start a study with `jaxrel new alloy-a DIR`.")
    if folder.is_file():
        raise JaxrelError(f"{folder} is a file. Give the study's folder, and a data file with --data.")
    raise JaxrelError(f"{os.fspath(study)!r} is neither a folder nor a bundled study. {suggest(study, known)}")


def copy_study(study: str, destination: Path) -> None:
    """Copy a study to a folder that is new or empty."""
    source = find_folder(study)
    if destination.exists() and (destination.is_file() or any(destination.iterdir())):
        raise JaxrelError(f"{destination} exists and is not an empty folder. Choose another; nothing was changed.")
    if destination.resolve().is_relative_to(source.resolve()):
        raise JaxrelError(f"{destination} lies inside the study. Choose a folder outside it.")
    try:
        # Contents only: an installed study may be read-only, and the copy is for editing.
        for path in source.rglob("*"):
            if path.is_file() and "__pycache__" not in path.relative_to(source).parts:
                target = destination / path.relative_to(source)
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, target)
    except OSError as error:
        raise JaxrelError(f"{destination}: cannot copy the study ({error.strerror}). Choose another folder.") from None
